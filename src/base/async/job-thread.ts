/**
 * The main thread's side of one thread of the pool: sends it jobs, and answers their callbacks.
 *
 * The thread keeps the process alive only while it has a job, and ends once it has been idle for a while. If it
 * dies, all of its jobs reject.
 */

import { errorText } from "../errors.ts";
import {
  failedSettlement,
  type JobCallbacks,
  JobNotSentError,
  type MessageFromThread,
  type MessageToThread,
  type Settlement,
  unwrapSettlement,
} from "./job.ts";
import { startThread } from "./thread.ts";
import { IoTimeout } from "./timeout.ts";

const IDLE_TIMEOUT_MS = 5000;

interface RunningJob {
  callbacks: JobCallbacks;
  settle(settlement: Settlement): void;
  /** What the callbacks have thrown, so that the caller gets the original if the job passes one on. */
  callbackErrors: unknown[];
}

export class JobThread {
  readonly #worker = startThread("job-runner");
  readonly #exited = new Promise((resolve) => this.#worker.once("exit", resolve));
  readonly #jobs = new Map<number, RunningJob>();
  readonly #idleTimer = setTimeout(() => this.#onIdleTimer(), IDLE_TIMEOUT_MS).unref();
  #lastJobId = 0;
  #isRetired = false;

  constructor() {
    this.#worker.on("message", (message: MessageFromThread) => {
      if (message.kind === "done") this.#jobs.get(message.jobId)?.settle(message.settlement);
      else void this.#answerCall(message);
    });
    this.#worker.on("error", (error) => this.#failJobs(`a worker thread failed: ${errorText(error)}`));
    this.#worker.on("exit", () => this.#failJobs("a worker thread stopped before its job was done"));
  }

  get jobCount(): number {
    return this.#jobs.size;
  }

  /** A retired thread must be given no more jobs. */
  get isRetired(): boolean {
    return this.#isRetired;
  }

  async run(name: string, input: unknown, callbacks: JobCallbacks, timeoutMs: number): Promise<unknown> {
    const jobId = ++this.#lastJobId;
    const callbackErrors: unknown[] = [];
    let timeout: IoTimeout | undefined;
    try {
      const settlement = await new Promise<Settlement>((settle, reject) => {
        this.#jobs.set(jobId, { callbacks, settle, callbackErrors });
        this.#worker.ref();
        timeout = new IoTimeout(timeoutMs, () => {
          // Ending its thread is the only way to stop a job.
          this.retire();
          reject(new Error(`the job ${name} timed out on a worker thread`));
        });
        try {
          this.#send({ kind: "run", jobId, name, input, callbackNames: Object.keys(callbacks) });
        } catch (error) {
          reject(new JobNotSentError(errorText(error)));
        }
      });
      for (const error of callbackErrors) {
        if ("error" in settlement && settlement.error.message === errorText(error)) throw error;
      }
      return unwrapSettlement(settlement);
    } finally {
      timeout?.cancel();
      this.#jobs.delete(jobId);
      if (this.#jobs.size === 0) this.#becomeIdle();
    }
  }

  /** Ends the thread as soon as its present jobs are done. */
  retire(): void {
    this.#isRetired = true;
    if (this.#jobs.size === 0) this.#becomeIdle();
  }

  /** Like `retire`, but resolves when the thread has ended. */
  async stop(): Promise<void> {
    this.retire();
    await this.#exited;
  }

  #becomeIdle(): void {
    this.#worker.unref();
    if (this.#isRetired) {
      clearTimeout(this.#idleTimer);
      void this.#worker.terminate();
    } else {
      this.#idleTimer.refresh();
    }
  }

  #onIdleTimer(): void {
    if (this.#jobs.size === 0) this.retire();
  }

  async #answerCall({ jobId, callId, name, args }: MessageFromThread & { kind: "call" }): Promise<void> {
    const job = this.#jobs.get(jobId);
    try {
      const callback = job?.callbacks[name];
      if (!callback) throw new Error("the job has ended");
      // The job's own type has checked the arguments.
      const value = await callback(...(args as never[]));
      this.#send({ kind: "return", callId, settlement: { value } });
    } catch (error) {
      job?.callbackErrors.push(error);
      this.#send({ kind: "return", callId, settlement: failedSettlement(error) });
    }
  }

  #send(message: MessageToThread): void {
    this.#worker.postMessage(message, []);
  }

  #failJobs(reason: string): void {
    this.#isRetired = true;
    for (const job of this.#jobs.values()) job.settle(failedSettlement(new Error(reason)));
  }
}
