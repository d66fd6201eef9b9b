/**
 * The main thread's side of one thread of the pool: sends it jobs, and answers their callbacks.
 *
 * The thread keeps the process alive only while it has a job, and ends once it has been idle for a while. If it
 * dies, all of its jobs reject.
 */

import { errorText } from "../errors.ts";
import type { JobCallbackProcedures, JobCallbacks, JobRunnerProcedures } from "./job.ts";
import { RpcPeer } from "./rpc.ts";
import { startThread } from "./thread.ts";
import { rejectAtTimeout } from "./timeout.ts";

const IDLE_TIMEOUT_MS = 5000;

interface RunningJob {
  callbacks: JobCallbacks;
  /** What the callbacks have thrown, so that the caller gets the original if the job passes one on. */
  callbackErrors: unknown[];
}

export class JobThread {
  readonly #worker = startThread("job-runner");
  readonly #exited = new Promise((resolve) => this.#worker.once("exit", resolve));
  readonly #runner: RpcPeer<JobRunnerProcedures>;
  readonly #jobs = new Map<number, RunningJob>();
  readonly #idleTimer = setTimeout(() => this.#onIdleTimer(), IDLE_TIMEOUT_MS).unref();
  #lastJobId = 0;
  #isRetired = false;

  constructor() {
    const procedures: JobCallbackProcedures = { callBack: (...call) => this.#callBack(...call) };
    this.#runner = new RpcPeer(this.#worker, procedures);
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

  /** Rejects with RpcNotSentError if the input could not be copied to the thread. */
  async run(name: string, input: unknown, callbacks: JobCallbacks, timeoutMs: number): Promise<unknown> {
    const jobId = ++this.#lastJobId;
    const callbackErrors: unknown[] = [];
    this.#jobs.set(jobId, { callbacks, callbackErrors });
    this.#worker.ref();
    const onTimeout = (): Error => {
      // Ending its thread is the only way to stop a job.
      this.retire();
      return new Error(`the job ${name} timed out on a worker thread`);
    };
    try {
      const start = (): Promise<unknown> =>
        this.#runner.call("run", jobId, name, input, Object.keys(callbacks));
      return await rejectAtTimeout(timeoutMs, start, onTimeout);
    } catch (error) {
      throw callbackErrors.find((original) => errorText(original) === errorText(error)) ?? error;
    } finally {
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

  async #callBack(jobId: number, name: string, args: unknown[]): Promise<unknown> {
    const job = this.#jobs.get(jobId);
    const callback = job?.callbacks[name];
    if (!job || !callback) throw new Error("the job has ended");
    try {
      // The job's own type has checked the arguments.
      return await callback(...(args as never[]));
    } catch (error) {
      job.callbackErrors.push(error);
      throw error;
    }
  }

  #failJobs(reason: string): void {
    this.#isRetired = true;
    this.#runner.close(new Error(reason));
  }
}
