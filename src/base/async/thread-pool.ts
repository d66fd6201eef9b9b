/**
 * Runs jobs off the main thread. job.ts says how to write one.
 *
 * Threads start on demand and end when idle, so the pool needs no closing and costs nothing while unused. A job
 * rejects with what it threw, or because it timed out or its thread died. Treat the last two as temporary failures.
 */

import { availableParallelism } from "node:os";
import { wasUpgradedSinceStart } from "../installation.ts";
import type { Job, JobCallbacks } from "./job.ts";
import { JobThread } from "./job-thread.ts";
import { isMainThreadBusy } from "./main-thread-load.ts";

const CORES = availableParallelism();
/** Each thread costs about 10 MB, and the main thread cannot feed more than this many. */
const MAX_POOL_THREADS = 4;

export interface JobOptions<Callbacks> {
  /** This includes the time that the job waits for its callbacks and for other jobs on its thread. */
  timeoutMs: number;
  callbacks?: Callbacks;
}

let threads: JobThread[] = [];
let isPoolUseful = CORES > 1;

/** For a thread that has itself been started to relieve the main one: `runInPoolIfBusy` then never uses a pool. */
export function keepJobsOnThisThread(): void {
  isPoolUseful = false;
}

function chooseThread(): JobThread {
  threads = threads.filter((thread) => !thread.isRetired);
  const [leastBusy] = threads.toSorted((a, b) => a.jobCount - b.jobCount);
  // One core is left to the main thread.
  const isFull = threads.length >= Math.min(CORES - 1, MAX_POOL_THREADS);
  if (leastBusy && (leastBusy.jobCount === 0 || isFull)) return leastBusy;
  const started = new JobThread();
  threads.push(started);
  return started;
}

/** Runs a job that computes for milliseconds at a time, on a thread that it shares with other such jobs. */
export async function runInPool<Input, Result, Callbacks extends JobCallbacks>(
  job: Job<Input, Result, Callbacks>,
  input: Input,
  { timeoutMs, callbacks }: JobOptions<Callbacks>,
): Promise<Result> {
  return (await chooseThread().run(job.name, input, callbacks ?? {}, timeoutMs)) as Result;
}

/**
 * Runs a short job in the pool if the main thread is busy, and otherwise on the main thread, so that light traffic
 * starts no thread. The timeout applies only in the pool: the callbacks must have deadlines of their own.
 */
export async function runInPoolIfBusy<Input, Result, Callbacks extends JobCallbacks>(
  job: Job<Input, Result, Callbacks>,
  input: Input,
  options: Required<JobOptions<Callbacks>>,
): Promise<Result> {
  const usesPool = isPoolUseful && isMainThreadBusy() && !wasUpgradedSinceStart();
  return usesPool ? runInPool(job, input, options) : job.run(input, options.callbacks);
}
