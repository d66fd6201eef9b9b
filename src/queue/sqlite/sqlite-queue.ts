/**
 * The queue in one SQLite file. One process writes, holding the instance lock, and so leases live
 * in its memory: after a crash none exists, and everything that was in flight is simply due.
 */

import { join } from "node:path";
import type { Database } from "better-sqlite3";
import type { Text } from "../../message/text.ts";
import type { Step } from "../../routing/types.ts";
import { type Chunks, makeDirectory, syncDirectory } from "../../system/durable.ts";
import { errorCode } from "../../system/errors.ts";
import {
  type Activity,
  type Conclusion,
  type DeadMark,
  type Destination,
  destinationKey,
  type Event,
  type Flushed,
  type History,
  type Lease,
  type NewMessage,
  type OperatorAction,
  type Queue,
  type QueuedMessage,
  type Result,
  type Watcher,
} from "../queue.ts";
import { Changes, Overtaken } from "./changes.ts";
import { GroupCommit, openDatabase } from "./database.ts";
import { Reserve } from "./reserve.ts";
import {
  type DeadMarkRow,
  type MessageRow,
  type RecipientRow,
  type TextRow,
  toEnvelope,
  toRecipient,
} from "./rows.ts";
import { Statements } from "./statements.ts";
import { TextFiles } from "./texts.ts";

const MESSAGE = "id, arrived_at, sender, origin, options, size, warned, revision, review_at, finished_at";
const MESSAGE_WITH_TEXT = `SELECT ${MESSAGE}, header_size, eight_bit, bytes
  FROM messages JOIN texts ON message = id WHERE id = ?`;
const PAGE_SIZE = 4096;
const PRUNED_AT_ONCE = 500;

export const databasePath = (state: string): string => join(state, "queue", "queue.sqlite");

export class SqliteQueue implements Queue {
  readonly #database: Database;
  readonly #sql: Statements;
  readonly #commits: GroupCommit;
  readonly #files: TextFiles;
  readonly #reserve: Reserve;
  readonly #watchers = new Set<Watcher>();
  /** By destination, then by message. */
  readonly #leases = new Map<string, Map<string, Lease>>();
  #lastToken = 0;

