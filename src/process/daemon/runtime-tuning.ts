/**
 * Tunes V8 and malloc for a daemon that has a process to itself. The settings apply to the whole process, so an
 * embedded MTA does not use them. Nothing here can fail, or keep the process alive.
 */

import { setTimeout as sleep } from "node:timers/promises";
import { getHeapStatistics, setFlagsFromString } from "node:v8";
import { releaseFreeMemory } from "../../base/os/posix.ts";

/** By default the heap may grow to four times its live data before V8 collects it. This allows twice. */
const HEAP_GROWTH_PERCENT = 100;

/**
 * V8 considers optimizing a function each time it has run this many bytes of bytecode. Most of the mail path runs
 * once for each message, so with the default of 67,584 it stays slow for thousands of messages.
 */
const INTERRUPT_BUDGET_BYTES = 20_000;

/** A busy daemon collects again within this time, and would soon need the memory back. */
const RELEASE_DELAY_MS = 2000;

/** Above this share of busy time, the event loop has mail to handle. */
const MAX_IDLE_UTILIZATION = 0.1;
const MAX_IDLE_CHECKS = 5;
const MAX_COLLECTED_HEAP_BYTES = 32 << 20;

/** It is kept here because a registry that is itself collected calls nothing. */
let collections: FinalizationRegistry<undefined> | undefined;

/** malloc keeps what start-up and bursts of mail have freed, until it is asked to give that back. */
function releaseMemoryAfterCollections(): void {
  const timer = setTimeout(releaseFreeMemory, RELEASE_DELAY_MS).unref();
  // Each full collection finds one unreachable object, and so announces itself without any polling.
  const watchNextCollection = (): void => collections?.register({}, undefined);
  collections = new FinalizationRegistry(() => {
    timer.refresh();
    watchNextCollection();
  });
  watchNextCollection();
}

async function becomesIdle(): Promise<boolean> {
  for (let check = 0; check < MAX_IDLE_CHECKS; check++) {
    const before = performance.eventLoopUtilization();
    await sleep(RELEASE_DELAY_MS, undefined, { ref: false });
    if (performance.eventLoopUtilization(before).utilization <= MAX_IDLE_UTILIZATION) return true;
  }
  return false;
}

/**
 * Start-up leaves about 10 MB of garbage, which V8 may keep for minutes in an idle process. The collection blocks
 * the event loop, so it is left to V8 if mail keeps flowing or the heap is large.
 */
async function collectStartupGarbage(): Promise<void> {
  if (!(await becomesIdle()) || getHeapStatistics().used_heap_size > MAX_COLLECTED_HEAP_BYTES) return;
  // This is Node's only call that also shrinks the heap. The session is within the process, and opens no port.
  const { Session } = await import("node:inspector");
  const session = new Session();
  session.connect();
  await new Promise((resolve) => session.post("HeapProfiler.collectGarbage", resolve));
  // A session must not be disconnected from inside its own callback.
  await new Promise(setImmediate);
  session.disconnect();
}

/** Call this after start-up, because V8 rejects cached bytecode once a flag has changed. */
export function tuneRuntime(): void {
  setFlagsFromString(`--heap-growing-percent=${HEAP_GROWTH_PERCENT}`);
  // Only the V8 of Node 20 has this flag, and others would print an error.
  if (process.versions.v8.startsWith("11.")) {
    setFlagsFromString(`--interrupt-budget=${INTERRUPT_BUDGET_BYTES}`);
  }
  releaseMemoryAfterCollections();
  // Node may have been built without the inspector, and V8 then collects in its own time.
  collectStartupGarbage().catch(() => {});
}
