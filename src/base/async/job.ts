/**
 * A job is a piece of CPU-bound work that thread-pool.ts can run on another thread.
 *
 * Export the job called NAME from a file called NAME.job.ts. The build compiles each such file, with its imports,
 * to a small bundle that a thread loads on first use. A job shares no module state with the main thread.
 *
 * Inputs, results and the arguments of callbacks are copied as by `structuredClone`: a Buffer arrives as a
 * Uint8Array, and an instance loses its class. An error keeps only its message and its `code`.
 */

import { errorCode, errorText } from "../errors.ts";

/** Functions that stay on the main thread, with which a job reads a stream or asks for a lookup. */
export type JobCallbacks = Record<string, (...args: never[]) => Promise<unknown>>;

export interface Job<Input, Result, Callbacks extends JobCallbacks = Record<string, never>> {
  readonly name: string;
  run(input: Input, callbacks: Callbacks): Result | Promise<Result>;
  /** Lists the buffers of a result that move to the main thread without a copy. */
  transferList?(result: Result): ArrayBuffer[];
}

/** The input could not be copied to the thread, so the job has not run. */
export class JobNotSentError extends Error {}

/** How a job or a callback ended. */
export type Settlement = { value: unknown } | { error: { message: string; code: string | undefined } };

export type MessageToThread =
  | { kind: "run"; jobId: number; name: string; input: unknown; callbackNames: string[] }
  | { kind: "return"; callId: number; settlement: Settlement };

export type MessageFromThread =
  | { kind: "done"; jobId: number; settlement: Settlement }
  | { kind: "call"; jobId: number; callId: number; name: string; args: unknown[] };

export const failedSettlement = (error: unknown): Settlement => ({
  error: { message: errorText(error), code: errorCode(error) },
});

/** Returns the value, or throws a copy of the error. */
export function unwrapSettlement(settlement: Settlement): unknown {
  if ("value" in settlement) return settlement.value;
  const { message, code } = settlement.error;
  throw Object.assign(new Error(message), { code });
}

/** Gives back the methods that a Buffer lost on its way to another thread, without a copy. */
export const asBuffer = (bytes: Uint8Array): Buffer =>
  Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
