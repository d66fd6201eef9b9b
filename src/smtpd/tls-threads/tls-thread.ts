/**
 * The main thread's side of one TLS thread: gives it sockets, and passes its events to their transports.
 *
 * The thread keeps the process alive only while it has a socket, and ends once it has had none for a while. If it
 * dies, all of its connections close.
 */

import { closeSync } from "node:fs";
import type { Worker } from "node:worker_threads";
import { LoadMeter } from "../../base/async/main-thread-load.ts";
import { startThread } from "../../base/async/thread.ts";
import { IoTimeout, measureStalls } from "../../base/async/timeout.ts";
import { errorText } from "../../base/errors.ts";
import type { ListenerTlsSettings } from "../listener-tls.ts";
import type { SmtpdTransportHooks } from "../smtp-server-adapter.ts";
import {
  batchMessages,
  type DetachedSocket,
  type TlsThreadCommand,
  type TlsThreadData,
  type TlsThreadEvent,
} from "./messages.ts";
import { ThreadTransport } from "./thread-transport.ts";

const IDLE_TIMEOUT_MS = 5000;
const LAST_REPLIES_TIMEOUT_MS = 5000;

export class TlsThread {
  readonly load = new LoadMeter(() => this.#worker.performance.eventLoopUtilization());
  readonly #worker: Worker;
  readonly #shared: TlsThreadData = { lastOpenedId: new BigInt64Array(new SharedArrayBuffer(8)) };
  readonly #send = batchMessages<TlsThreadCommand>((batch) => this.#worker.postMessage(batch, []));
  readonly #connections = new Map<number, { transport: ThreadTransport; fd: number }>();
  /** The settings that the thread has, by their id. A reload makes new ones. */
  readonly #sentSettings = new Map<string, ListenerTlsSettings>();
  readonly #idleTimer: NodeJS.Timeout;
  #state: "starting" | "ready" | "retired" = "starting";
  #lastId = 0;
  #onPong: (() => void) | undefined;

  /** Throws, or later calls `onFailure`, if the thread cannot start. It also calls that if the thread dies. */
  constructor(onFailure: (reason: string) => void) {
    this.#worker = startThread("smtpd-tls", { workerData: this.#shared });
    this.#idleTimer = setTimeout(() => this.#onIdleTimer(), IDLE_TIMEOUT_MS).unref();
    // A session must not count a stall of the main thread against its client's data rate.
    const stopMeasuringStalls = measureStalls();
    let reason = "it stopped unexpectedly";
    this.#worker.on("message", (events: TlsThreadEvent[]) => {
      for (const event of events) this.#onEvent(event);
    });
    this.#worker.on("error", (error) => (reason = errorText(error)));
    this.#worker.once("exit", () => {
      if (this.#state !== "retired") onFailure(reason);
      stopMeasuringStalls();
      this.#onExit();
    });
    this.#worker.unref();
  }

  /** Only a thread that is ready may be given a socket. */
  get state(): "starting" | "ready" | "retired" {
    return this.#state;
  }

  get connectionCount(): number {
    return this.#connections.size;
  }

  /** Takes over a socket, and starts the handshake on it. */
  open(socket: DetachedSocket, settings: ListenerTlsSettings, hooks: SmtpdTransportHooks): ThreadTransport {
    const id = ++this.#lastId;
    const transport = new ThreadTransport(id, this.#send, hooks);
    this.#connections.set(id, { transport, fd: socket.fd });
    this.#worker.ref();
    const isKnown = this.#sentSettings.get(settings.id) === settings;
    this.#sentSettings.set(settings.id, settings);
    this.#send({
      kind: "open",
      id,
      socket,
      idleTimeoutMs: hooks.idleTimeoutMs(),
      settingsId: settings.id,
      settings: isKnown ? undefined : settings,
    });
    return transport;
  }

  /** Resolves when the replies so far have been written. The thread ends as soon as its sockets have closed. */
  async stop(): Promise<void> {
    this.#retire();
    if (this.#connections.size === 0) return;
    let timeout: IoTimeout | undefined;
    await new Promise<void>((resolve) => {
      this.#onPong = resolve;
      timeout = new IoTimeout(LAST_REPLIES_TIMEOUT_MS, () => {
        void this.#worker.terminate();
        resolve();
      });
      this.#send({ kind: "ping" });
    });
    timeout?.cancel();
  }

  #onEvent(event: TlsThreadEvent): void {
    if (event.kind === "ready") {
      if (this.#state === "starting") this.#state = "ready";
    } else if (event.kind === "pong") {
      this.#onPong?.();
    } else {
      this.#connections.get(event.id)?.transport.onEvent(event);
      if (event.kind === "released") this.#forget(event.id);
    }
  }

  #forget(id: number): void {
    this.#connections.delete(id);
    if (this.#connections.size > 0) return;
    if (this.#state === "retired") {
      void this.#worker.terminate();
    } else {
      this.#worker.unref();
      this.#idleTimer.refresh();
    }
  }

  #onIdleTimer(): void {
    if (this.#connections.size === 0) this.#retire();
  }

  #retire(): void {
    this.#state = "retired";
    clearTimeout(this.#idleTimer);
    if (this.#connections.size === 0) void this.#worker.terminate();
  }

  #onExit(): void {
    this.#state = "retired";
    clearTimeout(this.#idleTimer);
    // Node has closed the sockets that the thread had opened. The other descriptors are still ours.
    const lastOpenedId = Atomics.load(this.#shared.lastOpenedId, 0);
    for (const [id, { transport, fd }] of this.#connections) {
      if (id > lastOpenedId) closeSync(fd);
      transport.onEvent({ kind: "released", id });
    }
    this.#connections.clear();
    this.#onPong?.();
  }
}
