/**
 * The read-only queries on a PostgreSQL queue, for listings, searches and statistics. They cover the whole
 * cluster.
 */

import type { RoutingStep } from "../../routing/types.ts";
import { eventPositionSql, EVENTS_PER_READ, RECIPIENTS_PER_READ } from "../batches.ts";
import type { NodeStats } from "../cluster.ts";
import {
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
  type GROUPINGS,
  type QueueViews,
  type QueuePage,
} from "../views.ts";
import { type PostgresConnection, sql } from "./connection.ts";
import {
  ACTIVE_NODE_SQL,
  createPostgresDialect,
  POSTGRES_DEAD_MARK_JOIN,
  POSTGRES_IS_PAUSED,
  IS_DEAD_MARK_NEWER,
  IS_WAITING,
  rowReaderOf,
  toNumberedQuery,
  POSTGRES_REASON_SQL,
} from "./dialect.ts";
import { IS_NODE_PRESENT } from "./membership.ts";
import {
  searchKeySql,
  ENVELOPE_COLUMNS,
  type PostgresMessageRow,
  DATABASE_NOW,
  type PostgresRecipientRow,
  postgresRowToEnvelope,
  postgresRowToRecipient,
} from "./rows.ts";
import { readPostgresBacklog } from "./turn-planner.ts";

type RecipientViewRow = PostgresRecipientRow & { paused: boolean; active_on: string | null };
type MessageViewRow = PostgresMessageRow & { recipients: RecipientViewRow[]; recipient_count: number };

const RECIPIENT_VIEW_COLUMNS = `r.position, r.node, r.addressee, r.state, r.fate, r.attempts, r.checkpoint, greatest(r.due_at, d.until) AS due_at,
  ${POSTGRES_REASON_SQL} AS reason, CASE WHEN ${IS_DEAD_MARK_NEWER} THEN d.marked_at ELSE r.reason_at END AS reason_at,
  ${POSTGRES_IS_PAUSED} AS paused, ${ACTIVE_NODE_SQL} AS active_on`;

/** Selects a message together with its first recipients, so that both come from the same snapshot. */
const MESSAGE_VIEW_COLUMNS = `${ENVELOPE_COLUMNS}, m.node, m.size, m.warned, m.revision, m.review_at, m.finished_at, m.subject, m.message_id,
  (SELECT position + 1 FROM recipients WHERE message = m.id ORDER BY position DESC LIMIT 1) AS recipient_count,
  (SELECT json_agg(shown ORDER BY position) FROM (
    SELECT ${RECIPIENT_VIEW_COLUMNS} FROM recipients r ${POSTGRES_DEAD_MARK_JOIN}
    WHERE r.message = m.id AND r.position < ${RECIPIENTS_PER_READ}) shown) AS recipients`;

/**
 * The FROM clause for unfinished recipients. `OFFSET 0` makes the planner start from `texts`, and so skip the
 * history.
 */
const unfinishedRecipientsSql = (columns: string, where: string, groupBy = ""): string => `texts t, LATERAL (
    SELECT ${columns} FROM messages m JOIN recipients r ON r.message = m.id AND r.state != 'done' ${POSTGRES_DEAD_MARK_JOIN}
    WHERE m.id = t.message AND ${where} ${groupBy} OFFSET 0) found`;

const MAX_SCANNED_PER_PAGE = 5000;
const MAX_RESULTS_PER_PAGE = 250;
const MAX_DEAD_DESTINATIONS = 100;

/** Finds since when the first message to arrive has waited. Scheduled mail waits from its send-at time. */
const selectFirstWaiting = (condition: string): string =>
  `SELECT coalesce(send_at, arrived_at) FROM messages m, LATERAL (SELECT r.send_at FROM recipients r
     WHERE r.message = m.id AND ${IS_WAITING} AND r.due_at != ${NEVER_DUE} AND ${condition} LIMIT 1) found
   WHERE finished_at IS NULL ORDER BY arrived_at LIMIT 1`;

