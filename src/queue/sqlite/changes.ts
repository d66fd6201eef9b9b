/** Every change to the queue's tables. Each method runs inside a transaction (see database.ts). */

import type { Reason } from "../../message/status.ts";
import type { Text } from "../../message/text.ts";
import {
  type Actor,
  type Conclusion,
  type DeadMark,
  type Deferral,
  type Destination,
  destinationOf,
  type Event,
  type Flushed,
  GATHER,
  type NewMessage,
  type OperatorAction,
  type QueuedMessage,
  type Result,
} from "../queue.ts";
import type { Pause } from "../views.ts";
import { actionSql, flush } from "./actions.ts";
import type { Statements } from "./statements.ts";
import { StoredText } from "./texts.ts";

export class Overtaken extends Error {}

interface Unfinished {
  reporting: number;
  untried: number;
}

const AN_UNTRIED = `SELECT 1 FROM recipients WHERE message = ? AND +state = 'waiting' AND reason IS NULL
  ORDER BY position DESC LIMIT 1`;

/** What must be done or announced once the transaction has been committed. */
export class Changes {
  readonly due: [Destination, number][] = [];
  readonly revived: Destination[] = [];
  readonly resting: Destination[] = [];
  readonly changed: [id: string, Event | undefined][] = [];
  readonly added: NewMessage[] = [];
  readonly filesToRemove: string[] = [];
  reviewAt = Infinity;
  readonly #sql: Statements;
  readonly #now = Date.now();

  constructor(sql: Statements) {
    this.#sql = sql;
  }

