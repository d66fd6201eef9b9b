// Preloaded into a daemon, this makes its threads look busy, logs what it gives to session threads, and can break them.

const fs = require("node:fs");
const { syncBuiltinESMExports } = require("node:module");
const os = require("node:os");
const threads = require("node:worker_threads");

const log = (msg, members) => process.stderr.write(`${JSON.stringify({ msg, ...members })}\n`);
const isSet = (flag) => fs.existsSync(`${__dirname}/${flag}`);

/** Time passes so fast here that each call ends a sample. */
const loadThatIs = (state) => ({ idle: 0, active: 0, [state]: performance.now() * 1e6 });

class WatchedWorker extends threads.Worker {
  constructor(file, options) {
    super(isSet("cannot-start") ? `${file}.missing` : file, options);
    const { threadId } = this;
    this.performance = { eventLoopUtilization: () => loadThatIs("active") };
    log("test: thread started", { threadId });
    this.on("exit", () => log("test: thread ended", { threadId }));
  }

  postMessage(messages, transferList) {
    if (isSet("hang")) return;
    const connections = messages.filter(({ name }) => name === "serve");
    if (connections.length > 0 && isSet("die")) {
      void this.terminate();
      return;
    }
    for (const _ of connections) log("test: moved", { threadId: this.threadId });
    super.postMessage(messages, transferList);
  }
}

if (threads.isMainThread) {
  performance.eventLoopUtilization = () => loadThatIs(isSet("idle") ? "idle" : "active");
  os.availableParallelism = () => Number(process.env.TEST_CORES);
  // The machine has one idle core, or none, or does not say.
  os.cpus = () => {
    if (isSet("full-machine")) log("test: cores sampled");
    if (isSet("spare-core")) return [{ times: { idle: performance.now() } }];
    return isSet("full-machine") ? [{ times: { idle: 1 } }] : [];
  };
  const { statSync } = fs;
  fs.statSync = (path, options) =>
    statSync(String(path).endsWith("/main.cjs") && isSet("upgraded") ? __filename : path, options);
  threads.Worker = WatchedWorker;
  syncBuiltinESMExports();
}
