// A model-based test. It runs random sequences of submissions, priorities, send-at times, outages, operator actions,
// crashes and clock jumps against the real queue, scheduler and bounce service, and checks them against a simple record of each recipient.
// MMDF_MODEL_RUNS sets the number of sequences, and MMDF_MODEL_SEED chooses different ones.

import { mkdtempSync, rmSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { IN_MEMORY, storeOf, STORES, WITH_WRITER_THREAD } from "../support/stores.ts";
import { RETRY, World } from "../support/world.ts";

// A real thread would not follow the fake clock.
vi.mock("../../src/base/async/job-thread.ts", () => import("../support/simulated-writer-thread.ts"));

const WEEK_MS = 7 * 86_400_000;
const HOSTS = ["elm.test", "ash.test", "oak.test"];
const BUSY_HOST = "busy.test";
/** A backlog's priority, another priority, and how many deliveries of the backlog may start before the other's. */
const CONTESTS = [
  ["bulk", "urgent", 0],
  ["normal", "urgent", 0],
  ["bulk", "normal", 0],
  ["normal", "bulk", 4],
  ["urgent", "normal", 16],
];
const OPERATOR = { uid: 0 };
/** The longest that mail may wait untried: the back-off after crashes, and then a dead destination's back-off. */
const MAX_WAIT_MS = RETRY.fail / 4 + RETRY.max;

const reason = (status) => ({ status, text: "scripted outcome" });
const OUTCOMES = {
  delivered: { kind: "delivered", reason: reason("2.0.0"), handover: "final" },
  failed: { kind: "failed", reason: reason("5.0.0") },
  deferred: { kind: "deferred", reason: reason("4.0.0"), scope: "recipient" },
  down: { kind: "deferred", reason: reason("4.4.1"), scope: "destination" },
};

/** A bounce of ordinary mail goes to its sender, a bounce of that to the postmaster, and so on. */
const NEXT_DSN_TARGET = { none: "sender", sender: "postmaster", postmaster: "dead-letter" };

/** What the model knows about one recipient of one message. */
interface RecipientRecord {
  message;
  position: number;
  host: string;
  isHeld: boolean;
  /** The first thing that finished the recipient, unless a delivery in flight then succeeded. */
  end?: "delivered" | "failed" | "return" | "delete" | "replaced";
  wasDeleted?: boolean;
  /** The number of bounces that have named the recipient. */
  bounceCount: number;
}

function parseDsnRecipients(content: string) {
  const statusPart = content.split("message/delivery-status")[1].split("\r\n--")[0];
  const matches = statusPart.matchAll(/Final-Recipient: rfc822; ?(\S+)\r\nAction: (\w+)/g);
  return [...matches].map(([, address, action]) => ({ address, action }));
}

class Model {
  world: World;
  records: RecipientRecord[] = [];
  paused = new Set<string>();
  violations: string[] = [];
  /** For each host, the times at which a delivery to it was deferred or interrupted. */
  failureTimes = new Map<string, number[]>(HOSTS.map((host) => [host, []]));
  /** The queue IDs of the messages that have caused a delay warning. */
  warnedIds = new Set<string>();
  /** Every delivery so far, in the order in which they were started. */
  deliveries = [];
  #addressCount = 0;
  #latestTime = 0;

  constructor(store, state) {
    this.world = new World(store, state, this);
  }

  check(condition, violation, { message, position }: RecipientRecord) {
    if (!condition) this.violations.push(`${violation}: ${message.recipients[position].address}`);
  }

  recordsOfMessage(id) {
    return this.records.filter(({ message }) => message.id === id);
  }

  recordsOfDelivery({ id, recipients }) {
    return recipients.map(({ position }) => this.recordsOfMessage(id)[position]);
  }

  recordsInFlight() {
    return this.world.flights.flatMap((flight) => this.recordsOfDelivery(flight.delivery));
  }

  /** The World calls this when the scheduler starts a delivery. */
  launched(delivery) {
    const inFlight = this.recordsInFlight();
    for (const record of this.recordsOfDelivery(delivery)) {
      this.check(!record.end && record.bounceCount === 0, "tried after its end", record);
      this.check(!record.isHeld && !this.paused.has(record.host), "tried while held or paused", record);
      this.check(!inFlight.includes(record), "in flight twice", record);
      const {
        arrivedAt,
        options: { sendAt = 0 },
      } = record.message;
      this.check(sendAt <= arrivedAt || Date.now() >= sendAt, "tried before its send-at time", record);
    }
    delivery.startedAt = Date.now();
    this.deliveries.push(delivery);
  }

  /** The World calls this when a message is queued, including a bounce or a delay warning. */
  added(message) {
    for (const [position, { nextHop }] of message.recipients.entries()) {
      this.records.push({ message, position, host: nextHop, isHeld: false, bounceCount: 0 });
    }
    const { kind, parent, to } = message.origin;
    if (kind !== "notice") return;
    const reported = parseDsnRecipients(message.text);
    for (const { address, action } of reported) {
      const record = this.recordsOfMessage(parent).find(
        (candidate) => candidate.message.recipients[candidate.position].address === address,
      )!;
      const expectedTarget = NEXT_DSN_TARGET[record.message.origin.to ?? "none"];
      this.check(message.sender === "" && to === expectedTarget, "DSN sent to the wrong target", record);
      if (action === "delayed") this.check(!this.warnedIds.has(parent), "warned twice", record);
      else this.#recordBounce(record);
    }
    if (reported[0].action === "delayed") this.warnedIds.add(parent);
  }

  #recordBounce(record: RecipientRecord) {
    record.bounceCount++;
    if (record.end) return;
    // The message has expired, so its host must have been tried shortly before the expiry, or at any later time.
    // A delivery in flight delays the bounce for as long as it lasts.
    const since = record.message.arrivedAt + RETRY.fail - 2 * RETRY.max - 60_000;
    this.check(
      this.failureTimes.get(record.host)!.some((at) => at >= since),
      "expired untried",
      record,
    );
    this.check(this.latestTime() >= record.message.arrivedAt + RETRY.fail, "expired early", record);
  }

  /** Returns the latest time that the clock has been seen to show. The clock can jump backwards. */
  latestTime() {
    this.#latestTime = Math.max(this.#latestTime, Date.now());
    return this.#latestTime;
  }

  async #prepareMessage(hosts, options = {}) {
    const recipients = hosts.map((host) => ({ address: `r${this.#addressCount++}@${host}` }));
    const message = await this.world.prepare({
      sender: "ann@oak.test",
      recipients,
      origin: { kind: "local", uid: 0 },
      content: [Buffer.from("\r\nhello\r\n")],
    });
    return { ...message, options };
  }

  /** Chooses a message by the number `pick`, and those of its recipients whose bits are set in `mask`. */
  #chooseRecipients(pick, mask) {
    const id = this.records[pick % this.records.length]?.message.id ?? "none";
    const records = this.recordsOfMessage(id).filter(({ position }) => mask & (1 << position));
    return { id, records, positions: records.map(({ position }) => position) };
  }

  async submit(hosts, priority?, delay?) {
    const sendAt = delay === undefined ? undefined : Date.now() + delay;
    await this.world.queue.add(await this.#prepareMessage(hosts, { priority, sendAt }));
  }

  /**
   * Queues a backlog of one priority, and then one message of another. However long the backlog is, that message
   * must start within one round of turns. The host is used for nothing else, so nothing else decides the order.
   */
  async compete([backlogPriority, priority, maxWait]) {
    await this.pause(BUSY_HOST);
    for (let count = 0; count < maxWait + 4; count++) await this.submit([BUSY_HOST], backlogPriority);
    await this.submit([BUSY_HOST], priority);
    await this.world.settle();
    const record = this.records.findLast(({ host }) => host === BUSY_HOST)!;
    const before = this.deliveries.length;
    await this.resume(BUSY_HOST);
    while (this.records.some(({ host, end }) => host === BUSY_HOST && !end)) {
      await this.answerAll("delivered");
    }
    const started = this.deliveries.slice(before).filter(({ nextHop }) => nextHop === BUSY_HOST);
    this.check(started.findIndex(({ id }) => id === record.message.id) <= maxWait, "missed its turn", record);
  }

  /** Finishes one delivery in flight. Its recipients get the outcomes in `kinds`, in rotation. */
  answer(pick, kinds) {
    const [flight] = this.world.flights.splice(pick % (this.world.flights.length || 1), 1);
    if (!flight) return;
    const outcomes = this.recordsOfDelivery(flight.delivery).map((record, index) => {
      const kind = kinds[index % kinds.length];
      if (kind === "delivered") record.end = kind;
      else if (kind === "failed") record.end ??= kind;
      else this.failureTimes.get(record.host)!.push(Date.now());
      return OUTCOMES[kind];
    });
    flight.answer(outcomes);
  }

  async answerAll(kind) {
    await this.world.settle();
    while (this.world.flights.length > 0) this.answer(0, [kind]);
  }

  async outage(time, kind) {
    for (let remaining = time; remaining > 0; remaining -= 20_000) {
      await this.answerAll(kind);
      await this.world.pass(20_000);
    }
  }

  async act(action, pick, mask) {
    const { id, records, positions } = this.#chooseRecipients(pick, mask);
    await this.world.queue.applyAction([{ id, positions, isNext: true }], action, OPERATOR);
    for (const record of records) {
      if (action === "hold" || action === "release") record.isHeld = action === "hold";
      if (action === "delete" || action === "return") record.end ??= action;
      record.wasDeleted ||= action === "delete";
    }
  }

  async replace(pick, mask) {
    const { id, records, positions } = this.#chooseRecipients(pick, mask);
    if (records.length === 0) return;
    const message = await this.#prepareMessage(records.map(({ host }) => host));
    if (!(await this.world.queue.replace(id, positions, message, OPERATOR))) return;
    const inFlight = this.recordsInFlight();
    for (const record of records) {
      this.check(
        !record.end && !inFlight.includes(record),
        "replaced while in flight or after its end",
        record,
      );
      record.end = "replaced";
    }
  }

  async pause(host) {
    await this.world.queue.pause({ channel: "*", destination: host, actor: OPERATOR });
    this.paused.add(host);
  }

  async resume(host) {
    this.paused.delete(host);
    await this.world.queue.resume("*", host);
  }

  flush() {
    return this.world.queue.flush({});
  }

  pass(time) {
    return this.world.pass(time);
  }

  async jump(offset) {
    await this.world.settle();
    vi.setSystemTime(Math.min(this.latestTime(), Date.now()) + offset);
    await this.world.pass(2000);
  }

  async restart(downtime) {
    await this.world.settle();
    for (const { delivery } of this.world.flights) {
      this.failureTimes.get(delivery.nextHop)!.push(delivery.startedAt);
    }
    await this.world.crash();
    vi.setSystemTime(Math.min(this.latestTime(), Date.now()) + downtime);
    await this.world.start();
  }

  /** Brings every host up, and returns the violations. The queue must empty, and each recipient must end just once. */
  async finish() {
    for (const host of this.paused) await this.resume(host);
    for (const [index, record] of this.records.entries()) {
      if (record.isHeld) await this.act("release", index, 1 << record.position);
    }
    // If the clock has been set back, a send-at time may be weeks away.
    const lastSendAt = Math.max(0, ...this.records.map(({ message }) => message.options.sendAt ?? 0));
    if (lastSendAt > Date.now() + MAX_WAIT_MS) {
      await this.world.settle();
      vi.setSystemTime(lastSendAt);
    }
    const queuedMessages = async () => (await this.world.queue.views.stats()).messages;
    for (let waited = 0; (await queuedMessages()) > 0 && waited <= 2 * MAX_WAIT_MS;) {
      await this.answerAll("delivered");
      await this.world.settle();
      if (this.world.flights.length > 0) continue;
      await this.world.pass(5000);
      waited += 5000;
    }
    if ((await queuedMessages()) > 0) this.violations.push("mail has stalled");
    for (const record of this.records) {
      const needsBounce =
        record.end !== "delivered" &&
        record.end !== "replaced" &&
        record.end !== "delete" &&
        record.message.origin.to !== "dead-letter";
      this.check(record.bounceCount <= 1, "bounced twice", record);
      if (needsBounce && !record.wasDeleted) this.check(record.bounceCount === 1, "lost", record);
      if (record.end === "delivered") {
        this.check(record.bounceCount === 0, "both delivered and bounced", record);
      }
    }
    return [...this.violations, ...this.world.errors.filter((text) => !text.startsWith("in flight when"))];
  }
}