  add(message: NewMessage): void {
    const { id, text, hold } = message;
    if (!(text instanceof StoredText)) throw new Error("the text was not stored in this queue");
    this.#insert(message, text, message.reviewAt);
    this.#sql.run(
      "INSERT INTO texts VALUES (?, ?)",
      id,
      typeof text.content === "string" ? null : text.content,
    );
    this.reviewAt = Math.min(this.reviewAt, message.reviewAt);
    this.added.push(message);
    if (hold !== undefined) {
      const reason = JSON.stringify({ status: "4.7.1", text: `held: ${hold}` } satisfies Reason);
      this.#sql.run(
        "UPDATE recipients SET state = 'held', reason = ? WHERE message = ? AND +state = 'waiting'",
        reason,
        id,
      );
    }
    for (const report of message.reports ?? []) this.add(report);
  }

  recordRefusal(refused: Omit<NewMessage, "text" | "reviewAt">): void {
    this.#insert(refused, { size: 0, headerSize: 0, eightBit: false }, null);
    this.#sql.run("UPDATE recipients SET state = 'done' WHERE message = ?", refused.id);
    this.#record(refused.id, { at: this.#now, kind: "refusal" });
    this.#wrapUp(refused.id);
  }

  /** An operator may have acted during the attempt. What really happened to the mail wins. */
  settle(id: string, results: Result[], followOns: NewMessage[], duration: number | undefined): void {
    for (const result of results) {
      const reason = JSON.stringify(result.reason);
      if (result.checkpoint !== undefined) this.saveCheckpoint(id, result.position, result.checkpoint);
      if (result.kind === "deferred") {
        this.#sql.run(
          `UPDATE recipients SET attempts = attempts + 1, due_at = ?, reason = ?, reason_at = ?
           WHERE message = ? AND position = ? AND state IN ('waiting', 'held')`,
          result.retryAt,
          reason,
          this.#now,
          id,
          result.position,
        );
      } else {
        this.#sql.run(
          `UPDATE recipients
           SET attempts = attempts + 1, state = iif(state = 'done', state, ?), fate = ?, reason = ?, reason_at = ?
           WHERE message = ? AND position = ?`,
          result.report ? "reporting" : "done",
          result.kind,
          reason,
          this.#now,
          id,
          result.position,
        );
      }
    }
    for (const message of followOns) this.add(message);
    this.#record(id, {
      at: this.#now,
      kind: "attempt",
      results: results.map((each) => ({ ...each, checkpoint: undefined })),
      followOns: followOns.map((each) => each.id),
      duration,
    });
    // Nothing is to be done yet, and to look at all of a long list after each batch would take quadratic time.
    const isQuiet = results.every((each) =>
      each.kind === "deferred" ? !each.overdue && !each.late : !each.report,
    );
    if (isQuiet && this.#sql.one(AN_UNTRIED, id)) return;
    const left = this.#wrapUp(id);
    if (left?.reporting) this.#callForReview(id, left.untried ? GATHER : 0);
    // The time to give up may have been brought forward since the review was planned.
    else if (
      left &&
      results.some((each) => each.kind === "deferred" && (each.overdue || (each.late && !this.#isWarned(id))))
    ) {
      this.#callForReview(id);
    }
  }

  recordCrash(id: string, results: Deferral[], blamedAt: number | undefined): void {
    for (const { position, retryAt, reason } of results) {
      const recipient = "WHERE message = ? AND position = ? AND state IN ('waiting', 'held')";
      this.#sql.run(`UPDATE recipients SET attempts = attempts + 1 ${recipient}`, id, position);
      if (blamedAt === undefined) continue;
      const values = [retryAt, JSON.stringify(reason), blamedAt, id, position];
      this.#sql.run(`UPDATE recipients SET due_at = ?, reason = ?, reason_at = ? ${recipient}`, ...values);
    }
    this.#record(id, { at: this.#now, kind: "attempt", results, followOns: [] });
    if (blamedAt !== undefined) this.#callForReview(id);
  }

  saveCheckpoint(id: string, position: number, checkpoint: string): void {
    this.#sql.run(
      "UPDATE recipients SET checkpoint = ? WHERE message = ? AND position = ?",
      checkpoint,
      id,
      position,
    );
  }

  markDead({ channel, name }: Destination, mark: DeadMark | undefined): void {
    this.#sql.run("DELETE FROM dead_marks WHERE channel = ? AND destination = ?", channel, name);
    if (!mark) return;
    this.resting.push({ channel, name });
    const reason = JSON.stringify(mark.reason);
    this.#sql.run(
      "INSERT INTO dead_marks VALUES (?, ?, ?, ?, ?)",
      channel,
      name,
      this.#now,
      mark.until,
      reason,
    );
  }

  conclude(
    { id, revision }: QueuedMessage,
    { expired, reported, notices, warned, reviewAt }: Conclusion,
  ): boolean {
    const stillReporting = (position: number): boolean =>
      this.#sql.one(
        "SELECT 1 FROM recipients WHERE message = ? AND position = ? AND state = 'reporting'",
        id,
        position,
      ) !== undefined;
    if (!this.#isQueued(id) || !reported.every(stillReporting)) return false;

    // If something has called for another review meanwhile, that call stands.
    this.#sql.run(
      "UPDATE messages SET warned = warned OR ?, review_at = iif(revision = ?, ?, review_at) WHERE id = ?",
      Number(warned),
      revision,
      reviewAt ?? null,
      id,
    );
    for (const position of reported) {
      this.#sql.run("UPDATE recipients SET state = 'done' WHERE message = ? AND position = ?", id, position);
    }
    for (const { message, about } of notices) {
      this.add(message);
      const to = message.recipients[0]?.submitted ?? "";
      this.#record(id, { at: this.#now, kind: "notice", id: message.id, about, to });
    }
    const positions = expired
      .filter(({ position, reason }) => this.#giveUp(id, position, "expired", reason))
      .map(({ position }) => position);
    if (positions.length > 0) {
      this.#record(id, { at: this.#now, kind: "expiry", positions });
      this.#callForReview(id);
    }
    this.#wrapUp(id);
    this.changed.push([id, undefined]);
    return true;
  }

  act(id: string, action: OperatorAction, actor: Actor, positions: number[] | undefined): boolean {
    if (!this.#isQueued(id)) return false;
    const [change, ...values] = actionSql(action, this.#now);
    const chosen = positions ? `AND position IN (SELECT value FROM json_each(?))` : "";
    const changed = this.#sql.all<Destination & { position: number }>(
      `UPDATE recipients SET ${change} AND message = ? ${chosen} RETURNING position, channel, destination AS name`,
      ...values,
      id,
      ...(positions ? [JSON.stringify(positions)] : []),
    );
    if (changed.length === 0) return true;
    this.#record(id, {
      at: this.#now,
      kind: "operator",
      action,
      positions: positions && changed.map(({ position }) => position),
      ...actor,
    });
    if (action === "release" || action === "retry") {
      for (const { channel, name } of changed) this.#revive({ channel, name });
    }
    if (action === "release" || action === "return") this.#callForReview(id);
    if (action === "delete") this.#wrapUp(id);
    return true;
  }

  pause({ channel, destination, actor }: Omit<Pause, "at">): void {
    this.#sql.run(
      "INSERT OR IGNORE INTO pauses VALUES (?, ?, ?, ?)",
      channel,
      destination,
      this.#now,
      JSON.stringify(actor),
    );
    this.resting.push({ channel, name: destination });
  }

  resume(channel: string, destination: string): boolean {
    if (
      this.#sql.run("DELETE FROM pauses WHERE channel = ? AND destination = ?", channel, destination) === 0
    ) {
      return false;
    }
    const waiting = this.#sql.all<Destination>(
      "SELECT DISTINCT channel, destination AS name FROM recipients WHERE state = 'waiting' AND ? IN (channel, '*') AND ? IN (destination, '*')",
      channel,
      destination,
    );
    for (const each of waiting) this.#revive(each);
    return true;
  }

  /** Throws if a recipient is no longer pending, which undoes it all. */
  replace(id: string, positions: number[], message: NewMessage, actor: Actor): void {
    for (const position of positions) {
      const changed = this.#sql.run(
        `UPDATE recipients SET state = 'done', fate = 'requeued'
         WHERE message = ? AND position = ? AND state IN ('waiting', 'held')`,
        id,
        position,
      );
      if (changed === 0) throw new Overtaken();
    }
    this.add(message);
    this.#record(id, { at: this.#now, kind: "requeue", id: message.id, ...actor });
    this.#wrapUp(id);
  }

  flush(only: Flushed): number {
    const destinations = flush(this.#sql, only, this.#now);
    for (const { count: _, ...destination } of destinations) this.#revive(destination);
    return destinations.reduce((total, { count }) => total + count, 0);
  }

  #insert(
    message: Omit<NewMessage, "text" | "reviewAt">,
    text: Omit<Text, "read">,
    reviewAt: number | null,
  ): void {
    const { id, recipients, sender, messageId = null } = message;
    this.#sql.run(
      `INSERT INTO messages (id, arrived_at, sender, origin, options, steps, size, header_size, eight_bit,
         submission, review_at, warned, subject, message_id) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)`,
      id,
      message.arrivedAt,
      sender,
      ...[message.origin, message.options, message.steps].map((each) => JSON.stringify(each)),
      text.size,
      text.headerSize,
      Number(text.eightBit),
      message.submission ?? null,
      reviewAt,
      Number(message.warned === true),
      message.subject ?? null,
      messageId,
    );
    for (const [
      position,
      { refusal, dueAt = this.#now, checkpoint = null, ...addressee },
    ] of recipients.entries()) {
      const { channel, name } = destinationOf(addressee);
      this.#sql.run(
        `INSERT INTO recipients (message, position, channel, destination, addressee, state, due_at, checkpoint)
         VALUES (?, ?, ?, ?, ?, 'waiting', ?, ?)`,
        id,
        position,
        channel,
        name,
        JSON.stringify(addressee),
        dueAt,
        checkpoint,
      );
      if (refusal) this.#giveUp(id, position, "failed", refusal);
      else this.due.push([{ channel, name }, dueAt]);
    }
    for (const name of new Set([
      sender,
      messageId,
      ...recipients.flatMap(({ address, submitted }) => [address, submitted]),
    ])) {
      if (name) this.#sql.run("INSERT OR IGNORE INTO names VALUES (lower(?), ?)", name, id);
    }
  }

  #revive(destination: Destination): void {
    this.markDead(destination, undefined);
    this.revived.push(destination);
  }

  #isWarned(id: string): boolean {
    return this.#sql.one("SELECT 1 FROM messages WHERE id = ? AND warned", id) !== undefined;
  }

  #isQueued(id: string): boolean {
    return this.#sql.one("SELECT 1 FROM texts WHERE message = ?", id) !== undefined;
  }

  #giveUp(id: string, position: number, fate: "failed" | "expired", reason: Reason): boolean {
    const changed = this.#sql.run(
      `UPDATE recipients SET state = 'reporting', fate = ?, reason = ?, reason_at = ?
       WHERE message = ? AND position = ? AND state = 'waiting'`,
      fate,
      JSON.stringify(reason),
      this.#now,
      id,
      position,
    );
    return changed > 0;
  }

  #record(id: string, event: Event): void {
    this.changed.push([id, event]);
    this.#sql.run(
      "INSERT INTO events VALUES (?, coalesce((SELECT max(number) FROM events WHERE message = ?), 0) + 1, ?)",
      id,
      id,
      JSON.stringify(event),
    );
  }

  #callForReview(id: string, within = 0): void {
    const at = this.#now + within;
    this.#sql.run(
      "UPDATE messages SET review_at = min(coalesce(review_at, ?), ?), revision = revision + 1 WHERE id = ?",
      at,
      at,
      id,
    );
    this.reviewAt = Math.min(this.reviewAt, at);
  }

  /** Finishes the message if all its recipients are done; otherwise says what kinds are left. */
  #wrapUp(id: string): Unfinished | undefined {
    const left = this.#sql.one<Unfinished>(
      `SELECT max(state = 'reporting') AS reporting, max(state = 'waiting' AND reason IS NULL) AS untried
       FROM recipients WHERE message = ? AND state != 'done' GROUP BY message`,
      id,
    );
    if (left) return left;

    const text = this.#sql.one<{ inFile: number }>(
      "SELECT bytes IS NULL AS inFile FROM texts WHERE message = ?",
      id,
    );
    if (text?.inFile) this.filesToRemove.push(id);
    this.#sql.run("DELETE FROM texts WHERE message = ?", id);
    this.#sql.run("UPDATE messages SET finished_at = ?, review_at = NULL WHERE id = ?", this.#now, id);
    return undefined;
  }
}
