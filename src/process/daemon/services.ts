/**
 * Builds everything in the daemon that depends on the configuration: lookups, the router, the submitter, the
 * channels and the logs. A reload builds a new set and swaps it in.
 */

import { driverOf } from "../../../channels/index.ts";
import { createPassiveChannel } from "../../deliver/calls/passive-channel.ts";
import { type ChannelConfig, isPassiveChannel } from "../../config/model/config.ts";
import {
  type Channel,
  type ChannelContext,
  isPassive,
  type PassiveChannel,
  unavailableChannel,
} from "../../deliver/channel.ts";
import type { DeliveryContext, ChannelInstance } from "../../deliver/context.ts";
import { ensureSrsSecret } from "../../routing/srs-secrets.ts";
import type { RejectionCounter } from "../../admin/rejection-counts.ts";
import { createStateTableReader } from "../../admin/state-tables.ts";
import { TrafficMeter } from "../../admin/traffic-meter.ts";
import type { PostgresOptions } from "../../queue/postgres/connection.ts";
import type { Queue } from "../../queue/queue.ts";
import type { SmtpdContext } from "../../smtpd/context.ts";
import type { PickupContext } from "../../submit/pickup.ts";
import { type Commit, createCommit } from "../../submit/commit.ts";
import { Submitter } from "../../submit/submit.ts";
import { errorText } from "../../base/errors.ts";
import type { LogFiles } from "../../base/log/log.ts";
import { createDns } from "../../base/net/dns.ts";
import { withDnsHealth } from "../../base/net/dns-health.ts";
import { monitorDnssec } from "../../base/net/dnssec-monitor.ts";
import { type LoadedConfig, createLookups } from "../../admin/configure.ts";
import type { CallManager } from "../../compat/mmdf/calls/call-manager.ts";
import { tablesInUse } from "../../config/model/tables-in-use.ts";
import { preloadTableFiles } from "../../tables/file-source.ts";
import { startHealthProbes } from "./health-probes.ts";
import { findResourceShortage, QUEUE_UNAVAILABLE } from "./resources.ts";
import { type StartWorker, WorkerPool } from "./worker-pool.ts";
import { closeFilterModules } from "../../policy/site/modules.ts";
import { RecipientVerifier } from "../../policy/recipient-verifier.ts";

export interface Services
  extends DeliveryContext, Omit<SmtpdContext, "log" | "authorizationLog">, Omit<PickupContext, "log"> {
  secrets: LoadedConfig["secrets"];
  /** When these services began to follow the files of their tables. */
  configuredAt: number;
  verifier: RecipientVerifier;
  /** Session threads use this in place of `submit`. */
  commit: Commit;
  close(): void;
}

/** The services that a reload does not replace. */
export interface LongLivedServices {
  queue: Queue;
  postgresOptions: PostgresOptions | undefined;
  logFiles: LogFiles;
  meter: TrafficMeter;
  recordRejection: SmtpdContext["recordRejection"];
  unrecordedRejections: RejectionCounter;
  startWorker: StartWorker | undefined;
  listenAddresses: () => string[];
  callManager: CallManager;
}

/** This never rejects. A channel that cannot be opened defers its mail, with the error as the reason. */
async function openChannel(context: ChannelContext): Promise<Channel | PassiveChannel> {
  const { channel } = context;
  if (isPassiveChannel(channel)) return createPassiveChannel(context);
  try {
    const driver = driverOf(channel);
    if (!driver) throw new Error(`there is no program "${channel.program}"`);
    return await driver.open(context);
  } catch (error) {
    return unavailableChannel(`channel ${channel.name}: ${errorText(error)}`);
  }
}

