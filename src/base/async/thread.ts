/**
 * Starts a thread. Work that has a result belongs in thread-pool.ts; use this only for a thread that keeps state.
 *
 * The main function of the thread called NAME is a file called NAME.thread.ts, which the build compiles, with its
 * imports, to a bundle of its own. The thread has the privileges that the process has. If it cannot start, this
 * function throws or the thread emits "error".
 */

import { Worker, type WorkerOptions } from "node:worker_threads";
import { builtFile } from "../built-file.ts";

/** V8's default of 48 MB would be most of a thread's memory, and its garbage is short-lived. */
const YOUNG_GENERATION_MB = 8;

export function startThread(name: string, options: WorkerOptions = {}): Worker {
  return new Worker(builtFile(`${name}.thread.cjs`), {
    // A program that embeds the MTA may have flags, such as --import, that are not meant for our threads.
    execArgv: [],
    // Otherwise Node would open process.stdout and process.stderr, which changes the mode of the log's descriptor.
    stdout: true,
    stderr: true,
    resourceLimits: { maxYoungGenerationSizeMb: YOUNG_GENERATION_MB },
    ...options,
  });
}
