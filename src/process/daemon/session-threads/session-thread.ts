/**
 * The life of one session thread, as the main thread sees it: starts it, gives it the configuration and sockets, and
 * ends it once it has had no connection for a while.
 *
 * If the thread dies, or does not answer, all of its connections close, and their clients try again. Nothing here
 * rejects because of that.
 */

import { closeSync } from "node:fs";
import type { Worker } from "node:worker_threads";
import { LoadMeter } from "../../../base/async/main-thread-load.ts";
import { startThread } from "../../../base/async/thread.ts";
import { rejectAtTimeout, waitAtMost } from "../../../base/async/timeout.ts";
import { UPGRADED_SINCE_START, wasUpgradedSinceStart } from "../../../base/installation.ts";
import { sharedIdCounter } from "../../../queue/id.ts";
import type { IncomingConnection } from "../../../smtpd/client.ts";
import type { ClientTrust } from "../../../smtpd/connection-set.ts";
import type { ListenerTlsSettings } from "../../../smtpd/listener-tls.ts";
import type { Services } from "../services.ts";
import { linkSessionThread, type SessionThreadLink, type SharedServices } from "./link.ts";
import { type HandedConnection, jsonOfSettings, type SessionThreadData } from "./protocol.ts";

const IDLE_TIMEOUT_MS = 5000;
const PING_INTERVAL_MS = 2000;
const ANSWER_TIMEOUT_MS = 30_000;

/** A thread is "stalled" while its answer to a ping is late, and "retired" from when it is told to end. */
type SessionThreadState = "starting" | "ready" | "stalled" | "retired";

export class SessionThread {
  readonly load = new LoadMeter(() => this.#worker.performance.eventLoopUtilization());
  /** Resolves when the thread has ended, and all that it held has been released. */
  readonly ended: Promise<void>;
  readonly #shared: SharedServices;
  readonly #data: SessionThreadData = {
    idCounter: sharedIdCounter(),
    lastTakenId: new BigInt64Array(new SharedArrayBuffer(BigInt64Array.BYTES_PER_ELEMENT)),
  };
  readonly #worker: Worker;
  readonly #link: SessionThreadLink;
  /** The descriptor of each connection, by its id. */
  readonly #connections = new Map<number, number>();
  /** The TLS settings that the thread has, by their id. New certificates make new ones. */
  readonly #sentTls = new Map<string, ListenerTlsSettings>();
  #sentServices: Services | undefined;
  #configuring: Promise<void> | undefined;
  #idleTimer: NodeJS.Timeout | undefined;
  #pingTimer: NodeJS.Timeout | undefined;
  #isPingUnanswered = false;
  #state: SessionThreadState = "starting";
  #failure: unknown;
  #lastId = 0;

  /** Throws, or later calls `onFailure`, if the thread cannot start. It also calls that if the thread dies. */
  constructor(shared: SharedServices, onFailure: (error: unknown) => void) {
    this.#shared = shared;
    this.#worker = startThread("smtpd", { workerData: this.#data });
    this.#link = linkSessionThread(this.#worker, shared);
    this.#worker.on("error", (error) => (this.#failure ??= error));
    this.ended = new Promise((resolve) => {
      this.#worker.once("exit", () => {
        if (this.#state !== "retired") this.#failure ??= new Error("it stopped unexpectedly");
        if (this.#failure !== undefined) onFailure(this.#failure);
        resolve(this.#release());
      });
    });
    void this.#start();
  }

  /** Only a thread that is ready may be given a socket. */
  get state(): SessionThreadState {
    return this.#state;
  }

  get connectionCount(): number {
    return this.#connections.size;
  }

  /** Resolves once the thread has the daemon's current configuration, and knows whether the queue is reachable. */
  async update(): Promise<void> {
    const { queue } = this.#shared;
    this.#link.thread.notify(
      "setQueueState",
      queue.cluster?.outage === undefined ? "available" : "unavailable",
    );
    this.#sendNewConfiguration();
    await this.#configuring;
  }

