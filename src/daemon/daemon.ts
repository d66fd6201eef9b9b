/** Wires the parts together, and starts, reloads and stops them. */

import type { Server } from "node:net";
import { Diagnostics, formatDiagnostic } from "../config/diagnostics.ts";
import { statePaths } from "../config/locate.ts";
import type { Config } from "../config/model.ts";
import { writeSummary } from "../config/summary.ts";
import { Reviewer } from "../deliver/review.ts";
import { Scheduler } from "../deliver/scheduler.ts";
import type { Queue } from "../queue/queue.ts";
import { SqliteQueue } from "../queue/sqlite/sqlite-queue.ts";
import { SmtpServer } from "../smtpd/server.ts";
import { Pickup } from "../submit/pickup.ts";
import { Chore } from "../system/chore.ts";
import { CommandError, errorText, Exit } from "../system/errors.ts";
import { LogFiles } from "../system/log.ts";
import { audit, readCredentials } from "./audit.ts";
import { configure } from "./configure.ts";
import { serveControl } from "./control.ts";
import { lockInstance } from "./instance.ts";
import { Listeners } from "./listeners.ts";
import { buildSite, type Site } from "./site.ts";

const GRACE = 5000;
const HISTORY_KEPT = 7 * 86_400_000;
const PRUNE_EVERY = 3_600_000;

function loadAudited(file: string | undefined): { config: Config; warnings: string[] } {
  const diagnostics = new Diagnostics();
  const config = configure(file, diagnostics);
  audit(config, diagnostics);
  if (diagnostics.errors.length > 0) throw diagnostics.failure();
  if (config.user !== undefined) {
    const instead = 'name the file in an mmdf.yaml that has no "user", to run a personal instance';
    throw new CommandError(Exit.config, `${file}: this version has no system mode; ${instead}`);
  }
  return {
    config,
    warnings: diagnostics.all.filter(({ severity }) => severity === "warning").map(formatDiagnostic),
  };
}

export class Daemon {
  readonly queue: Queue;
  readonly #logFiles: LogFiles;
  readonly #unlock: () => void;
  readonly #scheduler: Scheduler;
  readonly #reviewer: Reviewer;
  readonly #pickup: Pickup;
  readonly #smtp = new SmtpServer(() => this.#site);
  readonly #listeners = new Listeners(
    (socket, { startTls }) => void this.#smtp.accept(socket, startTls),
    (error) => this.#site.log.error({ reason: errorText(error) }, "a listener failed"),
  );
  readonly #reload = new Chore(
    () => this.#reconfigure(),
    (error) =>
      this.#site.log.error({ reason: errorText(error) }, "not reloaded; the old configuration stays"),
  );
  readonly #prune = new Chore(
    // Pickup first: a history is also the proof that its drop file has been queued.
    () => this.#pickup.catchUp().then(() => this.queue.prune(Date.now() - HISTORY_KEPT)),
    (error) => this.#site.log.warn({ reason: errorText(error) }, "cannot prune the history"),
  );
  readonly #pruneTimer = setInterval(() => this.#prune.request(), PRUNE_EVERY).unref();
  #site: Site;
  #control: Server | undefined;

  /** Resolves once mail is being accepted. */
  static async start(file: string | undefined): Promise<Daemon> {
    const { config, warnings } = loadAudited(file);
    process.umask(0o077);
    const unlock = await lockInstance(config.state);
    const queue = await SqliteQueue.open(config.state);
    const logFiles = new LogFiles();
    const daemon = new Daemon(await buildSite(config, queue, logFiles), queue, logFiles, unlock);
    try {
      await daemon.#begin(warnings);
    } catch (error) {
      await daemon.#shutDown();
      throw error;
    }
    return daemon;
  }

  private constructor(site: Site, queue: Queue, logFiles: LogFiles, unlock: () => void) {
    this.#site = site;
    this.queue = queue;
    this.#logFiles = logFiles;
    this.#unlock = unlock;
    this.#scheduler = new Scheduler(queue, () => this.#site);
    this.#reviewer = new Reviewer(queue, () => this.#site);
    this.#pickup = new Pickup(statePaths(site.config.state).drop, queue, () => this.#site);
  }

  get site(): Site {
    return this.#site;
  }

  get addresses(): string[] {
    return this.#listeners.addresses;
  }

  /** If the new configuration is no good, the old one stays and the log says why. */
  reload(): void {
    this.#reload.request();
  }

  async stop(): Promise<void> {
    await this.#shutDown();
    this.#site.log.notice("stopped");
  }

  async #shutDown(): Promise<void> {
    clearInterval(this.#pruneTimer);
    await this.#reload.stop();
    await this.#listeners.update([]);
    await Promise.all([
      this.#smtp.stop(GRACE),
      this.#pickup.stop(),
      this.#reviewer.stop(),
      this.#scheduler.stop(),
    ]);
    this.#control?.close();
    this.#site.close();
    await this.queue.close();
    this.#unlock();
  }

  async #begin(warnings: string[]): Promise<void> {
    const { queue } = this;
    const { config } = this.#site;
    // Before any port opens, so that whoever finds us listening finds all of us there.
    this.#control = await serveControl(config.state, () => ({
      ...this.#site,
      queue,
      catchUp: () => this.#pickup.catchUp(),
    }));
    writeSummary(config);
    await this.#adopt(this.#site, warnings, "started");

    queue.watch({
      due: (destination, at) => this.#scheduler.due(destination, at),
      revived: (destination) => this.#scheduler.revived(destination),
      reviewDue: (at) => this.#reviewer.due(at),
    });
    await this.#scheduler.start();
    this.#reviewer.due(0);
    this.#pickup.start();
    this.#prune.request();
  }

  async #reconfigure(): Promise<void> {
    const old = this.#site;
    this.#logFiles.reopen();
    const { config, warnings } = loadAudited(old.config.file);
    if (config.state !== old.config.state) throw new Error("a new state directory needs a restart");
    await this.#adopt(await buildSite(config, this.queue, this.#logFiles), warnings, "reloaded");
    old.close();
    this.#scheduler.reviveAll();
    writeSummary(config);
  }

  async #adopt(site: Site, warnings: string[], news: string): Promise<void> {
    const { config, log } = site;
    const credentials = readCredentials(config);
    await this.#listeners.update(config.listen);
    this.#smtp.useCredentials(credentials);
    this.#site = site;
    for (const warning of warnings) log.warn(warning);
    log.notice({ listen: this.addresses, config: config.file, state: config.state, pid: process.pid }, news);
  }
}