const host = fc.constantFrom(...HOSTS);
const pick = fc.nat(30);
const mask = fc.constantFrom(0b111, 0b111, 0b001, 0b010, 0b101);

/** A step is the name of a method of Model, and its arguments. */
const step = (weight, name, ...args) => ({ weight, arbitrary: fc.tuple(fc.constant(name), ...args) });
const steps = fc.oneof(
  step(
    6,
    "submit",
    fc.array(host, { minLength: 1, maxLength: 3 }),
    fc.constantFrom(undefined, "urgent", "normal", "bulk"),
    fc.constantFrom(undefined, undefined, undefined, -5000, 8000, RETRY.warn),
  ),
  step(1, "flush"),
  step(1, "compete", fc.constantFrom(...CONTESTS)),
  step(
    7,
    "answer",
    pick,
    fc.array(fc.constantFrom(...Object.keys(OUTCOMES)), { minLength: 1, maxLength: 2 }),
  ),
  step(2, "outage", fc.constantFrom(20_000, RETRY.warn, RETRY.fail), fc.constantFrom("deferred", "down")),
  step(6, "act", fc.constantFrom("hold", "release", "retry", "delete", "return"), pick, mask),
  step(1, "replace", pick, mask),
  step(1, "pause", host),
  step(1, "resume", host),
  step(2, "pass", fc.constantFrom(1000, 6000, RETRY.max)),
  step(1, "jump", fc.constantFrom(WEEK_MS, -WEEK_MS, -20_000)),
  step(2, "restart", fc.constantFrom(0, 0, WEEK_MS, -WEEK_MS)),
);