  /** For the holder of the instance lock. Creates what is missing, and clears up after a crash. */
  static async open(state: string): Promise<Queue> {
    await makeDirectory(join(state, "queue", "texts"));
    const queue = new SqliteQueue(state);
    await syncDirectory(join(state, "queue"));
    await queue.#files.removeStrays(
      (id) => queue.#sql.one("SELECT 1 FROM texts WHERE message = ?", id) !== undefined,
    );
    return queue;
  }

  /** For anybody who only looks, and so needs no lock. */
  static inspect(state: string): Queue {
    return new SqliteQueue(state);
  }

  private constructor(state: string) {
    this.#database = openDatabase(databasePath(state));
    this.#sql = new Statements(this.#database);
    this.#commits = new GroupCommit(this.#database);
    this.#files = new TextFiles(join(state, "queue", "texts"));
    this.#reserve = new Reserve(join(state, "queue"));
    // Whatever is in the log must fit into the database, even with only the reserve to grow into.
    this.#database.pragma(`wal_autocheckpoint = ${Math.ceil(this.#reserve.size / 2 / PAGE_SIZE)}`);
  }

  storeText(id: string, chunks: Chunks, headerSize: number): Promise<Text> {
    return this.#files.store(id, chunks, headerSize);
  }

  async add(message: NewMessage): Promise<void> {
    try {
      this.#reserve.hold();
      await this.#commit((changes) => changes.add(message));
    } catch (error) {
      await this.discardText(message.text);
      throw error;
    }
  }

  discardText(text: Text): Promise<void> {
    return this.#files.discard(text);
  }

  async findSubmission(submission: string): Promise<string | undefined> {
    return this.#sql.one<{ id: string }>("SELECT id FROM messages WHERE submission = ?", submission)?.id;
  }

  watch(watcher: Watcher): () => void {
    this.#watchers.add(watcher);
    return () => void this.#watchers.delete(watcher);
  }

  async destinations(): ReturnType<Queue["destinations"]> {
    const rows = this.#sql.all<Destination & { dueAt: number }>(
      `SELECT channel, destination AS name, min(due_at) AS dueAt
       FROM recipients WHERE state = 'waiting' GROUP BY channel, destination`,
    );
    return rows.map((row) => ({ ...row, deadUntil: this.#deadMark(row.channel, row.name)?.until }));
  }

  async lease(
    destination: Destination,
    count: number,
    recipients: number,
    only?: ReadonlySet<string>,
  ): ReturnType<Queue["lease"]> {
    const key = destinationKey(destination);
    const held = this.#leases.get(key) ?? new Map<string, Lease>();
    const now = Date.now();
    const leases: Lease[] = [];
    let nextDueAt: number | undefined;
    const waiting = this.#sql.each<{ due_at: number; message: string }>(
      `SELECT due_at, message FROM recipients WHERE state = 'waiting' AND channel = ? AND destination = ?
       GROUP BY due_at, message ORDER BY due_at, message`,
      destination.channel,
      destination.name,
    );
    for (const { due_at, message } of waiting) {
      if (held.has(message) || only?.has(message) === false) continue;
      if (due_at > now) {
        nextDueAt = due_at;
        break;
      }
      const lease = this.#newLease(message, destination, recipients, now);
      held.set(message, lease);
      this.#leases.set(key, held);
      if (leases.push(lease) === count) break;
    }
    return { leases, nextDueAt };
  }

  saveCheckpoint(lease: Lease, position: number, checkpoint: string): Promise<void> {
    return this.#change((changes) => changes.saveCheckpoint(this.#checked(lease).id, position, checkpoint));
  }

  async settle(lease: Lease, results: Result[], followOns: NewMessage[]): Promise<void> {
    await this.#change((changes) => changes.settle(this.#checked(lease).id, results, followOns));
    const key = destinationKey(lease.destination);
    const held = this.#leases.get(key);
    held?.delete(lease.id);
    if (held?.size === 0) this.#leases.delete(key);
  }

  markDead(destination: Destination, mark: DeadMark | undefined): Promise<void> {
    return this.#change((changes) => changes.markDead(destination, mark));
  }

  async dueReviews(count: number): ReturnType<Queue["dueReviews"]> {
    const now = Date.now();
    const rows = this.#sql.all<MessageRow>(
      `SELECT ${MESSAGE} FROM messages WHERE review_at IS NOT NULL ORDER BY review_at LIMIT ?`,
      count + 1,
    );
    const due = rows.filter(({ review_at }, index) => index < count && (review_at ?? 0) <= now);
    return {
      messages: due.map((row) => this.#toMessage(row)),
      nextDueAt: rows[due.length]?.review_at ?? undefined,
    };
  }

  async conclude(message: QueuedMessage, conclusion: Conclusion): Promise<boolean> {
    let concluded = false;
    try {
      return (concluded = await this.#change((changes) => changes.conclude(message, conclusion)));
    } finally {
      if (!concluded) for (const notice of conclusion.notices) await this.discardText(notice.message.text);
    }
  }

  async list(after: string, count: number): Promise<QueuedMessage[]> {
    const rows = this.#sql.all<MessageRow>(
      `SELECT ${MESSAGE} FROM texts CROSS JOIN messages ON id = message WHERE message > ? ORDER BY message LIMIT ?`,
      after,
      count,
    );
    return rows.map((row) => this.#toMessage(row));
  }

  async history(id: string): Promise<History | undefined> {
    const row = this.#sql.one<MessageRow & { steps: string }>(
      `SELECT ${MESSAGE}, steps FROM messages WHERE id = ?`,
      id,
    );
    if (!row) return undefined;
    const events = this.#sql.all<{ event: string }>(
      "SELECT event FROM events WHERE message = ? ORDER BY number",
      id,
    );
    return {
      ...this.#toMessage(row),
      steps: JSON.parse(row.steps) as Step[],
      events: events.map(({ event }) => JSON.parse(event) as Event),
    };
  }

  async text(id: string): Promise<Text | undefined> {
    const row = this.#messageWithText(id);
    return row && this.#toText(row);
  }

  act(id: string, action: OperatorAction, uid: number): Promise<boolean> {
    return this.#change((changes) => changes.act(id, action, uid));
  }

  async replace(id: string, positions: number[], message: NewMessage, uid: number): Promise<boolean> {
    try {
      await this.#change((changes) => {
        if ([...this.#leases.values()].some((held) => held.has(id))) throw new Overtaken();
        changes.replace(id, positions, message, uid);
      });
      return true;
    } catch (error) {
      await this.discardText(message.text);
      if (error instanceof Overtaken) return false;
      throw error;
    }
  }

  async activity(): Promise<Activity[]> {
    const rows = this.#sql.all<{ channel: string; attemptedAt: number; deliveredAt: number | null }>(
      `SELECT channel, max(reason_at) AS attemptedAt,
              max(reason_at) FILTER (WHERE fate IN ('delivered', 'relayed')) AS deliveredAt
       FROM recipients WHERE attempts > 0 GROUP BY channel`,
    );
    return rows.map((row) => ({ ...row, deliveredAt: row.deliveredAt ?? undefined }));
  }

  flush(only: Flushed): Promise<number> {
    return this.#change((changes) => changes.flush(only));
  }

  async prune(before: number): Promise<void> {
    // In small steps, so that mail keeps moving.
    while ((await this.#change((changes) => changes.prune(before, PRUNED_AT_ONCE))) === PRUNED_AT_ONCE);
    await this.#commits.write(() => this.#database.pragma("incremental_vacuum(10000)"));
  }

  async close(): Promise<void> {
    this.#commits.flush();
    this.#database.close();
  }

  /** For all but new mail, which must not eat into the reserve. */
  async #change<T>(change: (changes: Changes) => T): Promise<T> {
    try {
      return await this.#commit(change);
    } catch (error) {
      if (!/^SQLITE_(FULL|IOERR)/.test(errorCode(error) ?? "")) throw error;
      this.#reserve.release();
      this.#database.pragma("wal_checkpoint(PASSIVE)");
      return this.#commit(change);
    }
  }

  async #commit<T>(change: (changes: Changes) => T): Promise<T> {
    const [result, changes] = await this.#commits.write(() => {
      const fresh = new Changes(this.#sql);
      return [change(fresh), fresh] as const;
    });
    for (const watcher of this.#watchers) {
      for (const destination of changes.revived) watcher.revived?.(destination);
      for (const destination of changes.resting) watcher.resting?.(destination);
      for (const [id, event] of changes.changed) watcher.changed?.(id, event);
      for (const [destination, at] of changes.due) watcher.due?.(destination, at);
      if (changes.reviewAt < Infinity) watcher.reviewDue?.(changes.reviewAt);
    }
    for (const id of changes.filesToRemove) void this.#files.remove(id);
    return result;
  }

  #checked(lease: Lease): Lease {
    const current = this.#leases.get(destinationKey(lease.destination))?.get(lease.id);
    if (current?.token !== lease.token) throw new Error(`the lease on ${lease.id} is void`);
    return lease;
  }

  #newLease(id: string, destination: Destination, most: number, now: number): Lease {
    const row = this.#messageWithText(id);
    if (!row) throw new Error(`the queue is damaged: ${id} has recipients but no text`);
    const due = this.#sql
      .all<RecipientRow>(
        `SELECT * FROM recipients
         WHERE message = ? AND +state = 'waiting' AND channel = ? AND destination = ? AND due_at <= ?
         ORDER BY position LIMIT ?`,
        id,
        destination.channel,
        destination.name,
        now,
        most,
      )
      .map((each) => toRecipient(each, true));
    const recipients = due.filter(({ sender }) => sender === due[0]?.sender);
    const envelope = toEnvelope(row);
    envelope.sender = due[0]?.sender ?? envelope.sender;
    return Object.assign(envelope, {
      token: ++this.#lastToken,
      destination,
      text: this.#toText(row),
      recipients,
    });
  }

  #messageWithText(id: string): (MessageRow & TextRow) | undefined {
    return this.#sql.one(MESSAGE_WITH_TEXT, id);
  }

  #toText({ id, size, header_size, eight_bit, bytes }: MessageRow & TextRow): Text {
    return this.#files.load(id, { size, headerSize: header_size, eightBit: eight_bit !== 0 }, bytes);
  }

  #deadMark(channel: string, name: string): DeadMarkRow | undefined {
    return this.#sql.one("SELECT * FROM dead_marks WHERE channel = ? AND destination = ?", channel, name);
  }

  #toMessage(row: MessageRow): QueuedMessage {
    const rows = this.#sql.all<RecipientRow>(
      "SELECT * FROM recipients WHERE message = ? ORDER BY position",
      row.id,
    );
    const marks = new Map<string, DeadMarkRow | undefined>();
    const recipients = rows.map((each) => {
      const key = destinationKey({ channel: each.channel, name: each.destination });
      if (!marks.has(key)) marks.set(key, this.#deadMark(each.channel, each.destination));
      const leased = this.#leases.get(key)?.get(row.id)?.recipients ?? [];
      return toRecipient(
        each,
        leased.some(({ position }) => position === each.position),
        marks.get(key),
      );
    });
    const { size, revision } = row;
    return {
      ...toEnvelope(row),
      size,
      revision,
      recipients,
      warned: row.warned !== 0,
      reviewAt: row.review_at ?? undefined,
      finishedAt: row.finished_at ?? undefined,
    };
  }
}
