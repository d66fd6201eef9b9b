import { readdirSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import Sqlite from "better-sqlite3";
import { expect, onTestFinished, test } from "vitest";
import { newId } from "../../src/queue/id.ts";
import type { NewMessage } from "../../src/queue/queue.ts";
import { GroupCommit, openDatabase } from "../../src/queue/sqlite/database.ts";
import { migrate } from "../../src/queue/sqlite/migrations.ts";
import { SqliteQueue } from "../../src/queue/sqlite/sqlite-queue.ts";
import { collect, scratch } from "../support/scratch.ts";

const FAR = { channel: "smtp", name: "far.test" };
const reason = { status: "4.0.0", text: "because" };
const delivered = (position = 0) => ({ position, kind: "delivered", reason, report: false }) as const;
const deferred = (retryAt, position = 0) => ({ position, kind: "deferred", reason, retryAt }) as const;
const LARGE = "x".repeat(200_000);

async function open(state = scratch()) {
  const queue = await SqliteQueue.open(state);
  onTestFinished(() => queue.close());
  async function prepare(addresses = ["a"], text = "\r\n", extra = {}): Promise<NewMessage> {
    const id = newId();
    const recipients = addresses.map((address) => ({
      channel: "smtp",
      nextHop: "far.test",
      address,
      submitted: address,
    }));
    const stored = await queue.storeText(id, [Buffer.from(text)], 2);
    const origin = { kind: "local", uid: 0 } as const;
    return {
      id,
      arrivedAt: Date.now(),
      sender: "s",
      origin,
      options: {},
      text: stored,
      recipients,
      steps: [],
      reviewAt: 9e12,
      ...extra,
    };
  }
  async function add(...args: Parameters<typeof prepare>) {
    const message = await prepare(...args);
    await queue.add(message);
    return message.id;
  }
  const lease = async (recipients = 100) => (await queue.lease(FAR, 10, recipients)).leases;
  const files = () => readdirSync(join(state, "queue/texts"));
  return { state, queue, prepare, add, lease, files };
}

test("the file is opened for full syncs and incremental vacuum", () => {
  const database = openDatabase(join(scratch(), "q"));
  const settings = ["synchronous", "journal_mode", "auto_vacuum"].map((name) =>
    database.pragma(name, { simple: true }),
  );
  database.close();
  expect(settings).toEqual([2, "wal", 2]);
});

test("migrations run once, all or nothing, and a newer file is refused", () => {
  const database = new Sqlite(":memory:");
  const steps = ["CREATE TABLE t (a); INSERT INTO t VALUES (1)", "ALTER TABLE t ADD b DEFAULT 2"];
  migrate(database, steps.slice(0, 1));
  expect(() => migrate(database, [...steps, "nonsense"])).toThrow("syntax error");
  expect(database.prepare("SELECT * FROM t").all()).toEqual([{ a: 1 }]);
  migrate(database, steps);
  migrate(database, steps);
  expect(database.prepare("SELECT * FROM t").all()).toEqual([{ a: 1, b: 2 }]);
  expect(() => migrate(database, steps.slice(0, 1))).toThrow("written by a newer mmdf");
});

test("writes of one moment share a commit, and a bad one fails alone", async () => {
  const statements: unknown[] = [];
  const database = new Sqlite(":memory:", { verbose: (sql) => statements.push(sql) });
  database.exec("CREATE TABLE t (a UNIQUE)");
  const commits = new GroupCommit(database);
  const insert = (value) => commits.write(() => database.prepare("INSERT INTO t VALUES (?)").run(value));
  await Promise.all([1, 2, 3].map(insert));
  expect(statements.filter((sql) => sql === "COMMIT")).toHaveLength(1);
  const results = await Promise.allSettled([4, 1, 5].map(insert));
  expect(results.map(({ status }) => status)).toEqual(["fulfilled", "rejected", "fulfilled"]);
  expect(database.prepare("SELECT a FROM t").pluck().all()).toEqual([1, 2, 3, 4, 5]);
});

test("a lease is exclusive, fenced, and void after a restart", async () => {
  const { state, queue, add, lease } = await open();
  await add(["a", "b", "c"]);
  const [first] = await lease(2);
  expect(first.recipients.map(({ address }) => address)).toEqual(["a", "b"]);
  expect(await lease()).toEqual([]);
  await queue.settle(first, [delivered(0), deferred(9e12, 1)], []);
  const [second] = await lease();
  expect(second.recipients.map(({ address }) => address)).toEqual(["c"]);
  await expect(queue.settle(first, [delivered(2)], [])).rejects.toThrow("void");
  await queue.saveCheckpoint(second, 2, "half");
  await queue.close();

  const restarted = await open(state);
  const next = await restarted.queue.lease(FAR, 10, 100);
  expect(next.leases).toMatchObject([{ recipients: [{ address: "c", checkpoint: "half" }] }]);
});

test("a deferred recipient waits until it is due, or flushed", async () => {
  const { queue, add, lease } = await open();
  await add(["a@far.test"]);
  await queue.settle((await lease())[0], [deferred(9e12)], []);
  await queue.markDead(FAR, { until: 9e12, reason });
  expect(await queue.lease(FAR, 1, 1)).toEqual({ leases: [], nextDueAt: 9e12 });
  expect([await queue.flush({ domain: "ar.test" }), await queue.flush({ domain: "FAR.test" })]).toEqual([
    0, 1,
  ]);
  expect(await queue.destinations()).toMatchObject([{ ...FAR, deadUntil: undefined }]);
  expect(await lease()).toHaveLength(1);
});

test("a follow-on is committed with its parent's outcome, or neither is", async () => {
  const { queue, prepare, add, lease } = await open();
  const parent = await add();
  const [held] = await lease();
  await expect(
    queue.settle(held, [delivered()], [await prepare(["x"], "\r\n", { id: parent })]),
  ).rejects.toThrow("UNIQUE");
  expect(await queue.views.history(parent)).toMatchObject({ finishedAt: undefined, events: [] });
  const child = await prepare(["x"]);
  await queue.settle(held, [delivered()], [child]);
  expect((await queue.views.select({}, "")).found.map(({ id }) => id)).toEqual([child.id]);
});

test.each([
  ["hold", deferred(0), "held", undefined],
  ["hold", delivered(), "done", "delivered"],
  ["delete", deferred(0), "done", "deleted"],
  ["return", deferred(0), "reporting", "returned"],
  ["return", delivered(), "done", "delivered"],
] as const)("%s during an attempt that ends in %j", async (action, result, state, fate) => {
  const { queue, add, lease } = await open();
  const id = await add();
  const [held] = await lease();
  await queue.act(id, action, { uid: 0 });
  await queue.settle(held, [result], []);
  expect((await queue.views.history(id))?.recipients).toMatchObject([{ state, fate }]);
});

test("a call for review is not lost to a review that began before it", async () => {
  const { queue, add } = await open();
  const id = await add(["a"], "\r\n", { reviewAt: 0 });
  const [message] = (await queue.dueReviews(5)).messages;
  await queue.act(id, "return", { uid: 0 });
  await queue.conclude(message, { expired: [], reported: [], notices: [], warned: false, reviewAt: 9e12 });
  expect((await queue.dueReviews(5)).messages).toHaveLength(1);
});

test("a large text lives in a file, which goes when the message does", async () => {
  const { queue, add, lease, files } = await open();
  await add(["a"], "small");
  const id = await add(["a"], LARGE);
  expect(files()).toEqual([id]);
  const large = (await lease()).find((each) => each.id === id)!;
  expect(await collect(large.text.read())).toBe(LARGE);
  await queue.settle(large, [delivered()], []);
  await expect.poll(files).toEqual([]);
});

test("no file is left by a broken stream, a failed commit or a crash", async () => {
  const { state, queue, add, files } = await open();
  function* broken() {
    yield Buffer.from(LARGE);
    throw new Error("gone");
  }
  await expect(queue.storeText("A", broken(), 2)).rejects.toThrow("gone");
  const kept = await add(["a"], LARGE, { submission: "once" });
  await expect(add(["a"], LARGE, { submission: "once" })).rejects.toThrow("UNIQUE");
  expect(files()).toEqual([kept]);
  writeFileSync(join(state, "queue/texts/STRAY"), "");
  await queue.close();
  expect((await open(state)).files()).toEqual([kept]);
});

test("a damaged text is an error, not a shorter message", async () => {
  const { state, queue, add } = await open();
  const id = await add(["a"], LARGE);
  truncateSync(join(state, "queue/texts", id), 100);
  await expect(collect((await queue.text(id))!.read())).rejects.toThrow("damaged");
});

test("pruning forgets finished messages only", async () => {
  const { queue, add } = await open();
  const [finished, waiting] = [await add(), await add()];
  await queue.act(finished, "delete", { uid: 0 });
  await queue.prune(Date.now() - 60_000);
  expect(await queue.views.history(finished)).toBeDefined();
  await queue.prune(Date.now() + 60_000);
  expect([await queue.views.history(finished), (await queue.views.history(waiting))?.id]).toEqual([
    undefined,
    waiting,
  ]);
});
