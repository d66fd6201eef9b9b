/**
 * Streams the body of a message to a job, which may be on another thread.
 *
 * The first batch goes with the job's input, so most messages need no further exchange. An error in reading the body
 * reaches the job, or the caller if it is in the first batch.
 */

import { asBuffer } from "../../base/async/job.ts";
import { Semaphore } from "../../base/async/semaphore.ts";
import type { Chunks } from "../../base/os/durable.ts";
import { iteratorOf, readChunkBatch } from "../message/lines.ts";

const BATCH_BYTES = 262_144;

/** Only a few large bodies are streamed at once. That bounds memory, and the work that a small message waits behind. */
const largeBodies = new Semaphore(4);

export interface BodyBatch {
  chunks: Uint8Array[];
  isLast: boolean;
}

export type ReadBatch = () => Promise<BodyBatch>;

/** The main thread's side. `maxSize` is at least the size of the body, which is closed once the job has ended. */
export async function sendBodyToJob<Result>(
  body: Chunks,
  maxSize: number,
  runJob: (firstBatch: BodyBatch, readNextBatch: ReadBatch) => Promise<Result>,
): Promise<Result> {
  const release = maxSize > BATCH_BYTES ? await largeBodies.acquire() : undefined;
  const source = iteratorOf(body);
  const readNextBatch: ReadBatch = async () => {
    const batch = await readChunkBatch(source, BATCH_BYTES);
    // The job may go on to wait for DNS, and a slow name server must not hold up other messages.
    if (batch.isLast) release?.();
    return batch;
  };
  try {
    return await runJob(await readNextBatch(), readNextBatch);
  } finally {
    release?.();
    await source.return?.();
  }
}

/** The job's side. */
export async function* receiveBodyInJob(
  firstBatch: BodyBatch,
  readNextBatch: ReadBatch,
): AsyncGenerator<Buffer> {
  for (let batch = firstBatch; ; batch = await readNextBatch()) {
    for (const chunk of batch.chunks) yield asBuffer(chunk);
    if (batch.isLast) return;
  }
}