/** For system mode: gives the same channel, with the work that needs another account passed to a worker. */
function delegateToWorkers(
  inProcess: Channel,
  channel: ChannelConfig,
  { config, router }: Pick<ChannelContext, "config" | "router">,
  workers: WorkerPool,
): Channel {
  const driver = driverOf(channel);
  // The daemon runs a call itself, and starts a worker only for the command that dials.
  if (!driver || channel.traits.makesCalls) return inProcess;
  const { capacity, rateLimiter, recovery } = inProcess;
  return {
    capacity,
    rateLimiter,
    callOut: inProcess.callOut?.bind(inProcess),
    tlsLevels: inProcess.tlsLevels?.bind(inProcess),
    close: () => inProcess.close?.(),
    async deliver(delivery) {
      const worker = await driver.workerFor(delivery.recipients[0], channel, config);
      if (!worker) return inProcess.deliver(delivery);
      const isDeliveredHere = (domain: string): Promise<boolean> => router.isDeliveredHere(domain);
      return workers.deliver(worker, { ...delivery, isDeliveredHere }, capacity);
    },
    recovery: recovery && {
      isInterrupted: (checkpoint) => recovery.isInterrupted(checkpoint),
      async recover(interrupted) {
        const worker = await driver.workerFor(interrupted.recipient, channel, config);
        return worker ? workers.recover(worker, interrupted, capacity) : recovery.recover(interrupted);
      },
    },
  };
}

export async function createServices(
  { config, secrets }: LoadedConfig,
  { queue, logFiles, startWorker, recordRejection, listenAddresses, callManager }: LongLivedServices,
): Promise<Services> {
  const workers = startWorker && new WorkerPool(startWorker, config.limits.workers);
  const log = logFiles.open("message", config.logs.message);
  await ensureSrsSecret(config);
  await preloadTableFiles(tablesInUse(config));
  const closing = new AbortController();
  const dns = withDnsHealth(createDns(config.dnsServers, config.dnssec), config.hostname, closing.signal);
  const configuredAt = Date.now();
  const { tables, router } = createLookups(config, secrets, dns, createStateTableReader(queue.state));
  const authorizationLog = logFiles.open("authorization", config.logs.authorization);
  const verifier = new RecipientVerifier(config, async (recipient, signal) => {
    const channel = channels.get(recipient.channel.toLowerCase())?.channel;
    return channel && !isPassive(channel) ? channel.callOut?.(recipient, signal) : undefined;
  });
  const submitContext = { config, router, tables, dns, queue, log, authorizationLog, recordRejection };
  const commit = createCommit(submitContext);
  const submitter = new Submitter(submitContext, commit);

  async function createChannelInstance(
    settings: ChannelConfig,
  ): Promise<ChannelInstance & { settings: ChannelConfig }> {
    let channel = await openChannel({
      config,
      channel: settings,
      dns,
      tables,
      router,
      secrets,
      queue,
      submit: (submission) => submitter.submit(submission),
      listenAddresses,
      phoneChannel: (name) => callManager.phone(name),
    });
    if (workers && !isPassive(channel)) {
      channel = delegateToWorkers(channel, settings, { config, router }, workers);
    }
    return {
      channel,
      settings,
      retry: settings.retry,
      maxBackoffMs: settings.longestRest,
      onDemand: settings.onDemand,
      log: logFiles.open("channel", settings.log),
    };
  }
  const instances = await Promise.all(config.channels.map(createChannelInstance));
  const channels = new Map(instances.map((instance) => [instance.settings.name.toLowerCase(), instance]));
  const removedChannel = (name: string): ChannelInstance => ({
    channel: unavailableChannel(`channel "${name}" is no longer in the configuration`),
    settings: undefined,
    retry: config.retry,
    maxBackoffMs: undefined,
    onDemand: false,
    log,
  });

  startHealthProbes(config, dns, tables, closing.signal);
  const stopDnssecMonitor = config.dnssec ? monitorDnssec(dns) : undefined;

  return {
    config,
    router,
    tables,
    dns,
    verifier,
    state: queue.state,
    secrets,
    configuredAt,
    submitter,
    commit,
    rewriter: router.rewriter,
    redirector: router.redirector,
    checkResources: () =>
      queue.cluster?.outage === undefined ? findResourceShortage(config) : QUEUE_UNAVAILABLE,
    log,
    authorizationLog,
    recordRejection,
    flush: (domain) => queue.flush({ domain, bareNameDomains: router.bareNameDomains }),
    submit: (submission) => submitter.submit(submission),
    channel: (name) => channels.get(name.toLowerCase()) ?? removedChannel(name),
    close() {
      for (const { channel } of channels.values()) {
        if (!isPassive(channel)) channel.close?.();
      }
      workers?.close();
      closeFilterModules(config);
      void tables.close();
      closing.abort();
      stopDnssecMonitor?.();
    },
  };
}
