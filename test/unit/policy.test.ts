// The policy chain as submit runs it, on a real queue, for every kind of submission.

import { join } from "node:path";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { createLookups, loadConfigOrThrow } from "../../src/admin/configure.ts";
import { PolicyChain } from "../../src/policy/chain.ts";
import { POLICY_BY_KIND } from "../../src/policy/kinds.ts";
import { PolicyRejectionError } from "../../src/policy/verdict.ts";
import { SqliteQueue } from "../../src/queue/sqlite/sqlite-queue.ts";
import { MessageDiscardedError } from "../../src/submit/apply-policy.ts";
import { createCommit } from "../../src/submit/commit.ts";
import { Submitter } from "../../src/submit/submit.ts";
import { startDns } from "../support/dns.ts";
import { MockMilter, packet } from "../support/milter.ts";
import { collect, scratch } from "../support/scratch.ts";

const SMTP_ORIGIN = {
  kind: "smtp",
  client: "192.0.2.7",
  helo: "elm.test",
  protocol: "ESMTP",
  trusted: false,
};

/** What each kind of submission has, besides its envelope and content. */
const KINDS = {
  smtp: { origin: SMTP_ORIGIN },
  reinjected: { origin: SMTP_ORIGIN },
  local: { origin: { kind: "local", uid: 1000 } },
  relayed: { origin: { kind: "local", uid: 1000, relayed: true } },
  classic: { origin: { kind: "local", uid: 1000 } },
  bounce: { origin: { kind: "notice", parent: "1", to: "sender" } },
  "double-bounce": { origin: { kind: "notice", parent: "1", to: "postmaster" } },
  forwarded: { origin: { kind: "forward", parent: "1" } },
  rerouted: { origin: { kind: "forward", parent: "1" }, warned: false },
  imported: { origin: { kind: "local", uid: 0, relayed: true }, warned: false },
};

/** The milter command that is sent at each stage. */
const STAGES = { connect: "C", helo: "H", sender: "M", recipient: "R", message: "E" };

const LARGE_MESSAGE = `Subject: large\r\n\r\n${"a line\r\n".repeat(20_000)}`;

async function openSubmitter(settings) {
  const dns = await startDns();
  const site = {
    hostname: "oak.test",
    state: "state",
    accounts: ["ann", "bob", "vault"],
    dns: { servers: dns.address },
  };
  const yaml = Object.entries({ ...site, ...settings }).map(
    ([key, value]) => `${key}: ${JSON.stringify(value)}\n`,
  );
  const file = join(scratch({ "mmdf.yaml": yaml.join("") }), "mmdf.yaml");
  const config = loadConfigOrThrow(file);
  const queue = await SqliteQueue.open(config.state);
  onTestFinished(() => queue.close());
  const log = { basic: vi.fn(), info: vi.fn(), notice: vi.fn(), warn: vi.fn(), error: vi.fn() };
  const recordRejection = vi.fn();
  const context = { config, ...createLookups(config), queue, log, authorizationLog: log, recordRejection };
  const submitter = new Submitter(context, createCommit(context));

  /** Runs the stages that an SMTP session would, and throws a rejection as submit does. */
  async function runSession(kind, sender, addresses) {
    const client = { source: "smtp", address: "192.0.2.7", port: 1, localAddress: "192.0.2.1" };
    const chain = new PolicyChain(kind, client, context);
    onTestFinished(() => chain.close());
    let verdict = (await chain.checkConnect()) ?? (await chain.checkHelo("elm.test"));
    verdict ??= await chain.checkSender({ address: sender, parameters: [] });
    for (const address of addresses) verdict ??= await chain.checkRecipient({ address, parameters: [] }, []);
    if (verdict) throw new PolicyRejectionError(verdict);
    return chain;
  }

  async function prepare(kind, { text = "Subject: hi\r\n\r\nhello\r\n", to = ["ann"], ...more } = {}) {
    const sender = "eve@elm.test";
    const chain = KINDS[kind].origin.kind === "smtp" && { chain: await runSession(kind, sender, to) };
    const recipients = to.map((address) => ({ address }));
    const content = [Buffer.from(text)];
    return submitter.prepare({
      kind,
      ...KINDS[kind],
      ...chain,
      sender,
      recipients,
      options: {},
      content,
      ...more,
    });
  }

  /** Submits a message, and returns one word for the result. */
  async function outcome(kind, details = {}) {
    try {
      const { recipients, hold } = await prepare(kind, details);
      if (recipients.every(({ refusal }) => refusal)) return "bounced";
      return hold === undefined ? "queued" : "held";
    } catch (error) {
      if (error instanceof MessageDiscardedError) return "discarded";
      if (error instanceof PolicyRejectionError) {
        return error.verdict.action === "defer" ? "deferred" : "rejected";
      }
      throw error;
    }
  }
  return { prepare, outcome, queue, log, recordRejection, file };
}

