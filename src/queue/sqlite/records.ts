/**
 * QueueRecords for SQLite, which runs statements for each call. Use it inside a transaction (see database.ts).
 *
 * In the SQL of this folder, a unary plus, as in `+state`, stops SQLite from choosing an index for that column.
 */

import { ARRIVAL_NUMBER } from "../event-log.ts";
import { NEXT_LANE_BIT } from "../lanes.ts";
import type { DeadMark, Destination, QueueEvent, RouteChange } from "../queue.ts";
import type {
  NewMessageRecord,
  RecipientUpdate,
  NewRecipient,
  QueueRecords,
  RecipientState,
  UnfinishedCounts,
} from "../records.ts";
import type { StateUpdate } from "../state.ts";
import { SET_DUE_NOW } from "./actions.ts";
import { domainKey } from "./candidates.ts";
import { updateSqliteState } from "./state-store.ts";
import type { StatementCache, SqliteValue } from "./statements.ts";
import { isSqliteContent } from "./content-store.ts";

/**
 * Says whether the message `wanted.id` has a recipient in a state, however long its list. The first 200 recipients are
 * scanned, and the others are in the index `recipients_of_long_lists`.
 */
const hasRecipientSql = (states: string, andAlso = ""): string => `(
  EXISTS (SELECT 1 FROM recipients WHERE message = wanted.id AND position < 200 AND +state IN (${states}) ${andAlso}) OR
  EXISTS (SELECT 1 FROM recipients INDEXED BY recipients_of_long_lists
    WHERE message = wanted.id AND position >= 200 AND state != 'done' AND state IN (${states}) ${andAlso}))`;
const HAS_UNTRIED = hasRecipientSql("'waiting'", "AND (reason IS NULL) = 1");
const SELECT_UNTRIED = `SELECT 1 FROM (SELECT ? AS id) wanted WHERE ${HAS_UNTRIED}`;
const SELECT_UNFINISHED = `SELECT ${hasRecipientSql("'reporting'")} AS reporting, ${HAS_UNTRIED} AS untried,
    iif(${hasRecipientSql("'waiting', 'held'")}, (SELECT max(position) + 1 FROM recipients WHERE message = wanted.id), 0) AS pending
  FROM (SELECT ? AS id) wanted`;
const SELECT_MAY_BE_UNFINISHED = `SELECT 1 FROM recipients WHERE message = ? AND (+state != 'done' OR position >= 200) LIMIT 1`;
const IS_REPORTED = "message = ? AND position IN (SELECT value FROM json_each(?)) AND +state = 'reporting'";

/**
 * Builds an UPDATE, to whose values the caller appends the message id and position. Unchanged columns are left
 * out, so that SQLite does not touch their indexes.
 */
function buildUpdate(update: RecipientUpdate): [sql: string, values: SqliteValue[]] {
  const { from, state, fate, reason, reasonAt, dueAt, isAttempt, defaults, dueBy, isNext } = update;
  let columns = "";
  const values: SqliteValue[] = [];
  function set(assignment: string, value: SqliteValue | undefined): void {
    if (value === undefined) return;
    columns += values.length === 0 ? assignment : `, ${assignment}`;
    values.push(value);
  }
  set("state = ?", state);
  set("fate = ?", fate);
  set("reason = ?", reason && JSON.stringify(reason));
  set("reason_at = ?", reasonAt);
  set("due_at = ?", dueAt);
  set("attempts = attempts + ?", isAttempt ? 1 : undefined);
  set("fate = coalesce(fate, ?)", defaults?.fate);
  set("reason = coalesce(reason, ?)", defaults?.reason && JSON.stringify(defaults.reason));
  set(SET_DUE_NOW, dueBy);
  if (isNext !== undefined) set(isNext ? "lane = lane | ?" : "lane = lane & ~?", NEXT_LANE_BIT);
  return [
    `UPDATE recipients SET ${columns} WHERE +state IN ('${from.join("', '")}') AND message = ? AND position = ?`,
    values,
  ];
}

