/** Measures how much of the machine's CPU time no process is using. Nothing here fails. */

import { cpus } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";

const totalIdleMs = (): number => cpus().reduce((sum, { times }) => sum + times.idle, 0);

/**
 * Resolves to the average number of idle cores during the next `sampleMs`, or to undefined if /proc/stat is hidden.
 * The wait does not keep the process alive.
 */
export async function measureIdleCores(sampleMs: number): Promise<number | undefined> {
  const startedAt = performance.now();
  const idleBefore = totalIdleMs();
  if (idleBefore === 0) return undefined;
  await sleep(sampleMs, undefined, { ref: false });
  return (totalIdleMs() - idleBefore) / (performance.now() - startedAt);
}
