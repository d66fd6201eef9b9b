/**
 * Collects the results of a plan. Equal changes to one address are counted together. Memory is bounded: when too
 * many changes are open, the one that has gone longest without a repeat is reported, and may later be reported again.
 */

import { type FileLocation, formatLocation } from "../../config/diagnostics.ts";
import type { SentBy } from "../../mail/message/envelope.ts";
import { sentByOf } from "../../mail/message/sent-by.ts";
import type { UnreplayedCheck } from "../../policy/replay.ts";
import type { PastMail } from "../past-mail.ts";
import type { SkippedCheck } from "./replay-recorder.ts";
import { findDecidingLine, type Treatment, treatmentKey } from "./treatment.ts";

export interface PlanChange {
  address: string;
  /** The number of messages. */
  count: number;
  before: Treatment;
  after: Treatment;
  decidedBy: FileLocation | undefined;
  /** The source of one of those messages. */
  example: SentBy & { sender: string | undefined; listener: string | undefined };
  /** The checks that were left out for that message, and might have decided otherwise. */
  notReplayed: UnreplayedCheck[];
}

export interface PlanSummary {
  messages: number;
  recipients: number;
  changedRecipients: number;
  /** The number of recipients for which each lookup failed, by its error. */
  failedLookups: Map<string, number>;
  /** The number of messages for which each check was left out, by its name and line. */
  notReplayed: Map<string, number>;
  /** The number of recipients that could not be compared, by the cause. */
  notCompared: Map<string, number>;
}

/** This counts changes, their steps and their recipients, each of which takes a few hundred bytes. */
const MAX_OPEN_WEIGHT = 50_000;
const MAX_CAUSES = 50;
const CONCURRENT_REPLAYS = 32;

const weightOf = ({ before, after }: PlanChange): number =>
  4 + before.steps.length + before.recipients.length + after.steps.length + after.recipients.length;

function countCause(counts: Map<string, number>, cause: string): void {
  const key = counts.has(cause) || counts.size < MAX_CAUSES ? cause : "others";
  counts.set(key, (counts.get(key) ?? 0) + 1);
}

/** What became of one message. `isSame` is the comparer's own judgement, since a log does not name channels. */
export interface MessageComparison {
  mail: PastMail;
  skipped: SkippedCheck[];
  addresses: ({ before: Treatment; after: Treatment; isSame: boolean } | { notCompared: string })[];
}

export class PlanTally {
  readonly summary: PlanSummary = {
    messages: 0,
    recipients: 0,
    changedRecipients: 0,
    failedLookups: new Map(),
    notReplayed: new Map(),
    notCompared: new Map(),
  };
  readonly #open = new Map<string, PlanChange>();
  #weight = 0;

  /** Yields the changes, the most frequent first if all fit in memory. `summary` is complete afterwards. */
  async *compareAll<Mail>(
    messages: AsyncIterable<Mail>,
    compare: (mail: Mail) => Promise<MessageComparison>,
  ): AsyncGenerator<PlanChange> {
    // Several messages are replayed at once, because each may wait for DNS or a database.
    let batch: Mail[] = [];
    const compareBatch = async (): Promise<void> => {
      for (const comparison of await Promise.all(batch.map(compare))) this.#add(comparison);
      batch = [];
    };
    for await (const mail of messages) {
      batch.push(mail);
      if (batch.length < CONCURRENT_REPLAYS) continue;
      await compareBatch();
      yield* this.#evict();
    }
    await compareBatch();
    yield* [...this.#open.values()].sort((a, b) => b.count - a.count || a.address.localeCompare(b.address));
  }

  #add({ mail, skipped, addresses }: MessageComparison): void {
    const { summary } = this;
    summary.messages++;
    const names = skipped.map(({ check, place }) => (place ? `${check} (${formatLocation(place)})` : check));
    for (const name of new Set(names)) countCause(summary.notReplayed, name);
    for (const result of addresses) {
      summary.recipients++;
      if ("notCompared" in result) {
        countCause(summary.notCompared, result.notCompared);
        continue;
      }
      const { before, after, isSame } = result;
      const failed = [after, before].find(({ verdict }) => verdict === "NS");
      if (failed) countCause(summary.failedLookups, failed.reason ?? "");
      if (!isSame) this.#addChange(before, after, mail, skipped);
    }
  }

  #addChange(
    before: Treatment,
    after: Treatment,
    { origin, sender }: PastMail,
    skipped: SkippedCheck[],
  ): void {
    const { address } = after;
    const decidedBy = findDecidingLine(before, after);
    const key = JSON.stringify([address, treatmentKey(before), treatmentKey(after), decidedBy]);
    let change = this.#open.get(key);
    if (!change) {
      const listener = origin.kind === "smtp" ? origin.listener : undefined;
      const notReplayed = [...new Set(skipped.map(({ check }) => check))];
      const example = { sender, ...sentByOf(origin), listener };
      change = { address, count: 0, before, after, decidedBy, example, notReplayed };
      this.#weight += weightOf(change);
    }
    change.count++;
    this.summary.changedRecipients++;
    // A Map keeps the order of insertion, so this makes the change the last to be evicted.
    this.#open.delete(key);
    this.#open.set(key, change);
  }

  *#evict(): Generator<PlanChange> {
    for (const [key, change] of this.#open) {
      if (this.#weight <= MAX_OPEN_WEIGHT) return;
      this.#open.delete(key);
      this.#weight -= weightOf(change);
      yield change;
    }
  }
}