export function addSqliteSearchKeys(sql: StatementCache, id: string, searchKeys: Iterable<string>): void {
  for (const name of searchKeys) sql.run("INSERT OR IGNORE INTO names VALUES (lower(?), ?)", name, id);
}

export class SqliteRecords implements QueueRecords {
  /** The ids of the content files to remove once the transaction has been committed. */
  readonly filesToRemove: string[] = [];
  readonly #sql: StatementCache;

  constructor(sql: StatementCache) {
    this.#sql = sql;
  }

  addMessage(message: NewMessageRecord, searchKeys: Iterable<string>): void {
    const { id, content } = message;
    if (content && !isSqliteContent(content)) {
      throw new Error("the message content was not stored in this queue");
    }
    this.#sql.run(
      `INSERT INTO messages (id, arrived_at, sender, origin, options, steps, size, header_size, eight_bit,
         submission, review_at, warned, subject, message_id, checksum) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)`,
      id,
      message.arrivedAt,
      message.sender,
      JSON.stringify(message.origin),
      JSON.stringify(message.options),
      JSON.stringify(message.steps),
      content?.size ?? 0,
      content?.headerSize ?? 0,
      Number(content?.eightBit === true),
      message.submission ?? null,
      message.reviewAt ?? null,
      Number(message.warned === true),
      message.subject ?? null,
      message.messageId ?? null,
      content?.checksum ?? null,
    );
    addSqliteSearchKeys(this.#sql, id, searchKeys);
    if (!content) return;
    this.#sql.run("INSERT INTO event_log VALUES (NULL, ?, ?, ?)", Date.now(), id, ARRIVAL_NUMBER);
    this.#sql.run(
      "INSERT INTO texts VALUES (?, ?)",
      id,
      typeof content.bytesOrPath === "string" ? null : content.bytesOrPath,
    );
  }

  addRecipient(
    id: string,
    { position, destination, addressee, dueAt, sendAt, lane, checkpoint }: NewRecipient,
  ): void {
    this.#sql.run(
      `INSERT INTO recipients (message, position, channel, destination, addressee, state, due_at, send_at, lane,
         checkpoint, domain) VALUES (?, ?, ?, ?, ?, 'waiting', ?, ?, ?, ?, ?)`,
      id,
      position,
      destination.channel,
      destination.name,
      JSON.stringify(addressee),
      dueAt,
      sendAt ?? null,
      lane,
      checkpoint ?? null,
      domainKey(addressee, destination),
    );
  }

  addEvent(id: string, event: QueueEvent): void {
    this.#sql.run(
      "INSERT INTO events VALUES (?, coalesce((SELECT max(number) FROM events WHERE message = ?), 0) + 1, ?)",
      id,
      id,
      JSON.stringify(event),
    );
    this.#sql.run(
      "INSERT INTO event_log VALUES (NULL, ?, ?, (SELECT max(number) FROM events WHERE message = ?))",
      Date.now(),
      id,
      id,
    );
  }

  updateRecipient(id: string, position: number, update: RecipientUpdate): boolean {
    const [statement, values] = buildUpdate(update);
    return this.#sql.run(statement, ...values, id, position) > 0;
  }

  updateRecipients(id: string, positions: number[] | undefined, update: RecipientUpdate): number[] {
    // RETURNING would do it in one statement, and take three times as long.
    const selectPositions = "SELECT position FROM recipients WHERE message = ?";
    const [statement, values] = buildUpdate(update);
    const candidates = positions ?? this.#sql.tuples<[number]>(selectPositions, id).flat();
    return candidates.filter((position) => this.#sql.run(statement, ...values, id, position) > 0);
  }

  changeRoute(id: string, position: number, { route, destination }: RouteChange): void {
    // RFC 7396 §2: null in a patch removes the member. A null `domain` makes every search consider the row.
    const { fallbackFrom = null, mayBeDelivered = null } = route;
    this.#sql.run(
      `UPDATE recipients SET channel = ?, destination = ?, addressee = json_patch(addressee, ?), domain = NULL
       WHERE message = ? AND position = ?`,
      destination.channel,
      destination.name,
      JSON.stringify({ ...route, fallbackFrom, mayBeDelivered }),
      id,
      position,
    );
  }

  finishReported(id: string, positions: number[]): boolean {
    if (positions.length === 0) return true;
    const values = [id, JSON.stringify(positions)];
    const countReported = `SELECT count(*) AS count FROM recipients WHERE ${IS_REPORTED}`;
    if (this.#sql.one<{ count: number }>(countReported, ...values)?.count !== positions.length) return false;
    this.#sql.run(`UPDATE recipients SET state = 'done' WHERE ${IS_REPORTED}`, ...values);
    return true;
  }

  updateState(update: StateUpdate): void {
    updateSqliteState(this.#sql, update);
  }

  saveCheckpoint(id: string, position: number, checkpoint: string): void {
    const update = "UPDATE recipients SET checkpoint = ? WHERE message = ? AND position = ?";
    this.#sql.run(update, checkpoint, id, position);
  }

  requestDsnCheck(id: string, at: number): void {
    this.#sql.run(
      "UPDATE messages SET review_at = min(coalesce(review_at, ?), ?), revision = revision + 1 WHERE id = ?",
      at,
      at,
      id,
    );
  }

  scheduleDsnCheck(id: string, revision: number, reviewAt: number | undefined, warned: boolean): void {
    this.#sql.run(
      "UPDATE messages SET warned = warned OR ?, review_at = iif(revision = ?, ?, review_at) WHERE id = ?",
      Number(warned),
      revision,
      reviewAt ?? null,
      id,
    );
  }

  postponeDsnCheck(id: string, until: number): void {
    this.#sql.run("UPDATE messages SET review_at = ? WHERE id = ? AND review_at < ?", until, id, until);
  }

  finish(id: string, at: number): void {
    const wasInRow = this.#sql.run("DELETE FROM texts WHERE message = ? AND bytes IS NOT NULL", id) > 0;
    if (!wasInRow && this.#sql.run("DELETE FROM texts WHERE message = ?", id) > 0) {
      this.filesToRemove.push(id);
    }
    this.#sql.run("UPDATE messages SET finished_at = ?, review_at = NULL WHERE id = ?", at, id);
  }

  postponePruning(id: string, at: number): void {
    this.#sql.run("UPDATE messages SET finished_at = ? WHERE id = ? AND finished_at < ?", at, id, at);
  }

  setDeadMark({ channel, name }: Destination, mark: DeadMark | undefined, at: number): void {
    this.#sql.run("DELETE FROM dead_marks WHERE channel = ? AND destination = ?", channel, name);
    if (!mark) return;
    const reason = JSON.stringify(mark.reason);
    this.#sql.run("INSERT INTO dead_marks VALUES (?, ?, ?, ?, ?)", channel, name, at, mark.until, reason);
  }

  stateOf(id: string, position: number): RecipientState | undefined {
    const select = "SELECT state FROM recipients WHERE message = ? AND position = ?";
    return this.#sql.one<{ state: RecipientState }>(select, id, position)?.state;
  }

  destinationOf(id: string, position: number): Destination {
    const select = "SELECT channel, destination AS name FROM recipients WHERE message = ? AND position = ?";
    const found = this.#sql.one<Destination>(select, id, position);
    if (!found) throw new Error(`${id} has no recipient ${position}`);
    return found;
  }

  isQueued(id: string): boolean {
    return this.#sql.one("SELECT 1 FROM texts WHERE message = ?", id) !== undefined;
  }

  isWarned(id: string): boolean {
    return this.#sql.one("SELECT 1 FROM messages WHERE id = ? AND warned", id) !== undefined;
  }

  hasUntried(id: string): boolean {
    return this.#sql.one(SELECT_UNTRIED, id) !== undefined;
  }

  unfinished(id: string): UnfinishedCounts | undefined {
    // The usual message has just been delivered, and needs only this cheaper query.
    if (!this.#sql.one(SELECT_MAY_BE_UNFINISHED, id)) return undefined;
    const counts = this.#sql.one<UnfinishedCounts>(SELECT_UNFINISHED, id);
    return counts?.pending || counts?.reporting ? counts : undefined;
  }
}
