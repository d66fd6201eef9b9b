/**
 * Decides which thread serves a new SMTP connection, and starts session threads when they would help.
 *
 * That is only if many clients keep connecting while the main thread is busy and another core is not. No client waits for
 * a thread: until one is ready, and for a while after one has failed, the main thread serves them. Nothing here throws.
 */

import type { Socket } from "node:net";
import { availableParallelism } from "node:os";
import { mainThreadLoad } from "../../../base/async/main-thread-load.ts";
import { errorText } from "../../../base/errors.ts";
import { measureIdleCores } from "../../../base/os/idle-cores.ts";
import { duplicateSocketDescriptor } from "../../../base/os/posix.ts";
import type { AdmittedConnection, ClientTrust } from "../../../smtpd/connection-set.ts";
import type { SessionThreads } from "../../../smtpd/server.ts";
import type { SharedServices } from "./link.ts";
import type { HandedConnection } from "./protocol.ts";
import type { SessionThread } from "./session-thread.ts";

/** One core is left to the main thread, which cannot commit and deliver the mail of more than eight others. */
const MAX_SESSION_THREADS = Math.min(availableParallelism() - 1, 8);
/** With fewer sessions than this, they wait longer for the calls between threads than they did for each other. */
const MIN_OPEN_CONNECTIONS = 8;
/** A connection cannot move once it has been greeted, so a thread is of no use unless new ones keep coming. */
const CONNECTIONS_BEFORE_START = 20;
/** A thread adds to the total CPU time, so on a machine that is fully used it would only slow the mail down. */
const MIN_IDLE_CORES = 0.5;
const IDLE_SAMPLE_MS = 500;
/** A thread is slow until V8 has optimized its code, which a shorter burst of mail would not repay. */
const BUSY_MS_BEFORE_START = 10_000;
/** The main thread may have time to spare only because a session thread has taken its work. */
const LOAD_LASTS_MS = 5000;
const RESTART_DELAY_MS = 60_000;
const RELOAD_GRACE_MS = 5000;

/** Closes the socket, but not its connection. Returns undefined, and changes nothing, if no descriptor is free. */
function detachSocket(socket: Socket): Pick<HandedConnection, "fd" | "unread"> | undefined {
  const fd = duplicateSocketDescriptor(socket);
  if (fd === undefined) return undefined;
  const unread = socket.readableLength > 0 ? (socket.read() as Buffer).toString("latin1") : "";
  socket.destroy();
  return { fd, unread };
}

export class SessionThreadPool implements SessionThreads {
  readonly #shared: SharedServices;
  readonly #threads = new Set<SessionThread>();
  #mayStartAt = 0;
  #isStarting = false;
  #lastBusyAt = -Infinity;
  /** The number of connections in a row that have found every thread that serves them busy. */
  #connectionsWhileBusy = 0;

  constructor(shared: SharedServices) {
    this.#shared = shared;
  }

  serve({ socket, incoming, tls }: AdmittedConnection, openCount: number): Promise<void> | undefined {
    const thread = this.#mayUseThreads ? this.#chooseThread(openCount) : undefined;
    const detached = thread && detachSocket(socket);
    return detached && thread.serve(detached, incoming, tls);
  }

  async evictSlowest(trust: ClientTrust): Promise<boolean> {
    for (const thread of this.#readyThreads) {
      if (await thread.evictSlowest(trust)) return true;
    }
    return false;
  }

  /** Call this when the services have been replaced, and when an outage of the queue begins or ends. */
  async update(): Promise<void> {
    const running = [...this.#threads].filter(({ state }) => state !== "retired");
    await Promise.all(
      running.map((thread) => (this.#mayUseThreads ? thread.update() : thread.stop(RELOAD_GRACE_MS))),
    );
  }

  async stop(graceMs: number): Promise<void> {
    this.#mayStartAt = Infinity;
    await Promise.all([...this.#threads].map((thread) => thread.stop(graceMs)));
  }

  /** A site's own filter must be loaded once, and see every message. */
  get #mayUseThreads(): boolean {
    return MAX_SESSION_THREADS > 0 && this.#shared.services().config.messageFilters.siteFilters.length === 0;
  }

  get #readyThreads(): SessionThread[] {
    return [...this.#threads].filter(({ state }) => state === "ready");
  }

  #chooseThread(openCount: number): SessionThread | undefined {
    const ready = this.#readyThreads;
    const withSpareTime = ready.filter(({ load }) => !load.isBusy());
    const isMainBusy = mainThreadLoad.isBusy();
    if (openCount >= MIN_OPEN_CONNECTIONS) {
      this.#considerAnotherThread(ready);
      if (isMainBusy || withSpareTime.length < ready.length) this.#lastBusyAt = performance.now();
    }
    if (performance.now() - this.#lastBusyAt > LOAD_LASTS_MS) return undefined;
    // While the main thread has more time than the others, it takes its share of the connections.
    const candidates = withSpareTime.length === 0 && isMainBusy ? ready : withSpareTime;
    return candidates.sort((a, b) => a.connectionCount - b.connectionCount)[0];
  }

  #considerAnotherThread(ready: SessionThread[]): void {
    const loads = ready.length > 0 ? ready.map(({ load }) => load) : [mainThreadLoad];
    const busyForMs = Math.min(...loads.map((load) => load.busyForMs()));
    this.#connectionsWhileBusy = busyForMs > 0 ? this.#connectionsWhileBusy + 1 : 0;
    const isNeeded =
      busyForMs >= BUSY_MS_BEFORE_START && this.#connectionsWhileBusy >= CONNECTIONS_BEFORE_START;
    if (isNeeded) void this.#startThreadIfUseful();
  }

  get #mayStartThread(): boolean {
    return (
      this.#mayUseThreads && this.#threads.size < MAX_SESSION_THREADS && performance.now() >= this.#mayStartAt
    );
  }

  async #startThreadIfUseful(): Promise<void> {
    if (this.#isStarting || !this.#mayStartThread) return;
    this.#isStarting = true;
    try {
      const idleCores = (await measureIdleCores(IDLE_SAMPLE_MS)) ?? Infinity;
      if (idleCores < MIN_IDLE_CORES) return;
      const { SessionThread } = await import("./session-thread.ts");
      // The pool may have been stopped meanwhile.
      if (!this.#mayStartThread) return;
      const thread = new SessionThread(this.#shared, (error) => this.#onFailure(error));
      this.#threads.add(thread);
      void thread.ended.then(() => this.#threads.delete(thread));
      await thread.update();
    } catch (error) {
      this.#onFailure(error);
    } finally {
      this.#isStarting = false;
      this.#connectionsWhileBusy = 0;
    }
  }

  #onFailure(error: unknown): void {
    this.#mayStartAt = Math.max(this.#mayStartAt, performance.now() + RESTART_DELAY_MS);
    this.#shared.services().log.warn({ reason: errorText(error), err: error }, "a session thread failed");
  }
}
