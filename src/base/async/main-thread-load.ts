/** Says whether the main thread has so much work that some of it should move to another thread. */

import { type EventLoopUtilization, performance } from "node:perf_hooks";

const LOAD_SAMPLE_MS = 200;
/** The main thread is busy if its event loop waits for less than half of the time. */
const BUSY_UTILIZATION = 0.5;

let loadSampleStart: EventLoopUtilization | undefined;
let wasBusyInLastSample = false;

/** The load is sampled only when a caller asks, so an idle process sets no timer. */
export function isMainThreadBusy(): boolean {
  loadSampleStart ??= performance.eventLoopUtilization();
  const { idle, active, utilization } = performance.eventLoopUtilization(loadSampleStart);
  if (idle + active >= LOAD_SAMPLE_MS) {
    wasBusyInLastSample = utilization > BUSY_UTILIZATION;
    loadSampleStart = performance.eventLoopUtilization();
  }
  return wasBusyInLastSample;
}
