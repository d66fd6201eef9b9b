/** The read-only queries on an SQLite queue, for listings, searches and statistics. */

import type { Reason } from "../../mail/message/status.ts";
import type { RoutingStep } from "../../routing/types.ts";
import { eventPositionSql, EVENTS_PER_READ, RECIPIENTS_PER_READ } from "../batches.ts";
import {
  type Actor,
  destinationKey,
  type QueueEvent,
  type QueuedMessageHistory,
  NEVER_DUE,
  type QueuedMessage,
  type QueuedRecipient,
} from "../queue.ts";
import { type SqlCondition, selectorToSql, type SqlDialect, groupKeySql } from "../selector-sql.ts";
import type { ContentMatcher } from "../content-matcher.ts";
import { searchHistoryPage } from "../history-sql.ts";
import type { Selector } from "../selector.ts";
import {
  type ChannelActivity,
  AGE_BUCKET_LIMITS_MS,
  type QueueStats,
  type SelectedMessage,
  type GroupCount,
  GROUPINGS,
  type Pause,
  type QueueViews,
  type QueuePage,
} from "../views.ts";
import { type WaitingCountCache, readDeadUntilTimes } from "./waiting-counts.ts";
import { SqliteLeases } from "./leases.ts";
import {
  DEAD_MARK_JOIN,
  MESSAGE_ROW_COLUMNS,
  type SqliteMessageRow,
  RECIPIENT_ROW_COLUMNS,
  type SqliteRecipientRow,
  sqliteRowToEnvelope,
  sqliteRowToRecipient,
} from "./rows.ts";
import { createSqliteDialect } from "./dialect.ts";
import { readSqliteBacklog } from "./due-mail.ts";
import { narrowByIndex } from "./candidates.ts";
import { StatementCache } from "./statements.ts";

/** The FROM clause for all unfinished recipients. It joins the dead marks only if `usedSql` refers to `d.`. */
const unfinishedRecipientsSql = (
  usedSql: string,
): string => `texts t CROSS JOIN messages m ON m.id = t.message
  CROSS JOIN recipients r ON r.message = m.id AND +r.state != 'done' ${/\bd\./.test(usedSql) ? DEAD_MARK_JOIN : ""}`;

const SELECT_RECIPIENTS = `SELECT ${RECIPIENT_ROW_COLUMNS} FROM recipients r ${DEAD_MARK_JOIN} 
  WHERE r.message = ? AND r.position < ${RECIPIENTS_PER_READ} ORDER BY r.position`;
const JSON_ID_LIST = "(SELECT value FROM json_each(?))";

const MAX_SCANNED_PER_PAGE = 5000;
/**
 * A page of results should fit into a socket's buffer, so that its reader can work while the next is selected.
 */
const MAX_RESULTS_PER_PAGE = 250;
const MAX_DEAD_DESTINATIONS = 100;

/** Parallel arrays with an entry for each recipient. The recipients of one message are adjacent. */
type CountColumns = [keys: string[], messages: number[], sizes: number[], arrivals: number[]];

/**
 * Yields a count for each recipient. A message and its size are counted once in each group.
 *
 * This is a generator because V8 treats a long array of counts as long-lived, and keeps a million as garbage.
 */
function* iterateCounts([keys, messages, sizes, arrivals]: CountColumns): Generator<GroupCount> {
  const now = Date.now();
  let earlierKeys: Set<string> | undefined;
  for (let index = 0; index < keys.length; index++) {
    const key = keys[index] ?? "";
    const oldest = arrivals[index] ?? now;
    if (messages[index] !== messages[index - 1]) {
      // A new message begins. It needs a set of keys only if it has more than one recipient.
      earlierKeys = messages[index] === messages[index + 1] ? new Set() : undefined;
    }
    const isFirst = !earlierKeys?.has(key);
    earlierKeys?.add(key);
    let age = 0;
    while (now - oldest >= (AGE_BUCKET_LIMITS_MS[age] ?? Infinity)) age++;
    yield {
      key,
      age,
      messages: Number(isFirst),
      recipients: 1,
      bytes: isFirst ? (sizes[index] ?? 0) : 0,
      oldest,
    };
  }
}

/** Finds since when the first message to arrive has waited. Scheduled mail waits from its send-at time. */
const selectFirstWaiting = (condition: string): string =>
  `SELECT coalesce(r.send_at, m.arrived_at) FROM messages m CROSS JOIN recipients r ON r.message = m.id
   WHERE m.finished_at IS NULL AND +r.state = 'waiting' AND r.due_at != ${NEVER_DUE} AND ${condition}
   ORDER BY m.arrived_at LIMIT 1`;

