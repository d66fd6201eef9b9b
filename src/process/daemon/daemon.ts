/**
 * The daemon: it connects the queue, the SMTP server, pickup, the scheduler and the bounce service, and
 * starts and stops them. A failed start rejects. reloader.ts changes the configuration of a running daemon.
 * It leaves signals, the umask and the exit to its host, because it may run inside somebody else's program.
 */

import { availableParallelism } from "node:os";
import type { PhoneContext } from "../../compat/mmdf/calls/context.ts";
import { statePaths } from "../../config/locate.ts";
import type { Config } from "../../config/model/config.ts";
import { returnListenersOf } from "../../config/model/content-filter.ts";
import { allListenersOf, defaultListenerPolicy } from "../../config/model/smtpd.ts";
import { recoverInterruptedDeliveries } from "../../deliver/recovery.ts";
import { BounceService } from "../../bounce/bounce-service.ts";
import { Scheduler } from "../../deliver/scheduler.ts";
import { TrafficMeter } from "../../admin/traffic-meter.ts";
import type { AdminContext, DaemonControl, StopResult } from "../../admin/context.ts";
import { countQueuedMessages, drainQueue } from "../../admin/drain.ts";
import { RejectionCounter } from "../../admin/rejection-counts.ts";
import { createRejectionRecorder } from "../../admin/rejections.ts";
import type { PostgresOptions } from "../../queue/postgres/connection.ts";
import type { Queue } from "../../queue/queue.ts";
import { SqliteQueue } from "../../queue/sqlite/sqlite-queue.ts";
import { SmtpServer } from "../../smtpd/server.ts";
import { createSharedChecks } from "../../smtpd/shared-checks.ts";
import { PickupService } from "../../submit/pickup.ts";
import { CommandError, errorText, Exit } from "../../base/errors.ts";
import { watchProblems } from "../../base/health.ts";
import { rememberInstallation } from "../../base/installation.ts";
import type { ConnectionEndpoints } from "../../smtpd/proxy.ts";
import type { SmtpdSession } from "../../smtpd/session.ts";
import { LogFiles } from "../../base/log/log.ts";
import { packageVersion } from "../../base/package.ts";
import { serverTlsMaterialOf } from "../../admin/certificates.ts";
import type { SecretRenewal } from "../../admin/secret-watcher.ts";
import type { LoadedConfig } from "../../admin/configure.ts";
import { type ControlServer, serveControl } from "./control-server.ts";
import { lockInstance } from "../../admin/instance-lock.ts";
import { Listeners } from "../listeners.ts";
import { StartupSteps } from "./startup-steps.ts";
import { createServices, type LongLivedServices, type Services } from "./services.ts";
import { toPostgresOptions, importPostgresQueue } from "../../admin/store.ts";
import { CallManager } from "../../compat/mmdf/calls/call-manager.ts";
import { alertQueueFailure, DaemonAlerts } from "./alerts.ts";
import { DailyReportTimer } from "./daily-report.ts";
import { DaemonFloodGuard } from "./flood-guard.ts";
import { HistoryPruner } from "./history-pruner.ts";
import { retryStuckChannels } from "./stuck-channels.ts";
import { DaemonWebhooks } from "./webhooks.ts";
import type { CreateHttpServers, DaemonHost, HttpServers } from "./host.ts";
import { Reloader } from "./reloader.ts";
import { SessionThreadPool } from "./session-threads/pool.ts";

const SHUTDOWN_GRACE_MS = 5000;

async function openDaemonQueue({ state }: Config, options: PostgresOptions | undefined): Promise<Queue> {
  if (!options) {
    const writerThread = availableParallelism() > 1 ? "under-load" : "never";
    return SqliteQueue.open(state, { checkPages: true, writerThread });
  }
  const postgresQueue = await importPostgresQueue();
  return postgresQueue.join(options, { state, version: packageVersion() });
}

export class Daemon {
  readonly queue: Queue;
  readonly #longLived: LongLivedServices;
  readonly #unlockInstance: () => void;

  readonly #scheduler: Scheduler;
  readonly #bounceService: BounceService;
  readonly #pickup: PickupService;
  readonly #pruner: HistoryPruner;
  readonly #webhooks: DaemonWebhooks;
  readonly #alerts: DaemonAlerts;
  readonly #dailyReport = new DailyReportTimer(() => this.adminContext);
  readonly #floodGuard = new DaemonFloodGuard();
  readonly #smtp: SmtpServer;
  readonly #sessionThreads: SessionThreadPool;
  readonly #reloader: Reloader;
  readonly #httpServers: HttpServers;
  readonly #host: DaemonHost;

