/**
 * Decides whether a TLS connection gets a thread, and which one.
 *
 * Threads start only if clients keep starting TLS while the main thread is busy. No client waits for one: until a thread is ready, and for a
 * while after one has failed, handshakes run on the main thread. Nothing here throws.
 */

import { availableParallelism } from "node:os";
import { isMainThreadBusy } from "../../base/async/main-thread-load.ts";
import { errorText } from "../../base/errors.ts";
import { TlsThread } from "./tls-thread.ts";

/** One core is left to the main thread, which cannot serve the sessions of more than eight others. */
const MAX_TLS_THREADS = Math.min(availableParallelism() - 1, 8);
/** Starting a thread costs about as much as this many handshakes, so a few long sessions are not worth one. */
const HANDSHAKES_BEFORE_START = 50;
const RESTART_DELAY_MS = 60_000;

export class TlsThreadPool {
  readonly #reportFailure: (reason: string) => void;
  #threads: TlsThread[] = [];
  #mayStartAt = 0;
  /** The number of handshakes in a row that have found every thread busy. */
  #handshakesWhileBusy = 0;

  constructor(reportFailure: (reason: string) => void) {
    this.#reportFailure = reportFailure;
  }

  /** Returns undefined if the connection should stay on the main thread. */
  chooseThread(): TlsThread | undefined {
    this.#threads = this.#threads.filter(({ state }) => state !== "retired");
    const ready = this.#threads.filter(({ state }) => state === "ready");
    // The main thread may have time to spare only because a TLS thread has taken its work.
    const isUnderLoad = isMainThreadBusy() || ready.some(({ load }) => load.isBusy());
    // The first threads are filled first, so that the last ones can end when the load falls.
    const withSpareTime = ready.find(({ load }) => !load.isBusy());
    if (!isUnderLoad || withSpareTime) {
      this.#handshakesWhileBusy = 0;
      return isUnderLoad ? withSpareTime : undefined;
    }
    const isAnyStarting = ready.length < this.#threads.length;
    this.#handshakesWhileBusy++;
    if (!isAnyStarting && this.#handshakesWhileBusy >= HANDSHAKES_BEFORE_START) this.#startThread();
    return ready.sort((a, b) => a.connectionCount - b.connectionCount)[0];
  }

  /** Resolves when the replies that sessions have sent so far have been written. */
  async stop(): Promise<void> {
    this.#mayStartAt = Infinity;
    await Promise.all(this.#threads.splice(0).map((thread) => thread.stop()));
  }

  #startThread(): void {
    if (this.#threads.length >= MAX_TLS_THREADS || performance.now() < this.#mayStartAt) return;
    this.#handshakesWhileBusy = 0;
    try {
      this.#threads.push(new TlsThread((reason) => this.#onFailure(reason)));
    } catch (error) {
      this.#onFailure(errorText(error));
    }
  }

  #onFailure(reason: string): void {
    this.#mayStartAt = performance.now() + RESTART_DELAY_MS;
    this.#reportFailure(reason);
  }
}
