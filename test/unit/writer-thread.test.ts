// What is particular to SQLite's writer thread. queue.test.ts and model.test.ts run with it too.

import { existsSync, readdirSync, renameSync } from "node:fs";
import { join } from "node:path";
import Sqlite from "better-sqlite3";
import { expect, onTestFinished, test, vi } from "vitest";
import { JobThread } from "../../src/base/async/job-thread.ts";
import { currentProblems } from "../../src/base/health.ts";
import { sqliteCommitJob } from "../../src/queue/sqlite/sqlite-commit.job.ts";
import { databasePath, SqliteQueue } from "../../src/queue/sqlite/sqlite-queue.ts";
import { StateNamespace } from "../../src/queue/state.ts";
import { delivered, FAR, helpersFor, LARGE, reason, toArray } from "../support/queue.ts";
import { scratch } from "../support/scratch.ts";
import { openWithWriterThread } from "../support/stores.ts";

const realRun = Object.getOwnPropertyDescriptor(JobThread.prototype, "run")!.value;

async function open() {
  const state = scratch();
  const queue = await openWithWriterThread(state);
  const run = vi.spyOn(JobThread.prototype, "run");
  onTestFinished(async () => {
    run.mockRestore();
    await queue.close();
  });
  return { state, run, ...helpersFor(queue), files: () => readdirSync(join(state, "queue/texts")) };
}

test("watchers hear of the thread's commits, with the very messages that were added", async () => {
  const { queue, run, prepare, lease, files } = await open();
  const watcher = { added: vi.fn(), due: vi.fn(), changed: vi.fn() };
  queue.watch(watcher);
  const [message, report, forward] = [await prepare(["a"], LARGE), await prepare(), await prepare()];
  await queue.add(Object.assign(message, { reports: [report] }));
  const leased = (await lease()).find(({ id }) => id === message.id)!;
  await queue.settle(leased, [delivered()], [forward]);

  expect(run).toHaveBeenCalledTimes(2);
  for (const [index, added] of [message, report, forward].entries()) {
    expect(watcher.added.mock.calls[index][0]).toBe(added);
  }
  expect(watcher.due.mock.calls.map(([destination]) => destination)).toEqual([FAR, FAR, FAR]);
  expect(watcher.changed).toHaveBeenCalledWith(message.id, expect.objectContaining({ kind: "attempt" }));
  await expect.poll(files).toEqual([]);
});

test("the main thread commits what cannot be copied, and finds the error of a bad write", async () => {
  const { queue, add, prepare } = await open();
  const counts = new StateNamespace<number>("counts");
  await add(["a"], "\r\n", { stateUpdates: [counts.toUpdate("a", () => ({ value: 1 }))] });
  expect(await counts.get(queue.state, "a")).toBe(1);
  const id = await add(["a"], "\r\n", { extra: () => {} });

  const [repeated, good] = [await prepare(["a"], "\r\n", { id }), await prepare()];
  expect(await Promise.allSettled([queue.add(repeated), queue.add(good)])).toMatchObject([
    { reason: { code: "SQLITE_CONSTRAINT_PRIMARYKEY" } },
    { status: "fulfilled" },
  ]);
  expect(await queue.destinations()).toMatchObject([{ waiting: 3 }]);
});

test("input that is too deep to copy fails alone, and is not taken for a lost commit", async () => {
  const { queue, add, prepare } = await open();
  let steps: unknown[] = [];
  for (let depth = 0; depth < 100_000; depth++) steps = [steps];
  const [deep, good] = [await prepare(["a"], "\r\n", { steps }), await prepare()];
  expect(await Promise.allSettled([queue.add(deep), queue.add(good)])).toMatchObject([
    { reason: { name: "RangeError" } },
    { status: "fulfilled" },
  ]);
  await add();
});

test.for(["before", "after"])(
  "mail that was first leased %s its arrival resolved can be leased at its fallback early too",
  async (firstLease) => {
    const { queue, run, add, lease } = await open();
    const destination = { channel: "backup", name: "far.test" };
    const routeChange = { route: { channel: "backup", nextHop: "far.test" }, destination, node: undefined };
    const runBeforeNextCommitResolves = (action) =>
      run.mockImplementationOnce(async function (this: JobThread, ...args) {
        const result = await realRun.apply(this, args);
        await action();
        return result;
      });
    let settled: Promise<void> | undefined;
    let atFallback;
    async function fallBack() {
      const [leased] = await lease();
      runBeforeNextCommitResolves(async () => (atFallback = await queue.lease(destination, 1, 1)));
      settled = queue.settle(
        leased,
        [{ position: 0, kind: "deferred", reason, retryAt: 0, routeChange }],
        [],
      );
    }

    if (firstLease === "before") runBeforeNextCommitResolves(fallBack);
    await add();
    if (firstLease === "after") await fallBack();
    await settled;
    expect(atFallback.leases).toMatchObject([{ recipients: [{ address: "a", channel: "backup" }] }]);
  },
);