test.for([...STORES, WITH_WRITER_THREAD])(
  "in %s, each recipient is delivered, bounced or deleted, and only once",
  async (name, context) => {
    const store = await storeOf(name, context);
    vi.useFakeTimers({
      toFake: ["Date", "performance", "setTimeout", "clearTimeout", "setInterval", "clearInterval"],
    });
    onTestFinished(() => {
      vi.useRealTimers();
      vi.restoreAllMocks();
    });
    // The boolean says whether to wait for the queue to go idle after the step. If not, the step races with the next.
    const sequences = fc.array(fc.tuple(steps, fc.boolean()), { maxLength: 50, size: "max" });
    const property = fc.asyncProperty(sequences, async (sequence) => {
      // Jitter must be repeatable, so that a failing sequence can be shrunk and replayed.
      let draws = 0;
      vi.spyOn(Math, "random").mockImplementation(() => (++draws * 0.618) % 1);
      vi.setSystemTime(Date.UTC(2030, 0));
      const state = mkdtempSync(join(IN_MEMORY, "mmdf-test-"));
      const model = new Model(store, state);
      try {
        await model.world.start();
        for (const [[method, ...args], waitsForIdle] of sequence) {
          await model[method](...args);
          if (waitsForIdle) await model.world.settle();
        }
        expect(await model.finish()).toEqual([]);
      } finally {
        await model.world.crash();
        await store.empty();
        rmSync(state, { recursive: true });
      }
    });
    const { MMDF_MODEL_RUNS = name === "PostgreSQL" ? 15 : 60, MMDF_MODEL_SEED = 1979 } = process.env;
    await fc.assert(property, { numRuns: Number(MMDF_MODEL_RUNS), seed: Number(MMDF_MODEL_SEED) });
  },
);
