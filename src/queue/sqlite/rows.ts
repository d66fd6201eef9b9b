/** The row types that SQLite returns, the SQL that selects them, and their conversion to the queue's types. */

import type { MailOptions, Origin } from "../../mail/message/envelope.ts";
import type { Reason } from "../../mail/message/status.ts";
import {
  type EnvelopeRecipient,
  type Envelope,
  type FinalStatus,
  NEVER_DUE,
  ON_DEMAND_REASON,
  type QueuedRecipient,
} from "../queue.ts";

export interface SqliteMessageRow {
  id: string;
  arrived_at: number;
  sender: string;
  origin: string;
  options: string;
  size: number;
  warned: number;
  revision: number;
  review_at: number | null;
  finished_at: number | null;
  subject: string | null;
  message_id: string | null;
}

export interface SqliteContentRow {
  size: number;
  header_size: number;
  eight_bit: number;
  checksum: number | null;
  bytes: Buffer | null;
}

export interface SqliteRecipientRow {
  position: number;
  channel: string;
  destination: string;
  addressee: string;
  state: QueuedRecipient["state"];
  fate: FinalStatus | null;
  due_at: number;
  attempts: number;
  reason: string | null;
  reason_at: number | null;
  checkpoint: string | null;
  paused: number;
}

export const MESSAGE_ROW_COLUMNS =
  "id, arrived_at, sender, origin, options, size, warned, revision, review_at, finished_at, subject, message_id";

/**
 * Joins a waiting recipient `r` to its destination's dead mark `d`. The recipient shows the mark's reason if
 * the mark is newer than its own last attempt.
 */
export const DEAD_MARK_JOIN =
  "LEFT JOIN dead_marks d ON +r.state = 'waiting' AND d.channel = r.channel AND d.destination = r.destination";
const IS_MARK_NEWER = "d.marked_at > coalesce(r.reason_at, 0)";
export const REASON_SQL = `coalesce(iif(${IS_MARK_NEWER}, d.reason, r.reason), iif(r.due_at = ${NEVER_DUE} AND r.fate IS NULL, '${JSON.stringify(ON_DEMAND_REASON)}', NULL))`;
/** The first test is made once for a whole query, and usually saves four index lookups for each recipient. */
export const IS_PAUSED = `(EXISTS (SELECT 1 FROM pauses) AND +r.state = 'waiting' AND EXISTS (
  SELECT 1 FROM pauses p WHERE p.channel IN (r.channel, '*') AND p.destination IN (r.destination, '*')))`;

/** The columns of SqliteRecipientRow. The query must include DEAD_MARK_JOIN. */
export const RECIPIENT_ROW_COLUMNS = `r.position, r.channel, r.destination, r.addressee, r.state, r.fate, r.attempts, r.checkpoint,
  max(r.due_at, coalesce(d.until, 0)) AS due_at, ${REASON_SQL} AS reason, iif(${IS_MARK_NEWER}, d.marked_at, r.reason_at) AS reason_at,
  ${IS_PAUSED} AS paused`;

export function sqliteRowToEnvelope(row: SqliteMessageRow): Envelope {
  return {
    id: row.id,
    arrivedAt: row.arrived_at,
    sender: row.sender,
    origin: JSON.parse(row.origin) as Origin,
    options: JSON.parse(row.options) as MailOptions,
  };
}

export function sqliteRowToRecipient(
  row: SqliteRecipientRow,
  { active }: { active: boolean },
): QueuedRecipient {
  return Object.assign(JSON.parse(row.addressee) as EnvelopeRecipient, {
    position: row.position,
    state: row.state,
    fate: row.fate ?? undefined,
    active,
    paused: row.paused === 1,
    attempts: row.attempts,
    dueAt: row.due_at,
    reason: row.reason === null ? undefined : (JSON.parse(row.reason) as Reason),
    reasonAt: row.reason_at ?? undefined,
    checkpoint: row.checkpoint ?? undefined,
  });
}
