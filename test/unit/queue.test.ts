// The contract of the Queue interface, on both stores. The first tests concern SQLite only.

import { join } from "node:path";
import Sqlite from "better-sqlite3";
import { beforeEach, describe, expect, onTestFinished, test } from "vitest";
import { hasOnlyValidLines } from "../../src/mail/mime/line-limits.ts";
import { prepareForWire } from "../../src/mail/mime/prepare.ts";
import { LeaseLostError } from "../../src/queue/cluster.ts";
import { NEVER_DUE } from "../../src/queue/queue.ts";
import { openDatabase } from "../../src/queue/sqlite/database.ts";
import { migrateSqliteSchema } from "../../src/queue/sqlite/migrations.ts";
import { iterateSelectedMessages } from "../../src/queue/views.ts";
import { deferred, delivered, FAR, helpersFor, LARGE, reason } from "../support/queue.ts";
import { collect, scratch } from "../support/scratch.ts";
import { storeOf, STORES, WITH_WRITER_THREAD } from "../support/stores.ts";

test("the SQLite file is opened with full syncs, WAL and incremental vacuum", () => {
  const database = openDatabase(join(scratch(), "q"));
  const settings = ["synchronous", "journal_mode", "auto_vacuum"].map((name) =>
    database.pragma(name, { simple: true }),
  );
  database.close();
  expect(settings).toEqual([2, "wal", 2]);
});

test("migrations run once and atomically, and a file in a newer format is rejected", () => {
  const database = new Sqlite(":memory:");
  const steps = ["CREATE TABLE t (a); INSERT INTO t VALUES (1)", "ALTER TABLE t ADD b DEFAULT 2"];
  migrateSqliteSchema(database, steps.slice(0, 1));
  expect(() => migrateSqliteSchema(database, [...steps, "nonsense"])).toThrow("syntax error");
  expect(database.prepare("SELECT * FROM t").all()).toEqual([{ a: 1 }]);
  migrateSqliteSchema(database, steps);
  migrateSqliteSchema(database, steps);
  expect(database.prepare("SELECT * FROM t").all()).toEqual([{ a: 1, b: 2 }]);
  expect(() => migrateSqliteSchema(database, steps.slice(0, 1))).toThrow("written by a newer mmdf");
});