export class SqliteViews implements QueueViews {
  readonly #sql: StatementCache;
  readonly #leases: SqliteLeases;
  readonly #waitingCounts: WaitingCountCache;
  readonly #dialect: SqlDialect;
  readonly #content: ContentMatcher;

  constructor(
    sql: StatementCache,
    leases: SqliteLeases,
    waitingCounts: WaitingCountCache,
    content: ContentMatcher,
  ) {
    this.#content = content;
    this.#waitingCounts = waitingCounts;
    this.#sql = sql;
    this.#leases = leases;
    this.#dialect = createSqliteDialect(leases);
  }

  async select(selector: Selector, after: string): Promise<QueuePage<SelectedMessage[]>> {
    const [[where, ...values], end] = this.#pageCondition(selector, after);
    const rows = this.#sql.tuples<[id: string, arrivedAt: number, positions: string]>(
      `SELECT t.message, m.arrived_at, json_group_array(r.position) FROM ${unfinishedRecipientsSql(where)}
       WHERE ${where} GROUP BY t.message ORDER BY t.message LIMIT ${MAX_RESULTS_PER_PAGE}`,
      ...values,
    );
    const found = rows.map(([id, arrivedAt, positions]) => ({
      id,
      arrivedAt,
      positions: JSON.parse(positions) as number[],
    }));
    const next = found.length === MAX_RESULTS_PER_PAGE ? found.at(-1)?.id : end;
    return { found: await this.#content.filter(found, selector), next };
  }

