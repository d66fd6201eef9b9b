/** Every question to the queue's tables that is not part of delivering. */

import type { Reason } from "../../message/status.ts";
import type { Step } from "../../routing/types.ts";
import {
  type Actor,
  type Destination,
  type Event,
  type History,
  NEVER,
  type QueuedMessage,
} from "../queue.ts";
import { type Condition, conditionOf, type Dialect, groupKey } from "../selection.ts";
import {
  type Activity,
  AGE_LIMITS,
  type Census,
  type Chosen,
  type GroupCount,
  GROUPINGS,
  type Pause,
  type QueueViews,
  type Selector,
  type Stretch,
} from "../views.ts";
import { Leases } from "./leases.ts";
import {
  DEAD_MARK,
  MESSAGE,
  type MessageRow,
  RECIPIENT,
  type RecipientRow,
  toEnvelope,
  toRecipient,
} from "./rows.ts";
import { dialectOf } from "./selection.ts";
import { Statements } from "./statements.ts";

const PENDING = `texts t CROSS JOIN messages m ON m.id = t.message
  CROSS JOIN recipients r ON r.message = m.id AND +r.state != 'done' ${DEAD_MARK}`;

/** Messages that are looked at, and that are given, in one stretch. */
const LOOKED_AT = 5000;
const GIVEN = 250;
const MOST_DEAD = 100;

export class SqliteViews implements QueueViews {
  readonly #sql: Statements;
  readonly #leases: Leases;
  readonly #dialect: Dialect;

  constructor(sql: Statements, leases: Leases) {
    this.#sql = sql;
    this.#leases = leases;
    this.#dialect = dialectOf(leases);
  }