describe.each([...STORES, WITH_WRITER_THREAD])("the queue in %s", (name) => {
  let store;
  beforeEach(async (context) => {
    store = await storeOf(name, context);
  });

  async function open(state = scratch()) {
    const queue = await store.open(state);
    onTestFinished(() => queue.close());
    return { state, ...helpersFor(queue), files: () => store.largeTexts(state) };
  }

  test.for([
    ["a long line", `${"x".repeat(999)}\r\n`],
    ["a bare CR", "a\rb\r\n"],
  ])("large new content with %s is not taken as fit for SMTP", async ([, line]) => {
    const { prepare } = await open();
    const validLines = "\r\n".repeat(100_000);
    const [fit, unfit] = [await prepare(["a"], validLines), await prepare(["a"], validLines + line)];
    expect(await prepareForWire(fit.content, "8BITMIME")).toBe(fit.content);
    expect(await hasOnlyValidLines((await prepareForWire(unfit.content, "8BITMIME")).read())).toBe(true);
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
    await expect(queue.settle(first, [delivered(2)], [])).rejects.toThrow(LeaseLostError);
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
    expect(await queue.lease(FAR, 1, 1)).toMatchObject({ leases: [], nextDueAt: 9e12 });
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
    ).rejects.toThrow(/unique/i);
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
  ] as const)(
    "%s during an attempt that ends in %j leaves the recipient %s",
    async (action, result, state, fate) => {
      const { queue, add, lease } = await open();
      const id = await add();
      const [held] = await lease();
      await queue.applyAction([{ id }], action, { uid: 0 });
      await queue.settle(held, [result], []);
      expect((await queue.views.history(id))?.recipients).toMatchObject([{ state, fate }]);
    },
  );

  test("a request for a DSN check is not lost when an earlier check commits", async () => {
    const { queue, add } = await open();
    const id = await add(["a"], "\r\n", { reviewAt: 0 });
    const [message] = (await queue.dueDsnChecks(5)).messages;
    await queue.applyAction([{ id }], "return", { uid: 0 });
    await queue.commitDsnCheck(message, {
      expired: [],
      reported: [],
      dsns: [],
      warned: false,
      reviewAt: 9e12,
    });
    expect((await queue.dueDsnChecks(5)).messages).toHaveLength(1);
  });

  test("large content is stored separately, and is removed with its message", async () => {
    const { queue, add, lease, files } = await open();
    await add(["a"], "small");
    const id = await add(["a"], LARGE);
    expect(await files()).toEqual([id]);
    const large = (await lease()).find((each) => each.id === id)!;
    expect(await collect(large.content.read())).toBe(LARGE);
    await queue.settle(large, [delivered()], []);
    await expect.poll(files).toEqual([]);
  });

  test("no content is left behind by a broken stream, a failed commit or a crash", async () => {
    const { state, queue, add, files } = await open();
    function* broken() {
      yield Buffer.from(LARGE);
      throw new Error("gone");
    }
    await expect(queue.storeContent("A", broken(), 2)).rejects.toThrow("gone");
    const kept = await add(["a"], LARGE, { submission: "once" });
    await expect(add(["a"], LARGE, { submission: "once" })).rejects.toThrow(/unique/i);
    expect(await files()).toEqual([kept]);
    await store.leaveStrayText(state);
    await queue.close();
    expect(await (await open(state)).files()).toEqual([kept]);
  });

  test("truncated content is an error, not a shorter message", async () => {
    const { state, queue, add } = await open();
    const id = await add(["a"], LARGE);
    await store.cutText(state, id);
    await expect(collect((await queue.loadContent(id))!.read())).rejects.toThrow("damaged");
  });

  test("pruning forgets finished messages only", async () => {
    const { queue, add } = await open();
    const [finished, waiting] = [await add(), await add()];
    await queue.applyAction([{ id: finished }], "delete", { uid: 0 });
    await queue.prune(Date.now() - 60_000);
    expect(await queue.views.history(finished)).toBeDefined();
    await queue.prune(Date.now() + 60_000);
    expect([await queue.views.history(finished), (await queue.views.history(waiting))?.id]).toEqual([
      undefined,
      waiting,
    ]);
  });

  test("a lease has one sender, and the longest due comes first", async () => {
    const { queue, add, lease } = await open();
    const later = await add([
      { address: "a", dueAt: 2 },
      { address: "b", sender: "owner", dueAt: 2 },
      { address: "c", dueAt: 2 },
    ]);
    const sooner = await add([{ address: "d", dueAt: 1 }]);
    expect((await queue.lease(FAR, 5, 5, new Set(["other"]))).leases).toEqual([]);
    expect((await queue.lease(FAR, 1, 5)).leases).toMatchObject([{ id: sooner }]);
    const [first] = await lease();
    expect(first).toMatchObject({ id: later, sender: "s", recipients: [{ address: "a" }, { address: "c" }] });
    await queue.settle(first, [delivered(0), delivered(2)], []);
    expect(await lease()).toMatchObject([{ sender: "owner", recipients: [{ address: "b" }] }]);
  });

  test("any bytes survive in content and in a checkpoint, and none breaks an envelope", async () => {
    const { queue, add, lease } = await open();
    const bytes = String.fromCharCode(...Array.from({ length: 256 }, (_, code) => code));
    const odd = "\0 \ud800 \\u0000 ' \" {,} ?";
    const checkpoint = bytes;
    const origin = { kind: "smtp", helo: odd };
    for (const text of [bytes, bytes.repeat(2000)]) {
      const id = await add([`${"x".repeat(5000)}${odd}`], text, { subject: odd, messageId: odd, origin });
      const [held] = await lease();
      expect(await collect(held.content.read())).toBe(text);
      await queue.settle(held, [{ ...deferred(9e12), reason: { ...reason, text: odd }, checkpoint }], []);
      expect((await queue.views.message(id))?.recipients).toMatchObject([{ checkpoint }]);
    }
    expect((await queue.views.select({ state: "deferred" }, "")).found).toHaveLength(2);
    await queue.views.select({ subject: odd, reason: odd, uid: 0, ids: [odd] }, "");
  });

  test("of two concurrent DSN checks, only one sends its delay warning", async () => {
    const { queue, prepare, add } = await open();
    await add(["a"], "\r\n", { reviewAt: 0 });
    const [message] = (await queue.dueDsnChecks(5)).messages;
    const warn = async () => {
      const dsns = [{ message: await prepare(["s"]), about: "delay" as const }];
      return queue.commitDsnCheck(message, {
        expired: [],
        reported: [],
        dsns,
        warned: true,
        reviewAt: 9e12,
      });
    };
    expect([await warn(), await warn(), (await queue.views.stats()).messages]).toEqual([true, false, 2]);
  });

  test("the counts of waiting recipients follow every kind of change", async () => {
    const { queue, prepare, add, lease } = await open();
    const waiting = async () => (await queue.views.stats()).channels.map((each) => each.waiting);
    const id = await add(["a", "b", "c", "d", "e"]);
    expect(await waiting()).toEqual([5]);
    await queue.settle((await lease(1))[0], [delivered()], []);
    expect(await waiting()).toEqual([4]);
    await queue.applyAction([{ id, positions: [1, 2] }], "hold", { uid: 0 });
    expect(await waiting()).toEqual([2]);
    await queue.applyAction([{ id, positions: [1] }], "release", { uid: 0 });
    expect(await waiting()).toEqual([3]);
    const expiry = { expired: [{ position: 3, reason }], reported: [], dsns: [], warned: false };
    await queue.commitDsnCheck((await queue.views.message(id))!, { ...expiry, reviewAt: undefined });
    expect(await waiting()).toEqual([2]);
    await queue.replace(id, [4], await prepare([{ address: "e", channel: "uucp" }]), { uid: 0 });
    expect(await waiting()).toEqual([1, 1]);
  });

  test("a domain is found in an address or a destination, in any state and case", async () => {
    const { queue, add } = await open();
    const ids = [
      await add([{ address: '"a@b"@Elm.test', nextHop: "relay.test" }]),
      await add([{ address: "ann", submitted: "ann@elm.test", nextHop: "", account: "ann" }]),
      await add([{ address: "b@ash.test", nextHop: "ELM.test", channel: "other" }]),
      await add([{ address: "c@ash.test", nextHop: "elm.test" }], "\r\n", { hold: "why not" }),
      await add([{ address: "d@ash.test", nextHop: "elm.test", refusal: reason }]),
      await add([{ address: "e", nextHop: "", account: "Elm.Test" }]),
    ];
    await add(["f@sub.elm.test", "elm.test@ash.test"]);
    expect((await queue.views.select({ domain: "elm.TEST" }, "")).found.map(({ id }) => id)).toEqual(
      ids.sort(),
    );
  });

  test("messages with many recipients are read a few to a page, and can be changed together", async () => {
    const { queue, add } = await open();
    const members = Array.from({ length: 2600 }, (_, index) => `m${index}`);
    const ids = [await add(members), await add(members), await add(members)].sort();
    const pages: string[][] = [];
    for await (const page of iterateSelectedMessages(queue.views, {})) pages.push(page.map(({ id }) => id));
    expect(pages).toEqual(ids.map((id) => [id]));

    const targets = [
      { id: ids[0], positions: [7] },
      { id: "0".repeat(14) },
      { id: ids[2], positions: [8, 9] },
    ];
    expect(await queue.applyAction(targets, "hold", { uid: 0 })).toEqual([true, false, true]);
    const { found } = await queue.views.select({ storedAs: ["held"] }, "");
    expect(found).toEqual(
      [targets[0], targets[2]].map((each) => ({ ...each, arrivedAt: expect.any(Number) })),
    );
  });

  test("a message with many recipients is leased in batches, each recipient once, without blocking other mail", async () => {
    const { queue, add, lease } = await open();
    const members = Array.from({ length: 450 }, (_, index) => `m${index}`);
    await add(members);
    await add(["other"]);
    const served: string[] = [];
    for (let leases = await lease(); leases.length > 0; leases = await lease()) {
      expect(leases).toHaveLength(served.length === 0 ? 2 : 1);
      for (const each of leases) {
        served.push(...each.recipients.map(({ address }) => address));
        await queue.settle(
          each,
          each.recipients.map(({ position }) => delivered(position)),
          [],
        );
      }
    }
    expect(served.sort()).toEqual([...members, "other"].sort());
  });

  test("a recipient that is held before its first lease is left out of it", async () => {
    const { queue, add, lease } = await open();
    await queue.applyAction([{ id: await add(["a", "b"]), positions: [0] }], "hold", { uid: 0 });
    expect(await lease()).toMatchObject([{ recipients: [{ address: "b", position: 1 }] }]);
  });

  test("the views select, count and find messages by each kind of filter", async () => {
    const { queue, add, lease } = await open();
    const { views } = queue;
    const active = await add(["a@far.test"], "1234567890", {
      subject: "GR\u00dcSSE 100%",
      messageId: "One@Far",
    });
    await lease();
    const stuck = await add(["b@far.test", "c@elm.test"], "\r\n", {
      sender: "",
      arrivedAt: Date.now() - 360_000,
    });
    await queue.settle((await lease())[0], [deferred(9e12), delivered(1)], []);
    const held = await add(["d@far.test"], "\r\n", { hold: "suspect", origin: { kind: "local", uid: 7 } });
    const paused = await add([{ address: "e@ash.test", channel: "Slow", nextHop: "ash.test" }]);
    const asked = await add([{ address: "f@yew.test", nextHop: "yew.test", dueAt: NEVER_DUE }]);
    await queue.pause({ channel: "Slow", destination: "*", actor: { uid: 0 } });
    await queue.markDead(FAR, { until: 9e12, reason });

    const expected = [
      [{ state: "active" }, [active]],
      [{ state: "deferred" }, [stuck, asked]],
      [{ state: "hold" }, [held]],
      [{ state: "paused" }, [paused]],
      [{ state: "incoming" }, [paused]],
      [{ uid: 7 }, [held]],
      [{ ids: [held, "none"] }, [held]],
      [{ channel: "slow" }, [paused]],
      [{ sender: "<>" }, [stuck]],
      [{ recipient: "B" }, [stuck]],
      [{ recipient: "c@elm.test" }, []],
      [{ domain: "ASH.test" }, [paused]],
      [{ subject: "gr\u00fcsse" }, [active]],
      [{ subject: "0%" }, [active]],
      [{ subject: "_" }, []],
      [{ reason: "flush" }, [asked]],
      [{ largerThan: 5 }, [active]],
      [{ arrivedBefore: Date.now() - 300_000.5 }, [stuck]],
      [{ node: "elm" }, []],
    ] as const;
    for (const [selector, ids] of expected) {
      const { found } = await views.select(selector as object, "");
      expect(found.map(({ id }) => id).sort(), JSON.stringify(selector)).toEqual([...ids].sort());
    }
    expect(await views.matchingPositions(stuck, { domain: "elm.test" })).toEqual([1]);
    expect([...(await views.count({ sender: "<>" }, "reason", "")).found]).toMatchObject([
      { key: "4.0.0 because", age: 1, messages: 1, recipients: 1, bytes: 2 },
    ]);
    expect(await views.find({ names: ["one@far"] }, 5)).toEqual([active]);
    expect(await views.find({ prefix: held, names: [], uid: 8 }, 5)).toEqual([]);
    expect(await views.activity()).toMatchObject([{ channel: "smtp", deliveredAt: expect.any(Number) }]);
    expect(await views.stats()).toMatchObject({
      messages: 5,
      oldest: (await views.message(stuck))?.arrivedAt,
      channels: [
        { channel: "Slow", waiting: 1, held: 0 },
        { channel: "smtp", waiting: 3, held: 1 },
      ],
      dead: [{ ...FAR, waiting: 2, until: 9e12, reason }],
      pauses: [{ channel: "Slow", destination: "*", actor: { uid: 0 } }],
    });
  });
});