  /** Takes over a descriptor, and resolves when its session is over. Rejects if the session could not be set up. */
  async serve(
    { fd, unread }: Pick<HandedConnection, "fd" | "unread">,
    { policy, ...endpoints }: IncomingConnection,
    tls: ListenerTlsSettings,
  ): Promise<void> {
    const { thread } = this.#link;
    this.#sendNewConfiguration();
    if (this.#sentTls.get(tls.id) !== tls) thread.notify("useTls", tls);
    this.#sentTls.set(tls.id, tls);
    const id = ++this.#lastId;
    this.#connections.set(id, fd);
    try {
      await thread.call("serve", {
        id,
        fd,
        unread,
        endpoints,
        listener: jsonOfSettings(policy),
        tlsId: tls.id,
      });
    } catch (error) {
      if (this.#state !== "retired") throw error;
    } finally {
      this.#connections.delete(id);
      if (this.#connections.size === 0 && this.#state !== "retired") this.#idleTimer?.refresh();
    }
  }

  async evictSlowest(trust: ClientTrust): Promise<boolean> {
    return (await this.#awaitAnswer(this.#link.thread.call("evictSlowest", trust))) ?? false;
  }

  /** Stops the sessions as `ConnectionSet.stop` does, and ends the thread. */
  async stop(graceMs: number): Promise<void> {
    this.#state = "retired";
    if (this.#connections.size > 0) await this.#awaitAnswer(this.#link.thread.call("stop", graceMs), graceMs);
    this.#terminate();
    // A thread that is stuck in a system call cannot be ended.
    await waitAtMost(ANSWER_TIMEOUT_MS, this.ended);
  }

  async #start(): Promise<void> {
    await this.update();
    if (this.#state !== "starting") return;
    if (wasUpgradedSinceStart()) {
      this.#failure = new Error(UPGRADED_SINCE_START);
      this.#terminate();
      return;
    }
    this.#state = "ready";
    this.#idleTimer = setTimeout(() => {
      if (this.#connections.size === 0) this.#terminate();
    }, IDLE_TIMEOUT_MS);
    this.#pingTimer = setInterval(() => void this.#ping(), PING_INTERVAL_MS);
  }

  /** The timeouts of a thread's sessions run on that thread, so only the main thread can notice that it hangs. */
  async #ping(): Promise<void> {
    if (this.#isPingUnanswered) {
      if (this.#state === "ready") this.#state = "stalled";
      return;
    }
    this.#isPingUnanswered = true;
    await this.#awaitAnswer(this.#link.thread.call("ping"));
    this.#isPingUnanswered = false;
    if (this.#state === "stalled") this.#state = "ready";
  }

  #sendNewConfiguration(): void {
    const services = this.#shared.services();
    if (services === this.#sentServices) return;
    this.#sentServices = services;
    const { config, secrets, configuredAt } = services;
    this.#configuring = this.#awaitAnswer(
      this.#link.thread.call("configure", { config, secrets, configuredAt }),
    );
  }

  /** Resolves to undefined, and ends the thread, if the call fails or takes too long. */
  async #awaitAnswer<Result>(answer: Promise<Result>, extraMs = 0): Promise<Result | undefined> {
    try {
      return await rejectAtTimeout(
        ANSWER_TIMEOUT_MS + extraMs,
        () => answer,
        () => new Error("it has stopped answering"),
      );
    } catch (error) {
      this.#failure ??= error;
      this.#terminate();
      return undefined;
    }
  }

  #terminate(): void {
    this.#state = "retired";
    void this.#worker.terminate();
  }

  #release(): Promise<void> {
    this.#state = "retired";
    clearTimeout(this.#idleTimer);
    clearInterval(this.#pingTimer);
    // Node has closed the sockets that the thread had taken. The other descriptors are still ours.
    const lastTakenId = Atomics.load(this.#data.lastTakenId, 0);
    for (const [id, fd] of this.#connections) {
      if (id > lastTakenId) closeSync(fd);
    }
    return this.#link.close(new Error("the session thread has ended"));
  }
}