  async search(selector: Selector, before: string): ReturnType<QueueViews["search"]> {
    const read = this.#sql.all.bind(this.#sql);
    const { found, next } = await searchHistoryPage(read, this.#dialect, selector, before);
    return { found: await this.#content.filter(found, selector), next };
  }

  async matchingPositions(id: string, selector: Selector): Promise<number[]> {
    const [where, ...values] = selectorToSql(selector, this.#dialect);
    const sql = `SELECT r.position FROM messages m CROSS JOIN recipients r ON r.message = m.id ${DEAD_MARK_JOIN} WHERE m.id = ? AND ${where}`;
    const positions = this.#sql.all<{ position: number }>(sql, id, ...values).map(({ position }) => position);
    return positions.length > 0 && (await this.#content.matches(id, selector)) ? positions : [];
  }

  async count(
    selector: Selector,
    by: (typeof GROUPINGS)[number],
    after: string,
  ): Promise<QueuePage<Iterable<GroupCount>>> {
    if (selector.content !== undefined) return this.#content.count(selector, by, after);
    const [[where, ...values], next] = this.#pageCondition(selector, after);
    const key = groupKeySql(by, selector, this.#dialect);
    // The result is four JSON arrays, because SQLite is slow to group rows, and slower to return them one by
    // one.
    const { columns = "[]" } =
      this.#sql.one<{ columns: string }>(
        `SELECT '[' || json_group_array(${key}) || ',' || json_group_array(t.rowid) || ',' ||
         json_group_array(m.size) || ',' || json_group_array(m.arrived_at) || ']' AS columns
       FROM ${unfinishedRecipientsSql(key + where)} WHERE ${where}`,
        ...values,
      ) ?? {};
    return { found: iterateCounts(JSON.parse(columns) as CountColumns), next };
  }

  async message(id: string): Promise<QueuedMessage | undefined> {
    const row = this.#sql.one<SqliteMessageRow>(
      `SELECT ${MESSAGE_ROW_COLUMNS} FROM messages WHERE id = ?`,
      id,
    );
    return row && this.toMessage(row);
  }

  async messages(ids: string[]): Promise<QueuedMessage[]> {
    const idsJson = JSON.stringify(ids);
    const recipients = new Map<string, SqliteRecipientRow[]>();
    const recipientRows = this.#sql.all<SqliteRecipientRow & { message: string }>(
      `SELECT r.message, ${RECIPIENT_ROW_COLUMNS} FROM recipients r ${DEAD_MARK_JOIN} 
       WHERE r.message IN ${JSON_ID_LIST} AND r.position < ${RECIPIENTS_PER_READ} ORDER BY r.message, r.position`,
      idsJson,
    );
    for (const row of recipientRows) {
      const rows = recipients.get(row.message);
      if (rows) rows.push(row);
      else recipients.set(row.message, [row]);
    }
    return this.#sql
      .all<SqliteMessageRow>(
        `SELECT ${MESSAGE_ROW_COLUMNS} FROM messages WHERE id IN ${JSON_ID_LIST} ORDER BY id`,
        idsJson,
      )
      .map((row) => this.toMessage(row, recipients.get(row.id)));
  }

  async history(id: string): Promise<QueuedMessageHistory | undefined> {
    const row = this.#sql.one<SqliteMessageRow & { steps: string }>(
      `SELECT ${MESSAGE_ROW_COLUMNS}, steps FROM messages WHERE id = ?`,
      id,
    );
    if (!row) return undefined;
    const events = this.#readEvents(id, 0);
    return {
      ...this.toMessage(row),
      steps: JSON.parse(row.steps) as RoutingStep[],
      events: events.map(({ event }) => event),
    };
  }

  async recipients(
    id: string,
    selector: Selector,
    { from, count }: { from: number; count: number },
  ): Promise<QueuedRecipient[]> {
    const [where, ...values] = selectorToSql(selector, this.#dialect);
    // With a list of positions, the plus stops SQLite from scanning the range instead of looking each one up.
    const position = selector.positions ? "+r.position" : "r.position";
    const query = `SELECT ${RECIPIENT_ROW_COLUMNS} FROM messages m CROSS JOIN recipients r ON r.message = m.id ${DEAD_MARK_JOIN}
      WHERE m.id = ? AND ${position} >= ? AND ${where} ORDER BY r.position LIMIT +?`;
    return this.#sql
      .all<SqliteRecipientRow>(query, id, from, ...values, count)
      .map((row) => this.#toRecipient(id, row));
  }

  async events(id: string, after: number, position?: number): ReturnType<QueueViews["events"]> {
    return this.#readEvents(id, after, position);
  }

  async eventCount(id: string): Promise<number> {
    const query = "SELECT max(number) AS count FROM events WHERE message = ?";
    return this.#sql.one<{ count: number | null }>(query, id)?.count ?? 0;
  }

  async find({ prefix, names, uid }: Parameters<QueueViews["find"]>[0], count: number): Promise<string[]> {
    const [isOwnedByUid, ...values] = selectorToSql({ uid }, this.#dialect);
    const selectNewest = (from: string, ...parameters: string[]): string[] =>
      this.#sql
        .all<{ id: string }>(`SELECT m.id FROM ${from} DESC LIMIT ?`, ...parameters, ...values, count)
        .map(({ id }) => id);
    const byPrefix = `messages m WHERE m.id >= ? AND m.id < ? AND ${isOwnedByUid} ORDER BY m.id`;
    const byName = `names n CROSS JOIN messages m ON m.id = n.message WHERE n.name = lower(?) AND ${isOwnedByUid} ORDER BY n.message`;
    // "~" sorts after every character of an id.
    const idsByPrefix = prefix === undefined ? [] : selectNewest(byPrefix, prefix, `${prefix}~`);
    const idsByName = names.flatMap((name) => selectNewest(byName, name));
    return [...new Set([...idsByPrefix, ...idsByName])].sort().reverse().slice(0, count);
  }

  async backlog(id: string, position: number): ReturnType<QueueViews["backlog"]> {
    return readSqliteBacklog(this.#sql, id, position);
  }

  async findSubmission(submission: string): Promise<string | undefined> {
    return this.#sql.one<{ id: string }>("SELECT id FROM messages WHERE submission = ?", submission)?.id;
  }

  async stats(): Promise<QueueStats> {
    const sql = this.#sql;
    const waiting = this.#waitingCounts.current();
    const deadUntilTimes = readDeadUntilTimes(sql);
    const held = sql.all<{ channel: string; held: number }>(
      "SELECT channel, count(*) AS held FROM recipients WHERE state = 'held' GROUP BY channel",
    );
    const channels = new Map(
      held.map((row) => [row.channel, { channel: row.channel, waiting: 0, held: row.held }]),
    );
    for (const { channel, waiting: count } of waiting) {
      const total = channels.get(channel) ?? { channel, waiting: 0, held: 0 };
      total.waiting += count;
      channels.set(channel, total);
    }
    const dead = waiting
      .filter((destination) => deadUntilTimes.has(destinationKey(destination)))
      .sort((a, b) => b.waiting - a.waiting)
      .slice(0, MAX_DEAD_DESTINATIONS)
      .flatMap(({ channel, name, waiting: count }) => {
        const mark = "SELECT until, reason FROM dead_marks WHERE channel = ? AND destination = ?";
        return sql
          .all<{ until: number; reason: string }>(mark, channel, name)
          .map((row) => ({ channel, name, ...row, waiting: count }));
      });
    const oldest = sql.one<{ at: number | null }>(
      `SELECT min(at) AS at FROM (
         SELECT (${selectFirstWaiting("r.send_at IS NULL")}) AS at
         UNION ALL SELECT (${selectFirstWaiting("coalesce(r.send_at, 0) <= ?")}))`,
      Date.now(),
    );
    const pauses = sql.all<Omit<Pause, "actor"> & { actor: string }>(
      "SELECT channel, destination, paused_at AS at, actor FROM pauses",
    );
    return {
      messages: sql.one<{ count: number }>("SELECT count(*) AS count FROM texts")?.count ?? 0,
      oldest: oldest?.at ?? undefined,
      channels: [...channels.values()].sort((a, b) => (a.channel < b.channel ? -1 : 1)),
      dead: dead.map((row) => ({ ...row, reason: JSON.parse(row.reason) as Reason })),
      pauses: pauses.map((row) => ({ ...row, actor: JSON.parse(row.actor) as Actor })),
    };
  }

  async activity(): Promise<ChannelActivity[]> {
    const rows = this.#sql.all<{ channel: string; attemptedAt: number; deliveredAt: number | null }>(
      `SELECT channel, max(reason_at) AS attemptedAt,
              max(reason_at) FILTER (WHERE fate IN ('delivered', 'relayed')) AS deliveredAt
       FROM recipients WHERE attempts > 0 GROUP BY channel`,
    );
    return rows.map((row) => ({ ...row, deliveredAt: row.deliveredAt ?? undefined }));
  }

  toMessage(
    row: SqliteMessageRow,
    rows = this.#sql.all<SqliteRecipientRow>(SELECT_RECIPIENTS, row.id),
  ): QueuedMessage {
    const countAll = "SELECT max(position) + 1 AS count FROM recipients WHERE message = ?";
    const counted =
      rows.length < RECIPIENTS_PER_READ ? undefined : this.#sql.one<{ count: number }>(countAll, row.id);
    return Object.assign(sqliteRowToEnvelope(row), {
      size: row.size,
      revision: row.revision,
      recipients: rows.map((recipient) => this.#toRecipient(row.id, recipient)),
      recipientCount: counted?.count ?? rows.length,
      warned: row.warned !== 0,
      reviewAt: row.review_at ?? undefined,
      finishedAt: row.finished_at ?? undefined,
      subject: row.subject ?? undefined,
      messageId: row.message_id ?? undefined,
    });
  }

  #toRecipient(id: string, row: SqliteRecipientRow): QueuedRecipient {
    const lease = this.#leases.find({ channel: row.channel, name: row.destination }, id);
    const active = lease?.recipients.some(({ position }) => position === row.position) === true;
    return sqliteRowToRecipient(row, { active });
  }

  #readEvents(id: string, after: number, position?: number): { number: number; event: QueueEvent }[] {
    const [isWanted, ...values] = eventPositionSql(position);
    const query = `SELECT number, event FROM events WHERE message = ? AND number > ? AND ${isWanted}
      ORDER BY number LIMIT ${EVENTS_PER_READ}`;
    return this.#sql
      .tuples<[number, string]>(query, id, after, ...values)
      .map(([number, event]) => ({ number, event: JSON.parse(event) as QueueEvent }));
  }

  /** Only leased messages can be active, so a selector for active mail need not read any others. */
  #narrowToLeased(selector: Selector): Selector {
    if (selector.state !== "active") return selector;
    const leased = this.#leases.messageIds();
    return { ...selector, ids: selector.ids?.filter((id) => leased.has(id)) ?? [...leased] };
  }

  /** Returns the SQL condition for one page, and the id at which the page ends. The last page has no end. */
  #pageCondition(selector: Selector, after: string): [SqlCondition, string | undefined] {
    const narrowed = narrowByIndex(this.#sql, this.#narrowToLeased(selector));
    const [where, ...values] = selectorToSql(narrowed, this.#dialect);
    const end = narrowed.ids
      ? undefined
      : this.#sql.one<{ id: string }>(
          `SELECT message AS id FROM texts WHERE message > ? ORDER BY message LIMIT 1 OFFSET ${MAX_SCANNED_PER_PAGE}`,
          after,
        )?.id;
    return [[`t.message > ? AND t.message <= ? AND ${where}`, after, end ?? "~", ...values], end];
  }
}