async function outcomesByKind(settings, details = {}) {
  const { outcome } = await openSubmitter(settings);
  const outcomes = {};
  for (const kind of Object.keys(KINDS)) outcomes[kind] = await outcome(kind, details);
  return outcomes;
}

/** Every kind that is not named is queued. */
const queuedExcept = (named) => ({
  ...Object.fromEntries(Object.keys(KINDS).map((kind) => [kind, "queued"])),
  ...named,
});

const forNewMail = (bySmtp, fromProgram = bySmtp) =>
  queuedExcept({ smtp: bySmtp, local: fromProgram, relayed: fromProgram, classic: fromProgram });

test("these tests cover every kind of submission", () => {
  expect(Object.keys(KINDS)).toEqual(Object.keys(POLICY_BY_KIND));
});

describe.for(Object.entries(STAGES))("at the %s stage", ([stage, command]) => {
  const withMilter = async (...answer) => ({
    milters: (await MockMilter.start({ [command]: answer })).address,
  });

  test("a rejection stops all new mail, and bounces it if no client is connected", async () => {
    expect(await outcomesByKind(await withMilter(packet("r")))).toEqual(forNewMail("rejected", "bounced"));
  });

  test("a deferral stops all new mail, and never bounces it", async () => {
    expect(await outcomesByKind(await withMilter(packet("t")))).toEqual(forNewMail("deferred"));
  });

  test("a discard drops all new mail, unless there is no message yet", async () => {
    const result = ["connect", "helo"].includes(stage) ? "queued" : "discarded";
    expect(await outcomesByKind(await withMilter(packet("d")))).toEqual(forNewMail(result));
  });

  test("a milter that accepts does not keep a later filter from rejecting", async () => {
    const headerRules = [{ field: "Subject", action: "refuse" }];
    const outcomes = await outcomesByKind({ ...(await withMilter(packet("a"))), headerRules });
    expect(outcomes).toEqual(forNewMail("rejected", "bounced"));
  });
});

describe("each filter applies to its own kinds of submission", () => {
  test("a milter's quarantine holds all new mail", async () => {
    const milter = await MockMilter.start({ E: [packet("q", "virus"), packet("c")] });
    expect(await outcomesByKind({ milters: milter.address })).toEqual(forNewMail("held"));
  });

  test("header rules apply to all new mail", async () => {
    const headerRules = [{ field: "Subject", action: "hold" }];
    expect(await outcomesByKind({ headerRules })).toEqual(forNewMail("held"));
  });

  test("access tables apply only to SMTP clients", async () => {
    const access = { clients: { "*": "refuse" }, senders: { "*": "refuse" } };
    expect(await outcomesByKind({ access })).toEqual(queuedExcept({ smtp: "rejected" }));
  });

  test("a loop is detected in new and forwarded mail, one hop past the limit", async () => {
    const withHops = (count) => ({ text: `${"Received: by elm.test\r\n".repeat(count)}\r\nhello\r\n` });
    const limits = { hops: 3 };
    expect(await outcomesByKind({ limits }, withHops(3))).toEqual(queuedExcept({}));
    expect(await outcomesByKind({ limits }, withHops(4))).toEqual({
      ...forNewMail("rejected", "bounced"),
      reinjected: "rejected",
      forwarded: "bounced",
    });
  });

  test("the archive gets new mail and bounces, and nothing twice", async () => {
    const { prepare } = await openSubmitter({ archive: "vault" });
    const archived: string[] = [];
    for (const kind of Object.keys(KINDS)) {
      const { recipients } = await prepare(kind);
      if (recipients.some(({ account }) => account === "vault")) archived.push(kind);
    }
    expect(archived).toEqual(["smtp", "local", "relayed", "classic", "bounce"]);
  });

  test.for([
    ["smtp", { smtp: "deferred" }],
    ["local", { local: "deferred", classic: "deferred" }],
    ["relayed", { relayed: "deferred" }],
  ])("a milter with sources: %s sees no other mail", async ([sources, outcomes]) => {
    expect(await outcomesByKind({ milters: { address: "./down", sources } })).toEqual(queuedExcept(outcomes));
  });
});

