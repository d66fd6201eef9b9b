/**
 * A job is a piece of CPU-bound work that thread-pool.ts can run on another thread.
 *
 * Export the job called NAME from a file called NAME.job.ts. The build compiles each such file, with its imports,
 * to a small bundle that a thread loads on first use. A job shares no module state with the main thread.
 *
 * Inputs, results and the arguments of callbacks are copied as by `structuredClone`: a Buffer arrives as a
 * Uint8Array, and an instance loses its class. An error keeps only its message and its `code`.
 */

import type { TransferredResult } from "./rpc.ts";

/** Functions that stay on the main thread, with which a job reads a stream or asks for a lookup. */
export type JobCallbacks = Record<string, (...args: never[]) => Promise<unknown>>;

export interface Job<Input, Result, Callbacks extends JobCallbacks = Record<string, never>> {
  readonly name: string;
  run(input: Input, callbacks: Callbacks): Result | Promise<Result>;
  /** Lists the buffers of a result that move to the main thread without a copy. */
  transferList?(result: Result): ArrayBuffer[];
}

/** What a thread of the pool serves. */
export interface JobRunnerProcedures {
  run(
    jobId: number,
    name: string,
    input: unknown,
    callbackNames: string[],
  ): Promise<TransferredResult<unknown>>;
}

/** What the main thread serves to it. */
export interface JobCallbackProcedures {
  callBack(jobId: number, name: string, args: unknown[]): Promise<unknown>;
}

/** Gives back the methods that a Buffer lost on its way to another thread, without a copy. */
export const asBuffer = (bytes: Uint8Array): Buffer =>
  Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