const SELECT_STATS = `
  WITH waiting AS MATERIALIZED (
    SELECT channel, destination, node, count(*) FROM recipients WHERE state = 'waiting' GROUP BY 1, 2, 3)
  SELECT (SELECT count(*) FROM texts) AS messages,
    least((${selectFirstWaiting("r.send_at IS NULL")}), (${selectFirstWaiting("coalesce(r.send_at, 0) <= $1")})) AS oldest,
    (SELECT coalesce(json_agg(each ORDER BY channel), '[]') FROM (
       SELECT channel, sum(waiting) AS waiting, sum(held) AS held FROM (
         SELECT channel, count AS waiting, 0 AS held FROM waiting
         UNION ALL SELECT channel, 0, count(*) FROM recipients WHERE state = 'held' GROUP BY channel) counts
       GROUP BY channel) each) AS channels,
    (SELECT coalesce(json_agg(each), '[]') FROM (
       SELECT channel, destination AS name, until, reason, count AS waiting
       FROM dead_marks JOIN waiting USING (channel, destination, node) ORDER BY count DESC LIMIT ${MAX_DEAD_DESTINATIONS}) each) AS dead,
    (SELECT coalesce(json_agg(each), '[]') FROM (
       SELECT channel, destination, paused_at AS at, actor FROM pauses ORDER BY 1, 2) each) AS pauses,
    (SELECT coalesce(json_strip_nulls(json_agg(each ORDER BY name)), '[]') FROM (
       SELECT name, ${IS_NODE_PRESENT} AS "isPresent", round(extract(epoch FROM seen_at) * 1000) AS "seenAt", version,
         (SELECT count(*) FROM leases l WHERE l.node = name AND l.until > ${DATABASE_NOW}) AS active,
         coalesce(pinned, 0) AS pinned, coalesce(traffic, '{}') AS traffic
       FROM (SELECT * FROM nodes WHERE run IS NOT NULL) nodes
         FULL JOIN (SELECT node AS name, sum(count) AS pinned FROM waiting WHERE node != '' GROUP BY 1) pins USING (name)
     ) each) AS nodes`;

const toRecipient = (row: RecipientViewRow): QueuedRecipient =>
  postgresRowToRecipient(row, row.active_on ?? undefined, row.paused);

function toMessage(row: MessageViewRow, node: string): QueuedMessage {
  return {
    ...postgresRowToEnvelope(row),
    node: row.node,
    isFromOtherNode: row.node !== node,
    size: row.size,
    revision: row.revision,
    recipients: row.recipients.map(toRecipient),
    recipientCount: row.recipient_count,
    warned: row.warned,
    reviewAt: row.review_at ?? undefined,
    finishedAt: row.finished_at ?? undefined,
    subject: row.subject ?? undefined,
    messageId: row.message_id ?? undefined,
  };
}

export class PostgresViews implements QueueViews {
  readonly #lookups: PostgresConnection;
  readonly #scans: PostgresConnection;
  readonly #node: string;
  readonly #dialect: SqlDialect;
  readonly #content: ContentMatcher;

  /** Slow queries use `scans`, so that they delay no DSN check or pickup on `lookups`. */
  constructor(lookups: PostgresConnection, scans: PostgresConnection, node: string, content: ContentMatcher) {
    this.#content = content;
    this.#node = node;
    this.#dialect = createPostgresDialect(node);
    this.#lookups = lookups;
    this.#scans = scans;
  }

