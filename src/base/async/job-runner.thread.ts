/** The main function of a thread of the pool. It runs the jobs that it is sent. */

import { createRequire } from "node:module";
import { parentPort } from "node:worker_threads";
import type { Job, JobCallbackProcedures, JobCallbacks, JobRunnerProcedures } from "./job.ts";
import { RpcPeer, TransferredResult } from "./rpc.ts";

type AnyJob = Job<unknown, unknown, JobCallbacks>;

if (!parentPort) throw new Error("this file must run as a thread");
const loadBundle = createRequire(import.meta.url);

function loadJob(name: string): AnyJob {
  const exported = loadBundle(`./${name}.job.cjs`) as Record<string, AnyJob | undefined>;
  const job = Object.values(exported).find((candidate) => candidate?.name === name);
  if (!job) throw new Error(`${name}.job.ts exports no job of that name`);
  return job;
}

const procedures: JobRunnerProcedures = {
  async run(jobId, name, input, callbackNames) {
    const callbacks: JobCallbacks = {};
    for (const callback of callbackNames) {
      callbacks[callback] = (...args: unknown[]) => main.call("callBack", jobId, callback, args);
    }
    const job = loadJob(name);
    const result = await job.run(input, callbacks);
    return new TransferredResult(result, job.transferList?.(result) ?? []);
  },
};

const main = new RpcPeer<JobCallbackProcedures>(parentPort, procedures);