  /** True for a daemon that a command started for one queue run. It neither polls peers nor serves HTTP. */
  readonly #isOneShot: boolean;
  readonly #startedAt = Date.now();
  readonly #listeners = new Listeners({
    openPort: (listener) => this.#host.openPort(listener),
    accept: (socket, listener) => {
      if (listener?.protocol === "http") {
        this.#httpServers.acceptApiClient(socket);
        return;
      }
      void this.#smtp.accept(
        socket,
        listener ?? defaultListenerPolicy(socket.localPort, this.services.config),
      );
    },
    onError: (error) => this.services.log.error({ reason: errorText(error) }, "a listener failed"),
  });
  readonly #startupSteps = new StartupSteps();
  readonly #unwatchProblems = watchProblems(({ kind, text }, change) => {
    const message = change === "reported" ? "a problem has begun" : "a problem has ended";
    this.services.log.notice({ kind, reason: text }, message);
  });
  #isStopping = false;
  /** The time for the drain that `mmdf stop` has asked for, in place of `drainTimeout`. */
  #requestedDrainMs: number | undefined;
  #stopping: Promise<void> | undefined;
  /** The callers of `mmdf stop`, who wait for the result. */
  readonly #stopWaiters: ((result: StopResult) => void)[] = [];
  #control: ControlServer | undefined;

  /** Resolves once mail is being accepted. */
  static async start(
    loaded: LoadedConfig,
    host: DaemonHost,
    createHttpServers: CreateHttpServers,
  ): Promise<Daemon> {
    const { config } = loaded;
    rememberInstallation();
    const unlockInstance = await lockInstance(config);
    const postgresOptions = toPostgresOptions(config, loaded.secrets);
    const logFiles = new LogFiles();
    let queue: Queue | undefined;
    let daemon: Daemon;
    try {
      await host.onLocked?.();
      queue = await openDaemonQueue(config, postgresOptions).catch(async (error: unknown) => {
        await alertQueueFailure(error, loaded, host.startWorker);
        throw error;
      });
      const meter = new TrafficMeter(queue);
      if (queue.cluster) queue.cluster.traffic = () => meter.read().channels;
      const unrecordedRejections = new RejectionCounter(
        queue,
        (): number => daemon.services.config.history.age,
      );
      const longLived = {
        queue,
        postgresOptions,
        meter,
        logFiles,
        startWorker: host.startWorker,
        recordRejection: createRejectionRecorder(queue, unrecordedRejections, meter),
        unrecordedRejections,
        listenAddresses: (): string[] => daemon.listenAddresses,
        callManager: new CallManager((): PhoneContext => daemon.#phoneContext),
      };
      daemon = new Daemon(
        await createServices(loaded, longLived),
        longLived,
        unlockInstance,
        host,
        createHttpServers,
        loaded,
      );
    } catch (error) {
      await queue?.close();
      logFiles.closeAllBut([]);
      unlockInstance();
      throw error;
    }
    try {
      await daemon.#startUp(loaded);
    } catch (error) {
      await daemon.#shutDown();
      daemon.releaseDescriptors();
      throw error;
    }
    return daemon;
  }

  private constructor(
    services: Services,
    longLived: LongLivedServices,
    unlockInstance: () => void,
    host: DaemonHost,
    createHttpServers: CreateHttpServers,
    loaded: LoadedConfig,
  ) {
    const { isOneShot = false } = loaded;
    const { queue } = longLived;
    this.#reloader = new Reloader(services, loaded, longLived, {
      isStopping: () => this.#isStopping,
      updateListeners: (config) => this.#listeners.update(allListenersOf(config)),
      useCertificates: (next) => this.#useCertificates(next),
      onCertificatesRenewed: () => this.#startNotifications(),
      onConfigApplied: (next) => this.#onConfigApplied(next, "reloaded"),
      onServicesReplaced: () => this.#resumeWithNewServices(),
    });
    this.#host = host;
    this.#httpServers = createHttpServers(() => this.adminContext);
    this.queue = queue;
    this.#longLived = longLived;
    this.#unlockInstance = unlockInstance;
    this.#isOneShot = isOneShot;

    const sharedChecks = createSharedChecks(() => this.services);
    this.#sessionThreads = new SessionThreadPool({ queue, sharedChecks, services: () => this.services });
    this.#smtp = new SmtpServer(() => this.services, sharedChecks, this.#sessionThreads);
    this.#scheduler = new Scheduler(queue, () => this.services, isOneShot);
    this.#webhooks = new DaemonWebhooks(queue);
    this.#alerts = new DaemonAlerts(() => this.adminContext, host.startWorker);
    this.#bounceService = new BounceService(queue, () => this.services, isOneShot);
    this.#pickup = new PickupService(statePaths(services.config.state).drop, queue, () => this.services);
    this.#pruner = new HistoryPruner(queue, this.#pickup, () => this.services);
  }

  get services(): Services {
    return this.#reloader.services;
  }

  get adminContext(): AdminContext {
    const { listenAddresses, queue, services } = this;
    const daemon = {
      startedAt: this.#startedAt,
      isOneShot: this.#isOneShot,
      control: this.#daemonControl,
      listenAddresses,
      meter: this.#longLived.meter,
      scheduler: this.#scheduler,
      bounceService: this.#bounceService,
      callManager: this.#longLived.callManager,
      checkResources: () => services.checkResources(),
      openApiSession: (endpoints: ConnectionEndpoints) => this.#openApiSession(endpoints),
      testAlerts: (name: string | undefined) => this.#alerts.test(name),
      consoleLink: (hasNewToken: boolean) => this.#httpServers.consoleLink(hasNewToken),
    };
    return { ...services, queue, pickup: this.#pickup, daemon };
  }

  #openApiSession(endpoints: ConnectionEndpoints): SmtpdSession | undefined {
    const policy = this.services.config.api;
    return policy && !this.#isStopping ? this.#smtp.openSession({ ...endpoints, policy }) : undefined;
  }

  #useCertificates({ config, secrets }: LoadedConfig): void {
    const material = serverTlsMaterialOf(config, secrets);
    this.#smtp.useCredentials(material);
    this.#httpServers.useCredentials(material.credentials);
  }

  get #daemonControl(): DaemonControl | undefined {
    const { commands } = this.#host;
    if (!commands || this.#isOneShot) return undefined;
    return {
      reload: async () => {
        if (!this.#isStopping) await commands.reload();
        await this.#reloader.whenIdle();
        if (this.#isStopping) throw new CommandError(Exit.tempFail, "the daemon is stopping");
        return this.#reloader.lastResult;
      },
      stop: (drainMs) => {
        this.#requestedDrainMs ??= drainMs;
        commands.stop(this.#drainMs);
        return new Promise((resolve) => this.#stopWaiters.push(resolve));
      },
    };
  }

  get #drainMs(): number {
    if (this.#isOneShot) return 0;
    return this.#requestedDrainMs ?? this.services.config.drainTimeout ?? 0;
  }

  get #phoneContext(): PhoneContext {
    const { startWorker, callManager } = this.#longLived;
    return {
      queue: this.queue,
      scheduler: this.#scheduler,
      services: () => this.services,
      startWorker: startWorker && ((name) => startWorker({ kind: "channel", name })),
      onReceived: (id) => {
        if (this.#isOneShot) callManager.recordReceived(id);
      },
    };
  }

  get listenAddresses(): string[] {
    return this.#listeners.addresses;
  }

  /** Returns false if the new configuration cannot be used. The old one then stays, and the log says why. */
  async reload(load: () => Promise<LoadedConfig>): Promise<boolean> {
    const isReloaded = await this.#reloader.reload(load);
    // A session thread may have been given a new configuration that has since been withdrawn.
    if (!isReloaded) await this.#sessionThreads.update();
    return isReloaded;
  }

  /** Applies the keys, certificates and passwords whose files have changed. No other setting changes. */
  renewSecrets(renewal: SecretRenewal): Promise<void> {
    return this.#reloader.renewSecrets(renewal);
  }

  async #resumeWithNewServices(): Promise<void> {
    this.#pickup.retry();
    this.#scheduler.onReload();
    await this.#sessionThreads.update();
    await this.#startFloodGuardAndPolling();
    await this.#startWebhooks();
    await this.#startNotifications();
  }

  async #startFloodGuardAndPolling(): Promise<void> {
    if (this.#isOneShot) return;
    await this.#floodGuard.applyConfig(this.adminContext);
    this.#longLived.callManager.startPolling();
  }

  async #startNotifications(): Promise<void> {
    if (this.#isOneShot) return;
    await this.#alerts.applyConfig(this.#reloader.loaded);
    this.#dailyReport.start();
  }

  async #startWebhooks(): Promise<void> {
    if (this.#isOneShot) return;
    const { config, dns } = this.services;
    await this.#webhooks.applyConfig({ config, dns, secrets: this.#reloader.loaded.secrets });
  }

  /** Drains the queue if that is asked for, and stops. A second call waits for the first. */
  stop(): Promise<void> {
    this.#stopping ??= this.#drainAndShutDown();
    return this.#stopping;
  }

  /** For a process that goes on after `stop`: closes the logs and the commands' connections, as an exit would. */
  releaseDescriptors(): void {
    this.#control?.disconnectClients();
    this.#longLived.logFiles.closeAllBut([]);
  }

  async #drainAndShutDown(): Promise<void> {
    this.#isStopping = true;
    if (this.#drainMs > 0) {
      await this.#drain(this.#drainMs).catch((error: unknown) => {
        this.services.log.error({ reason: errorText(error) }, "cannot drain the queue");
      });
    }
    const result = await this.#shutDown();
    this.services.log.notice(result, "stopped");
    for (const resolve of this.#stopWaiters) resolve(result);
    // The answers are written in this turn of the event loop, and the process may exit right afterwards.
    await new Promise(setImmediate);
  }

  /** Takes no new mail over SMTP, apart from what comes back from a content filter, and delivers the queue. */
  async #drain(timeoutMs: number): Promise<void> {
    const deadline = performance.now() + timeoutMs;
    await this.#reloader.whenIdle();
    const { config, log } = this.services;
    log.notice({ seconds: timeoutMs / 1000 }, "draining");
    const returnListeners = returnListenersOf(config);
    if (returnListeners.length > 0) {
      await this.#listeners.update(returnListeners);
    } else {
      this.#listeners.close();
      await this.#smtp.stop(SHUTDOWN_GRACE_MS);
    }
    await drainQueue(this.adminContext, Math.max(deadline - performance.now(), 0));
  }

  async #shutDown(): Promise<StopResult> {
    this.#isStopping = true;
    this.#unwatchProblems();
    this.#startupSteps.cancel();
    this.#pruner.stop();
    this.#listeners.close();
    await Promise.all([
      this.#httpServers.close(),
      this.#smtp.stop(SHUTDOWN_GRACE_MS),
      this.#pickup.stop(),
      this.#alerts.stop(),
      this.#dailyReport.stop(),
      this.#bounceService.stop(),
      this.#floodGuard.stop(),
      this.#longLived.callManager.stop(),
      this.#scheduler.stop(),
    ]);
    await this.#longLived.unrecordedRejections.commit();
    await this.#webhooks.stop();
    const queued = this.#isOneShot ? undefined : await countQueuedMessages(this.adminContext);
    this.#control?.close();
    this.services.close();
    await this.queue.close();
    this.#unlockInstance();
    return { queued };
  }

  async #startUp(loaded: LoadedConfig): Promise<void> {
    const { queue } = this;
    const { config } = this.services;
    // A new webhook must have its cursor before the first event.
    await this.#startWebhooks();
    await this.#startupSteps.add(() => recoverInterruptedDeliveries(queue, this.services));
    // The control socket opens before any port, so that commands work as soon as a port answers.
    this.#control = await serveControl(config.state, () => this.adminContext);
    this.#useCertificates(loaded);
    await this.#listeners.inherit(this.#host.passedSockets);
    await this.#listeners.update(allListenersOf(config));
    await this.#onConfigApplied(loaded, "started");

    queue.watch({
      due: (destination, at) => this.#scheduler.schedule(destination, at),
      revived: (destination) => this.#scheduler.clearBackoff(destination),
      dsnCheckDue: (at) => this.#bounceService.schedule(at),
      added: ({ recipients }) => this.#pruner.onMessageAdded(recipients.length),
      outage: (reason) => this.#onQueueOutage(reason),
      sweep: () => {
        void this.#startupSteps.resume();
        this.#scheduler.rescanQueue();
        this.#bounceService.schedule(0);
      },
    });
    if (queue.cluster?.outage !== undefined) this.#onQueueOutage(queue.cluster.outage);
    await this.#startupSteps.add(() => this.#startDelivery());
    await this.#startNotifications();
  }

  /** `reason` says why the queue's database is unreachable, and is undefined when the outage ends. */
  #onQueueOutage(reason: string | undefined): void {
    const { log } = this.services;
    void this.#sessionThreads.update();
    if (reason !== undefined) {
      log.error({ reason }, "the queue is away");
      return;
    }
    log.notice("the queue is back");
    this.#pickup.retry();
  }

  async #startDelivery(): Promise<void> {
    await this.#scheduler.start();
    if (!this.#isOneShot) retryStuckChannels(this.queue, this.services, this.#reloader.loaded);
    this.#bounceService.schedule(0);
    this.#pickup.start();
    await this.#startFloodGuardAndPolling();
    this.#pruner.request();
  }

  async #onConfigApplied(loaded: LoadedConfig, logMessage: string): Promise<void> {
    const { config, log } = this.services;
    if (!this.#isOneShot) await this.#httpServers.applyConfig(config);
    this.#host.onConfigApplied(loaded);
    for (const warning of loaded.warnings) log.warn(warning);
    log.notice(
      {
        listen: this.listenAddresses,
        api: this.#listeners.apiAddress,
        config: config.file,
        state: config.state,
        pid: process.pid,
      },
      logMessage,
    );
  }
}
