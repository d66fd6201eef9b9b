/** Rows as SQLite returns them, and what they mean. */

import type { MailOptions, Origin } from "../../message/envelope.ts";
import type { Reason } from "../../message/status.ts";
import { type Addressee, type Envelope, type Fate, NEVER, type QueuedRecipient } from "../queue.ts";

export interface MessageRow {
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
}

export interface TextRow {
  size: number;
  header_size: number;
  eight_bit: number;
  bytes: Buffer | null;
}

export interface RecipientRow {
  position: number;
  channel: string;
  destination: string;
  addressee: string;
  state: QueuedRecipient["state"];
  fate: Fate | null;
  due_at: number;
  attempts: number;
  reason: string | null;
  reason_at: number | null;
  checkpoint: string | null;
}

export interface DeadMarkRow {
  marked_at: number;
  until: number;
  reason: string;
}

const ON_DEMAND: Reason = { status: "4.3.2", text: 'this channel waits for "mmdf queue flush"' };

export function toEnvelope(row: MessageRow): Envelope {
  return {
    id: row.id,
    arrivedAt: row.arrived_at,
    sender: row.sender,
    origin: JSON.parse(row.origin) as Origin,
    options: JSON.parse(row.options) as MailOptions,
  };
}

export function toRecipient(row: RecipientRow, active: boolean, mark?: DeadMarkRow): QueuedRecipient {
  const isSpared = mark !== undefined && row.state === "waiting";
  const [reason, reasonAt] =
    isSpared && mark.marked_at > (row.reason_at ?? 0)
      ? [mark.reason, mark.marked_at]
      : [row.reason, row.reason_at];
  return Object.assign(JSON.parse(row.addressee) as Addressee, {
    position: row.position,
    state: row.state,
    fate: row.fate ?? undefined,
    active,
    attempts: row.attempts,
    dueAt: isSpared ? Math.max(row.due_at, mark.until) : row.due_at,
    reason:
      reason === null
        ? row.due_at === NEVER && row.fate === null
          ? ON_DEMAND
          : undefined
        : (JSON.parse(reason) as Reason),
    reasonAt: reasonAt ?? undefined,
    checkpoint: row.checkpoint ?? undefined,
  });
}