  async select(selector: Selector, after: string): Promise<QueuePage<SelectedMessage[]>> {
    const [where, ...values] = selectorToSql(selector, this.#dialect);
    const [[isInPage, ...bounds], end] = await this.#pageCondition(selector, after);
    const columns =
      'min(m.arrived_at) AS "arrivedAt", array_agg(r.position ORDER BY r.position) AS positions';
    const found = await this.#scans.all<SelectedMessage>(
      toNumberedQuery(
        `SELECT t.message AS id, found.* FROM ${unfinishedRecipientsSql(columns, where)}
         WHERE ${isInPage} AND positions IS NOT NULL ORDER BY t.message LIMIT ${MAX_RESULTS_PER_PAGE}`,
        ...values,
        ...bounds,
      ),
    );
    const next = found.length === MAX_RESULTS_PER_PAGE ? found.at(-1)?.id : end;
    return { found: await this.#content.filter(found, selector), next };
  }

  async search(selector: Selector, before: string): ReturnType<QueueViews["search"]> {
    const { found, next } = await searchHistoryPage(
      rowReaderOf(this.#scans),
      this.#dialect,
      selector,
      before,
    );
    return { found: await this.#content.filter(found, selector), next };
  }

  async matchingPositions(id: string, selector: Selector): Promise<number[]> {
    const [matching, ...values] = this.#matchingRecipientsSql(id, selector);
    const text = `SELECT r.position FROM ${matching} ORDER BY 1`;
    const rows = await this.#lookups.all<{ position: number }>(toNumberedQuery(text, ...values));
    if (rows.length === 0 || !(await this.#content.matches(id, selector))) return [];
    return rows.map(({ position }) => position);
  }

  async count(
    selector: Selector,
    by: (typeof GROUPINGS)[number],
    after: string,
  ): Promise<QueuePage<Iterable<GroupCount>>> {
    if (selector.content !== undefined) return this.#content.count(selector, by, after);
    const [where, ...values] = selectorToSql(selector, this.#dialect);
    const [[isInPage, ...bounds], next] = await this.#pageCondition(selector, after);
    const columns = `${groupKeySql(by, selector, this.#dialect)} AS key, count(*) AS recipients, m.size, m.arrived_at`;
    const found = await this.#scans.all<GroupCount>(
      toNumberedQuery(
        `SELECT key, width_bucket(?::bigint - arrived_at, ARRAY[${AGE_BUCKET_LIMITS_MS.join()}]::bigint[]) AS age, count(*) AS messages,
           sum(recipients) AS recipients, sum(size) AS bytes, min(arrived_at) AS oldest
         FROM ${unfinishedRecipientsSql(columns, where, "GROUP BY 1, m.id")} WHERE ${isInPage} GROUP BY 1, 2`,
        Date.now(),
        ...values,
        ...bounds,
      ),
    );
    return { found, next };
  }

  async message(id: string): Promise<QueuedMessage | undefined> {
    const row = await this.#lookups.one<MessageViewRow>(
      sql(`SELECT ${MESSAGE_VIEW_COLUMNS} FROM messages m WHERE id = $1`, id),
    );
    return row && toMessage(row, this.#node);
  }

  async messages(ids: string[]): Promise<QueuedMessage[]> {
    const query = sql(`SELECT ${MESSAGE_VIEW_COLUMNS} FROM messages m WHERE id = ANY($1) ORDER BY id`, ids);
    return (await this.#lookups.all<MessageViewRow>(query)).map((row) => toMessage(row, this.#node));
  }

  async history(id: string): Promise<QueuedMessageHistory | undefined> {
    const events = `ARRAY(SELECT event FROM events WHERE message = m.id ORDER BY number LIMIT ${EVENTS_PER_READ}) AS history`;
    const row = await this.#lookups.one<MessageViewRow & { history: string[] }>(
      sql(`SELECT ${MESSAGE_VIEW_COLUMNS}, steps, ${events} FROM messages m WHERE id = $1`, id),
    );
    if (!row) return undefined;
    return {
      ...toMessage(row, this.#node),
      steps: JSON.parse(row.steps) as RoutingStep[],
      events: row.history.map((event) => JSON.parse(event) as QueueEvent),
    };
  }

  async recipients(
    id: string,
    selector: Selector,
    { from, count }: { from: number; count: number },
  ): Promise<QueuedRecipient[]> {
    const [matching, ...values] = this.#matchingRecipientsSql(id, selector);
    const text = `SELECT ${RECIPIENT_VIEW_COLUMNS} FROM ${matching} AND r.position >= ? ORDER BY r.position LIMIT ?`;
    const rows = await this.#lookups.all<RecipientViewRow>(toNumberedQuery(text, ...values, from, count));
    return rows.map(toRecipient);
  }

  async events(id: string, after: number, position?: number): ReturnType<QueueViews["events"]> {
    const [isWanted, ...values] = eventPositionSql(position);
    const text = `SELECT number, event FROM events WHERE message = ? AND number > ? AND ${isWanted}
      ORDER BY number LIMIT ${EVENTS_PER_READ}`;
    const rows = await this.#lookups.all<{ number: number; event: string }>(
      toNumberedQuery(text, id, after, ...values),
    );
    return rows.map(({ number, event }) => ({ number, event: JSON.parse(event) as QueueEvent }));
  }

  async eventCount(id: string): Promise<number> {
    const query = sql("SELECT events FROM messages WHERE id = $1", id);
    return (await this.#lookups.one<{ events: number }>(query))?.events ?? 0;
  }

  /**
   * Implements Queue.dueDsnChecks. Two nodes may get the same message, but `commitDsnCheck` accepts the DSNs of
   * only one.
   */
  async nextDsnChecks(
    count: number,
    dueBy: number,
  ): Promise<{ messages: QueuedMessage[]; nextDueAt?: number }> {
    const [due, next] = await Promise.all([
      this.#lookups.all<MessageViewRow>(
        sql(
          `SELECT ${MESSAGE_VIEW_COLUMNS} FROM messages m WHERE review_at <= $1 ORDER BY review_at LIMIT $2`,
          dueBy,
          count,
        ),
      ),
      this.#lookups.all<{ at: number }>(
        sql(
          "SELECT review_at AS at FROM messages WHERE review_at IS NOT NULL ORDER BY review_at LIMIT $1",
          count + 1,
        ),
      ),
    ]);
    return { messages: due.map((row) => toMessage(row, this.#node)), nextDueAt: next[due.length]?.at };
  }

  async find({ prefix, names, uid }: Parameters<QueueViews["find"]>[0], count: number): Promise<string[]> {
    const [isOwnedByUid, ...values] = selectorToSql({ uid }, this.#dialect);
    const selectNewest = (from: string, ...parameters: string[]): Promise<{ id: string }[]> =>
      this.#scans.all(
        toNumberedQuery(`SELECT m.id FROM ${from} DESC LIMIT ?`, ...parameters, ...values, count),
      );
    const byName = `names n JOIN messages m ON m.id = n.message WHERE n.name = ${searchKeySql("?::text")} AND ${isOwnedByUid} ORDER BY n.message`;
    const byPrefix = `messages m WHERE m.id >= ? AND m.id < ? AND ${isOwnedByUid} ORDER BY m.id`;
    const found = await Promise.all([
      // "~" sorts after every character of an id.
      prefix === undefined ? [] : selectNewest(byPrefix, prefix, `${prefix}~`),
      ...names.map((name) => selectNewest(byName, name)),
    ]);
    const ids = new Set(found.flat().map(({ id }) => id));
    return [...ids].sort().reverse().slice(0, count);
  }

  backlog(id: string, position: number): ReturnType<QueueViews["backlog"]> {
    return readPostgresBacklog(this.#lookups, this.#node, id, position);
  }

  async findSubmission(submission: string): Promise<string | undefined> {
    const query = sql("SELECT id FROM messages WHERE submission = $1", submission);
    return (await this.#lookups.one<{ id: string }>(query))?.id;
  }

  async stats(): Promise<QueueStats & { nodes: NodeStats[] }> {
    const stats = await this.#scans.one<QueueStats & { nodes: NodeStats[] }>(sql(SELECT_STATS, Date.now()));
    if (!stats) throw new Error("the database returned no queue statistics");
    return { ...stats, oldest: stats.oldest ?? undefined };
  }

  async activity(): Promise<ChannelActivity[]> {
    const rows = await this.#scans.all<ChannelActivity>(
      sql(`SELECT channel, max(reason_at) AS "attemptedAt",
             max(reason_at) FILTER (WHERE fate IN ('delivered', 'relayed')) AS "deliveredAt"
           FROM recipients WHERE attempts > 0 GROUP BY channel`),
    );
    return rows.map((row) => ({ ...row, deliveredAt: row.deliveredAt ?? undefined }));
  }

  /** Returns the FROM and WHERE clauses for the matching recipients of one message. */
  #matchingRecipientsSql(id: string, { positions, ...selector }: Selector): SqlCondition {
    const [where, ...values] = selectorToSql(selector, this.#dialect);
    // Each position is looked up by itself, because the planner would compare them all with every recipient.
    const [recipients, ...keys] = positions
      ? [
          `(SELECT found.* FROM unnest(?::integer[]) n,
             LATERAL (SELECT * FROM recipients WHERE message = ? AND position = n OFFSET 0) found)`,
          `{${positions.join()}}`,
          id,
        ]
      : ["recipients"];
    const from = `messages m JOIN ${recipients} r ON r.message = m.id ${POSTGRES_DEAD_MARK_JOIN}`;
    return [`${from} WHERE m.id = ? AND ${where}`, ...keys, id, ...values];
  }

  /**
   * Returns the condition on `texts t` for one page, and the id at which the page ends. The last page has no
   * end.
   */
  async #pageCondition({ ids }: Selector, after: string): Promise<[SqlCondition, string | undefined]> {
    if (ids) {
      const [hasId, ...values] = this.#dialect.hasId("t.message", ids);
      return [[`t.message > ? AND ${hasId}`, after, ...values], undefined];
    }
    const end = await this.#scans.one<{ id: string }>(
      sql(
        `SELECT message AS id FROM texts WHERE message > $1 ORDER BY message LIMIT 1 OFFSET ${MAX_SCANNED_PER_PAGE}`,
        after,
      ),
    );
    return [["t.message > ? AND t.message <= ?", after, end?.id ?? "~"], end?.id];
  }
}
