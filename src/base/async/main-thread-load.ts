/** Says whether a thread, usually the main one, has so much work that some of it should move to another. */

import { type EventLoopUtilization, performance } from "node:perf_hooks";

const LOAD_SAMPLE_MS = 200;
/** A thread is busy if its event loop waits for less than half of the time. */
const BUSY_UTILIZATION = 0.5;

/** The load is sampled only when a caller asks, so an idle process sets no timer. */
export class LoadMeter {
  readonly #readTotals: () => EventLoopUtilization;
  #sampleStart: EventLoopUtilization | undefined;
  #busyForMs = 0;

  constructor(readTotals: () => EventLoopUtilization) {
    this.#readTotals = readTotals;
  }

  isBusy(): boolean {
    return this.busyForMs() > 0;
  }

  /** How long the thread has been busy without a break, up to the last sample. It is 0 if the thread is not busy. */
  busyForMs(): number {
    const totals = this.#readTotals();
    this.#sampleStart ??= totals;
    const activeMs = totals.active - this.#sampleStart.active;
    const elapsedMs = activeMs + totals.idle - this.#sampleStart.idle;
    if (elapsedMs >= LOAD_SAMPLE_MS) {
      this.#busyForMs = activeMs / elapsedMs > BUSY_UTILIZATION ? this.#busyForMs + elapsedMs : 0;
      this.#sampleStart = totals;
    }
    return this.#busyForMs;
  }
}

export const mainThreadLoad = new LoadMeter(() => performance.eventLoopUtilization());

export function isMainThreadBusy(): boolean {
  return mainThreadLoad.isBusy();
}