test("after the thread has died in a commit, nothing is written or removed until a restart", async () => {
  const { state, queue, run, add, prepare, lease, files } = await open();
  await add();
  const [leased] = await lease();
  const forward = await prepare(["b"], LARGE);
  run.mockImplementationOnce(async function (this: JobThread, ...args) {
    await realRun.apply(this, args);
    throw new Error("a worker thread failed");
  });
  const diskFault = { code: "SQLITE_IOERR_FSYNC", message: expect.stringContaining("restart mmdf") };
  await expect(queue.settle(leased, [delivered()], [forward])).rejects.toMatchObject(diskFault);
  await expect(add()).rejects.toMatchObject(diskFault);
  await queue.close();

  const restarted = helpersFor(await SqliteQueue.open(state));
  onTestFinished(() => restarted.queue.close());
  expect(await restarted.lease()).toMatchObject([{ id: forward.id }]);
  expect(files()).toEqual([forward.id]);
});

test("a backup finishes while mail keeps arriving", async () => {
  const { queue, add } = await open();
  // This is far more than SQLite copies in one step.
  await Promise.all(Array.from({ length: 100 }, () => add(["a"], "x".repeat(60_000))));
  let isDone = false;
  const sending = (async () => {
    for (let count = 0; count < 2000; count++) {
      await add();
      if (isDone) return "finished";
    }
    return "never finished";
  })();
  await toArray(queue.snapshot());
  isDone = true;
  expect(await sending).toBe("finished");
});

test("closing ends the thread first, so that the WAL is moved into the database", async () => {
  const { state, queue, prepare } = await open();
  const message = await prepare();
  await Promise.all([queue.add(message), queue.close()]);
  expect(existsSync(`${databasePath(state)}-wal`)).toBe(false);
  const restarted = await SqliteQueue.open(state);
  onTestFinished(() => restarted.close());
  expect(await restarted.views.message(message.id)).toBeDefined();
});

test("a thread that cannot start is a health problem until it has started", async () => {
  vi.useFakeTimers({ toFake: ["performance"] });
  const queue = await SqliteQueue.open(scratch(), { writerThread: "always" });
  const run = vi.spyOn(JobThread.prototype, "run").mockRejectedValueOnce(new Error("no more threads"));
  onTestFinished(async () => {
    vi.useRealTimers();
    run.mockRestore();
    await queue.close();
  });
  const { add } = helpersFor(queue);
  await add();
  expect(currentProblems()).toMatchObject([
    { kind: "queue", text: expect.stringMatching(/writer thread cannot start.*no more threads/) },
  ]);

  vi.advanceTimersByTime(10_000);
  await add();
  await expect.poll(currentProblems).toEqual([]);
});

test("no thread is started while a file of the database is missing", async () => {
  const state = scratch();
  const queue = await SqliteQueue.open(state, { writerThread: "always" });
  const run = vi.spyOn(JobThread.prototype, "run");
  onTestFinished(() => run.mockRestore());
  const { content: _, ...rejected } = await helpersFor(queue).prepare([{ address: "a", refusal: reason }]);
  renameSync(`${databasePath(state)}-wal`, join(state, "moved"));
  await queue.recordRejection(rejected);
  expect(run).not.toHaveBeenCalled();
  await queue.close();
});

test("after an upgrade in place, the new job does not write to the running daemon's older queue", async () => {
  const state = scratch();
  const queue = await SqliteQueue.open(state);
  onTestFinished(() => queue.close());
  const database = new Sqlite(databasePath(state));
  database.pragma(`user_version = ${Number(database.pragma("user_version", { simple: true })) - 1}`);
  database.close();
  const request = { kind: "open", path: databasePath(state), checkpointPages: 1000 } as const;
  expect(() => sqliteCommitJob.run(request, {})).toThrow("another version of mmdf");
});
