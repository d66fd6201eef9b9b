/** Waiting and timing. Times are in milliseconds. */

import { setTimeout as sleep } from "node:timers/promises";

export const WAIT_TIMEOUT_MS = 60_000;
export const POLL_INTERVAL_MS = 10;

export async function waitUntil(what: string, condition: () => boolean | Promise<boolean>): Promise<void> {
  const deadline = performance.now() + WAIT_TIMEOUT_MS;
  while (!(await condition())) {
    if (performance.now() > deadline) throw new Error(`gave up waiting until ${what}`);
    await sleep(POLL_INTERVAL_MS);
  }
}

export async function measureMs(work: () => Promise<unknown>): Promise<number> {
  const start = performance.now();
  await work();
  return performance.now() - start;
}
