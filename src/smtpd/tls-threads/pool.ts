/**
 * Decides whether a TLS connection gets a thread, and which one.
 *
 * Threads start only if clients keep starting TLS while the main thread is busy and another core is not. No client
 * waits for one: until a thread is ready, and for a while after one has failed, handshakes run on the main thread.
 * Nothing here throws.
 */

import { availableParallelism } from "node:os";
import { isMainThreadBusy } from "../../base/async/main-thread-load.ts";
import { errorText } from "../../base/errors.ts";
import { measureIdleCores } from "../../base/os/idle-cores.ts";
import { TlsThread } from "./tls-thread.ts";

/** One core is left to the main thread, which cannot serve the sessions of more than eight others. */
const MAX_TLS_THREADS = Math.min(availableParallelism() - 1, 8);
/** Starting a thread costs about as much as this many handshakes, so a few long sessions are not worth one. */
const HANDSHAKES_BEFORE_START = 50;
/** A thread adds to the total CPU time, so on a machine that is fully used it would only slow the mail down. */
const MIN_IDLE_CORES = 0.5;
const IDLE_SAMPLE_MS = 500;
const RESTART_DELAY_MS = 60_000;

export class TlsThreadPool {
  readonly #reportFailure: (reason: string) => void;
  #threads: TlsThread[] = [];
  #mayStartAt = 0;
  #turn = 0;
  #isMeasuringIdleCores = false;
  /** The number of handshakes in a row that have found load, and no TLS thread with time to spare. */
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
    if (isUnderLoad && !withSpareTime) return this.#chooseAmongBusyThreads(ready);
    this.#handshakesWhileBusy = 0;
    return isUnderLoad ? withSpareTime : undefined;
  }

  /** Resolves when the replies that sessions have sent so far have been written. */
  async stop(): Promise<void> {
    this.#mayStartAt = Infinity;
    await Promise.all(this.#threads.splice(0).map((thread) => thread.stop()));
  }

  #chooseAmongBusyThreads(ready: TlsThread[]): TlsThread | undefined {
    this.#handshakesWhileBusy++;
    const isAnotherNeeded = this.#handshakesWhileBusy >= HANDSHAKES_BEFORE_START;
    const isAnyStarting = this.#isMeasuringIdleCores || ready.length < this.#threads.length;
    if (isAnotherNeeded && !isAnyStarting) void this.#startThreadIfUseful();
    // While the main thread has more time than the others, it takes its share of the handshakes.
    if (!isMainThreadBusy()) {
      this.#turn = (this.#turn + 1) % (ready.length + 1);
      if (this.#turn === 0) return undefined;
    }
    return ready.sort((a, b) => a.connectionCount - b.connectionCount)[0];
  }

  get #mayStartThread(): boolean {
    return this.#threads.length < MAX_TLS_THREADS && performance.now() >= this.#mayStartAt;
  }

  async #startThreadIfUseful(): Promise<void> {
    if (!this.#mayStartThread) return;
    this.#isMeasuringIdleCores = true;
    const idleCores = (await measureIdleCores(IDLE_SAMPLE_MS)) ?? Infinity;
    this.#isMeasuringIdleCores = false;
    this.#handshakesWhileBusy = 0;
    // The pool may have been stopped meanwhile.
    if (idleCores < MIN_IDLE_CORES || !this.#mayStartThread) return;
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
