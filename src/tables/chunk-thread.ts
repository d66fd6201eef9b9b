/**
 * Has a thread of the pool parse the chunks of a table, a batch at a time.
 *
 * The thread is never needed. If it cannot start, dies or hangs, that is reported as a health problem, and the caller
 * gets only the chunks that were finished. Nothing here rejects.
 */

import { runInPool } from "../base/async/thread-pool.ts";
import { wasUpgradedSinceStart } from "../base/installation.ts";
import { errorText } from "../base/errors.ts";
import { clearProblem, type ProblemName, reportProblem } from "../base/health.ts";
import type { TableChunk } from "./chunks.ts";
import type { TableFormat } from "./formats.ts";
import { tableParseJob } from "./table-parse.job.ts";

/** A DKIM job that shares the thread may wait for one batch at each of its steps. This many take a few milliseconds. */
const CHUNKS_PER_BATCH = 8;
/** Lookups wait for the table meanwhile, so this is well below the timeouts of SMTP clients. */
const BATCH_TIMEOUT_MS = 10_000;

const THREAD_PROBLEM: ProblemName = { kind: "table", subject: "thread" };

/** Gives a chunk for each of the first texts, which is all of them unless the thread has failed. */
export async function parseChunksOnThread(
  texts: readonly Buffer[],
  { kind, file }: TableFormat,
): Promise<TableChunk[]> {
  const chunks: TableChunk[] = [];
  try {
    for (let start = 0; start < texts.length; start += CHUNKS_PER_BATCH) {
      const batch = texts.slice(start, start + CHUNKS_PER_BATCH);
      const request = { kind, file, texts: batch };
      const indexes = await runInPool(tableParseJob, request, { timeoutMs: BATCH_TIMEOUT_MS });
      if (wasUpgradedSinceStart()) return chunks;
      for (const [position, bytes] of batch.entries()) {
        const index = indexes[position];
        if (!index) throw new Error("its result is incomplete");
        chunks.push({ bytes, ...index });
      }
    }
    clearProblem(THREAD_PROBLEM);
  } catch (error) {
    const text = `the thread that parses large tables has failed, so the main thread has parsed ${file}`;
    reportProblem(THREAD_PROBLEM, `${text}: ${errorText(error)}`);
  }
  return chunks;
}