describe("mail from a local program", () => {
  test("bounces only for the recipient that a milter rejects", async () => {
    const milter = await MockMilter.start({ R: (data) => [packet(data.includes("bob") ? "r" : "c")] });
    const { prepare } = await openSubmitter({ milters: milter.address });
    const { recipients } = await prepare("local", { to: ["ann", "bob"] });
    expect(recipients.map(({ address, refusal }) => [address, refusal?.status])).toEqual([
      ["ann", undefined],
      ["bob", "5.7.1"],
    ]);
  });

  test("that is already unacceptable bounces, even though a milter would take it", async () => {
    const milter = await MockMilter.start();
    const { prepare } = await openSubmitter({ milters: milter.address });
    const rejection = { status: "5.3.4", text: "too large" };
    expect((await prepare("local", { rejection })).recipients).toMatchObject([{ refusal: rejection }]);
    expect(milter.seen).toEqual([]);
  });

  test("is deferred, and does not pass unfiltered, if the wait for a milter is aborted", async () => {
    const stopping = new AbortController();
    const milter = await MockMilter.start({
      E: () => {
        stopping.abort();
        return [];
      },
    });
    const { outcome } = await openSubmitter({ milters: { address: milter.address, whenDown: "accept" } });
    expect(await outcome("local", { signal: stopping.signal })).toBe("deferred");
  });
});

describe("the line that caused a verdict is recorded", () => {
  test("for a hold and a bounce, in the steps that `why` shows", async () => {
    for (const [action, text] of [
      ["hold", "held by policy"],
      ["refuse", "rejected by policy"],
    ]) {
      const { prepare, file } = await openSubmitter({ headerRules: [{ field: "Subject", action }] });
      expect((await prepare("local")).steps).toContainEqual(expect.objectContaining({ text, file, line: 5 }));
    }
  });

  test("for a discard, in the log and the history", async () => {
    const milter = await MockMilter.start({ E: [packet("d")] });
    const { outcome, file, log, recordRejection } = await openSubmitter({ milters: milter.address });
    await outcome("local");
    expect(log.info.mock.calls).toMatchObject([[{ uid: 1000, to: "ann", rule: `${file}:5` }, "discarded"]]);
    expect(recordRejection.mock.calls).toMatchObject([[{ recipients: ["ann"], steps: [{ file, line: 5 }] }]]);
  });
});

describe("the content is spooled only for a filter that reads the body", () => {
  async function countWrites(settings) {
    const { prepare, queue } = await openSubmitter(settings);
    const stored = vi.spyOn(queue, "storeContent");
    const { content } = await prepare("smtp", { text: LARGE_MESSAGE });
    expect((await collect(content.read())).endsWith(LARGE_MESSAGE)).toBe(true);
    return stored.mock.calls.length;
  }

  test("access tables, header rules and the archive write it once", async () => {
    const headerRules = [{ field: "X-Spam", action: "remove" }];
    expect(
      await countWrites({ access: { senders: { "elm.test": "hold" } }, headerRules, archive: "vault" }),
    ).toBe(1);
  });

  test("header checks write a message with no MIME parts once, and body checks twice", async () => {
    expect(await countWrites({ contentChecks: { header: "static:DUNNO" } })).toBe(1);
    expect(await countWrites({ contentChecks: { body: "static:DUNNO" } })).toBe(2);
  });

  test("a milter that has accepted the sender writes it once", async () => {
    expect(await countWrites({ milters: (await MockMilter.start({ M: [packet("a")] })).address })).toBe(1);
  });

  test("two milters share one spooled copy", async () => {
    const milters = [(await MockMilter.start()).address, (await MockMilter.start()).address];
    expect(await countWrites({ milters })).toBe(2);
  });
});