  async select(selector: Selector, after: string): Promise<Stretch<Chosen>> {
    const [[where, ...values], end] = this.#stretch(selector, after);
    const rows = this.#sql.all<{ id: string; positions: string }>(
      `SELECT t.message AS id, json_group_array(r.position) AS positions FROM ${PENDING}
       WHERE ${where} GROUP BY t.message ORDER BY t.message LIMIT ${GIVEN}`,
      ...values,
    );
    const found = rows.map(({ id, positions }) => ({ id, positions: JSON.parse(positions) as number[] }));
    return { found, next: rows.length === GIVEN ? rows.at(-1)?.id : end };
  }

  async fitting(id: string, selector: Selector): Promise<number[]> {
    const [where, ...values] = conditionOf(selector, this.#dialect);
    const sql = `SELECT r.position FROM messages m CROSS JOIN recipients r ON r.message = m.id ${DEAD_MARK} WHERE m.id = ? AND ${where}`;
    return this.#sql.all<{ position: number }>(sql, id, ...values).map(({ position }) => position);
  }

  async count(
    selector: Selector,
    by: (typeof GROUPINGS)[number],
    after: string,
  ): Promise<Stretch<GroupCount>> {
    const [[where, ...values], next] = this.#stretch(selector, after);
    const age = AGE_LIMITS.map((limit) => `(waited >= ${limit})`).join(" + ");
    const found = this.#sql.all<GroupCount>(
      `SELECT key, ${age} AS age, count(*) AS messages, sum(recipients) AS recipients, sum(size) AS bytes, min(arrived_at) AS oldest
       FROM (SELECT ${groupKey(by, selector, this.#dialect)} AS key, count(*) AS recipients, m.size, m.arrived_at, ? - m.arrived_at AS waited
             FROM ${PENDING} WHERE ${where} GROUP BY t.message, 1)
       GROUP BY 1, 2`,
      Date.now(),
      ...values,
    );
    return { found, next };
  }

  async message(id: string): Promise<QueuedMessage | undefined> {
    const row = this.#sql.one<MessageRow>(`SELECT ${MESSAGE} FROM messages WHERE id = ?`, id);
    return row && this.toMessage(row);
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
      ...this.toMessage(row),
      steps: JSON.parse(row.steps) as Step[],
      events: events.map(({ event }) => JSON.parse(event) as Event),
    };
  }

  async find({ prefix, names, uid }: Parameters<QueueViews["find"]>[0], count: number): Promise<string[]> {
    const [isTheirs, ...values] = conditionOf({ uid }, this.#dialect);
    const newest = (from: string, ...given: string[]): string[] =>
      this.#sql
        .all<{ id: string }>(`SELECT m.id FROM ${from} DESC LIMIT ?`, ...given, ...values, count)
        .map(({ id }) => id);
    const ids = [
      ...(prefix === undefined
        ? []
        : newest(
            `messages m WHERE m.id >= ? AND m.id < ? AND ${isTheirs} ORDER BY m.id`,
            prefix,
            `${prefix}~`,
          )),
      ...names.flatMap((name) =>
        newest(
          `names n CROSS JOIN messages m ON m.id = n.message WHERE n.name = lower(?) AND ${isTheirs} ORDER BY n.message`,
          name,
        ),
      ),
    ];
    return [...new Set(ids)].sort().reverse().slice(0, count);
  }

  async findSubmission(submission: string): Promise<string | undefined> {
    return this.#sql.one<{ id: string }>("SELECT id FROM messages WHERE submission = ?", submission)?.id;
  }

  async census(): Promise<Census> {
    const sql = this.#sql;
    const channels = sql.all<Census["channels"][number]>(
      `SELECT channel, sum(waiting) AS waiting, sum(held) AS held FROM (
         SELECT channel, count(*) AS waiting, 0 AS held FROM recipients WHERE state = 'waiting' GROUP BY channel
         UNION ALL SELECT channel, 0, count(*) FROM recipients WHERE state = 'held' GROUP BY channel)
       GROUP BY channel`,
    );
    const dead = sql.all<Destination & { until: number; reason: string; waiting: number }>(
      `SELECT channel, destination AS name, until, reason,
         (SELECT count(*) FROM recipients r WHERE state = 'waiting' AND r.channel = d.channel AND r.destination = d.destination) AS waiting
       FROM dead_marks d WHERE waiting > 0 ORDER BY waiting DESC LIMIT ${MOST_DEAD}`,
    );
    const oldest = sql.one<{ at: number }>(
      `SELECT arrived_at AS at FROM messages m WHERE finished_at IS NULL AND EXISTS (
         SELECT 1 FROM recipients r WHERE r.message = m.id AND +r.state = 'waiting' AND r.due_at != ${NEVER})
       ORDER BY arrived_at LIMIT 1`,
    );
    const pauses = sql.all<Omit<Pause, "actor"> & { actor: string }>(
      "SELECT channel, destination, paused_at AS at, actor FROM pauses",
    );
    return {
      messages: sql.one<{ count: number }>("SELECT count(*) AS count FROM texts")?.count ?? 0,
      oldest: oldest?.at,
      channels,
      dead: dead.map((row) => ({ ...row, reason: JSON.parse(row.reason) as Reason })),
      pauses: pauses.map((row) => ({ ...row, actor: JSON.parse(row.actor) as Actor })),
    };
  }

  async activity(): Promise<Activity[]> {
    const rows = this.#sql.all<{ channel: string; attemptedAt: number; deliveredAt: number | null }>(
      `SELECT channel, max(reason_at) AS attemptedAt,
              max(reason_at) FILTER (WHERE fate IN ('delivered', 'relayed')) AS deliveredAt
       FROM recipients WHERE attempts > 0 GROUP BY channel`,
    );
    return rows.map((row) => ({ ...row, deliveredAt: row.deliveredAt ?? undefined }));
  }

  toMessage(row: MessageRow): QueuedMessage {
    const rows = this.#sql.all<RecipientRow>(
      `SELECT ${RECIPIENT} FROM recipients r ${DEAD_MARK} WHERE r.message = ? ORDER BY r.position`,
      row.id,
    );
    const isActive = ({ channel, destination: name, position }: RecipientRow): boolean =>
      this.#leases.find({ channel, name }, row.id)?.recipients.some((each) => each.position === position) ===
      true;
    return {
      ...toEnvelope(row),
      size: row.size,
      revision: row.revision,
      recipients: rows.map((each) => toRecipient(each, isActive(each))),
      warned: row.warned !== 0,
      reviewAt: row.review_at ?? undefined,
      finishedAt: row.finished_at ?? undefined,
      subject: row.subject ?? undefined,
      messageId: row.message_id ?? undefined,
    };
  }

  /** The condition for one stretch, and the id at which that ends unless it is the last. */
  #stretch(selector: Selector, after: string): [Condition, string | undefined] {
    const [where, ...values] = conditionOf(selector, this.#dialect);
    const end = selector.ids
      ? undefined
      : this.#sql.one<{ id: string }>(
          `SELECT message AS id FROM texts WHERE message > ? ORDER BY message LIMIT 1 OFFSET ${LOOKED_AT}`,
          after,
        )?.id;
    return [[`t.message > ? AND t.message <= ? AND ${where}`, after, end ?? "~", ...values], end];
  }
}
