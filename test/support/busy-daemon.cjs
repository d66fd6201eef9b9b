// Preloaded into a daemon, this makes its threads look busy, logs what it gives to TLS threads, and can break them.

const { existsSync } = require("node:fs");
const { syncBuiltinESMExports } = require("node:module");
const os = require("node:os");
const threads = require("node:worker_threads");

const log = (msg, members) => process.stderr.write(`${JSON.stringify({ msg, ...members })}\n`);
const isSet = (flag) => existsSync(`${__dirname}/${flag}`);

/** Time passes so fast here that each call ends a sample. */
function pretendLoad() {
  const ms = performance.now() * 1e6;
  return isSet("idle") ? { idle: ms, active: 0, utilization: 0 } : { idle: 0, active: ms, utilization: 1 };
}

class WatchedWorker extends threads.Worker {
  constructor(file, options) {
    super(isSet("cannot-start") ? `${file}.missing` : file, options);
    const { threadId } = this;
    this.performance = { eventLoopUtilization: pretendLoad };
    log("test: thread started", { threadId });
    this.on("exit", () => log("test: thread ended", { threadId }));
  }

  postMessage(commands, transferList) {
    const opens = Array.isArray(commands) ? commands.filter(({ kind }) => kind === "open") : [];
    if (opens.length > 0 && isSet("die")) {
      void this.terminate();
      return;
    }
    for (const _ of opens) log("test: moved", { threadId: this.threadId });
    super.postMessage(commands, transferList);
  }
}

if (threads.isMainThread) {
  performance.eventLoopUtilization = pretendLoad;
  os.availableParallelism = () => Number(process.env.TEST_CORES);
  threads.Worker = WatchedWorker;
  syncBuiltinESMExports();
}
