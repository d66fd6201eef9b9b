/**
 * The rows of one transaction. They are locked and read in one round trip, changed in memory by the
 * rules that every store shares, and written back with the commit in another.
 */

import { HOME } from "../cluster.ts";
import {
  type DeadMark,
  type Destination,
  destinationKey,
  type Event,
  type Lease,
  type Target,
} from "../queue.ts";
import type { Arrival, Move, NewRecipient, Records, State, Unfinished } from "../records.ts";
import { plain, type Query, type Session, sql } from "./connection.ts";
import {
  forRows,
  insert,
  insertNames,
  type MessageRow,
  type MessageStanding,
  NOW,
  type RecipientRow,
  rowsOf,
  STANDING,
  tally,
} from "./rows.ts";
import { removeTexts, textRow } from "./texts.ts";

interface LeaseRow {
  message: string;
  token: number;
  isLive: boolean;
}

interface Entry {
  message: MessageStanding;
  recipients: Map<number, RecipientRow>;
  leases: LeaseRow[];
  isNew: boolean;
}

// In order of id, so that two nodes never wait for each other.
const LOCK = `SELECT id, node, ${STANDING} FROM messages WHERE id = ANY ($1) ORDER BY id FOR UPDATE`;
// OFFSET keeps the planner from turning the join round.
const READ_RECIPIENTS = `SELECT to_json(r) AS row FROM recipients r WHERE message = ANY ($1) UNION ALL
  SELECT row FROM unnest($2::text[], $3::int[]) AS wanted (id, n),
    LATERAL (SELECT to_json(r) AS row FROM recipients r WHERE message = id AND position = n OFFSET 0) found`;
const READ_LEASES = `SELECT message, token, until > ${NOW} AS "isLive" FROM leases WHERE message = ANY ($1)`;

const fromRow = (row: string, columns: string): string => columns.replace(/\w+/g, `${row}.$&`);
const MOVABLE = "state, fate, due_at, attempts, reason, reason_at, checkpoint";
const OR_UPDATE = `ON CONFLICT (message, position) DO UPDATE SET (${MOVABLE}) = (${fromRow("excluded", MOVABLE)})`;
const UPDATE_MESSAGES = `UPDATE messages m SET (${STANDING}) = (${fromRow("n", STANDING)})
  FROM ${rowsOf("messages")} n WHERE m.id = ANY ($2) AND m.id = n.id`;
const CLEAR_MARKS = `DELETE FROM dead_marks WHERE (channel, destination) IN (SELECT channel, destination FROM ${rowsOf("dead_marks")})`;
// A mailbox or a socket that is dead on this node says nothing of its namesakes on the others.
const SET_MARKS = `INSERT INTO dead_marks SELECT n.channel, n.destination,
    coalesce((SELECT r.node FROM recipients r WHERE r.state = 'waiting'
      AND (r.channel, r.destination, r.node) = (n.channel, n.destination, n.node) LIMIT 1), ''),
    n.marked_at, n.until, n.reason
  FROM ${rowsOf("dead_marks")} n
  ON CONFLICT (channel, destination, node) DO UPDATE
  SET (marked_at, until, reason) = (excluded.marked_at, excluded.until, excluded.reason)`;

export class WorkingSet implements Records {
  readonly events: { message: string; number: number; event: string; token?: number }[] = [];
  readonly marks = new Map<string, { destination: Destination; mark: DeadMark | undefined; at: number }>();
  /** The keys of destinations that have been given mail for another node. */
  readonly pinnedElsewhere = new Set<string>();
  /** Further statements for the same transaction. */
  readonly also: Query[] = [];
  readonly #node: string;
  readonly #entries = new Map<string, Entry>();
  readonly #added: MessageRow[] = [];
  readonly #texts: ReturnType<typeof textRow>[] = [];
  readonly #names: { name: string; message: string }[] = [];
  readonly #changedMessages = new Set<MessageStanding>();
  readonly #changedRecipients = new Set<RecipientRow>();
  readonly #finished: string[] = [];
  readonly #ended: LeaseRow[] = [];

  constructor(node: string) {
    this.#node = node;
  }

  /** Each statement after the first sees all that the locks' last holders committed. */
  async read(session: Session, touched: Target[]): Promise<void> {
    const ids = touched.map(({ id }) => id);
    const whole = touched.flatMap(({ id, positions }) => (positions ? [] : id));
    const named = touched.flatMap(({ id, positions = [] }) => positions.map(() => id));
    const positions = touched.flatMap((each) => each.positions ?? []);
    const [, messages, recipients, leases] = await session.together(() => [
      session.all(plain("BEGIN")),
      session.all<MessageStanding>(sql(LOCK, ids)),
      session.all<{ row: RecipientRow }>(sql(READ_RECIPIENTS, whole, named, positions)),
      session.all<LeaseRow>(sql(READ_LEASES, ids)),
    ]);
    for (const message of messages) {
      this.#entries.set(message.id, { message, recipients: new Map(), leases: [], isNew: false });
    }
    for (const { row } of recipients) this.#entries.get(row.message)?.recipients.set(row.position, row);
    for (const lease of leases) this.#entries.get(lease.message)?.leases.push(lease);
  }

  writes(): Query[] {
    const changed = [...this.#changedMessages];
    const marks = [...this.marks.values()].map(({ destination: { channel, name }, mark, at }) => ({
      channel,
      destination: name,
      node: this.#node,
      marked_at: at,
      ...mark,
    }));
    const ended = [this.#ended.map(({ message }) => message), this.#ended.map(({ token }) => token)];
    return [
      ...insert("messages", this.#added),
      ...insert("texts", this.#texts),
      ...insertNames(this.#names),
      ...forRows(
        UPDATE_MESSAGES,
        changed,
        changed.map(({ id }) => id),
      ),
      ...insert("recipients", [...this.#changedRecipients], OR_UPDATE),
      ...insert("events", this.events),
      ...(this.#finished.length > 0 ? [removeTexts(this.#finished)] : []),
      ...(this.#ended.length > 0
        ? [sql("DELETE FROM leases WHERE message = ANY ($1) AND token = ANY ($2)", ...ended)]
        : []),
      ...forRows(
        CLEAR_MARKS,
        marks.filter(({ reason }) => !reason),
      ),
      ...forRows(
        SET_MARKS,
        marks.filter(({ reason }) => reason),
      ),
      ...this.also,
    ];
  }

  /** The fence. A lease that has run out still stands until somebody takes its mail. */
  holds({ id, token }: Lease): boolean {
    return this.#entries.get(id)?.leases.some((each) => each.token === token) === true;
  }

  /** After its outcome has been recorded. */
  endLease({ id, token }: Lease): void {
    const last = this.events.findLast(({ message }) => message === id);
    if (last) last.token = token;
    this.#endLeases(id, (each) => each.token === token);
  }

  isInFlight(id: string): boolean {
    return this.#entries.get(id)?.leases.some(({ isLive }) => isLive) === true;
  }

  voidLeases(id: string): void {
    this.#endLeases(id, () => true);
  }

  addMessage(arrival: Arrival, names: Iterable<string>, parent: string | undefined): void {
    const { id, text } = arrival;
    const message: MessageRow = {
      id,
      node: this.#entries.get(parent ?? "")?.message.node ?? this.#node,
      arrived_at: arrival.arrivedAt,
      sender: arrival.sender,
      origin: arrival.origin,
      options: JSON.stringify(arrival.options),
      steps: JSON.stringify(arrival.steps),
      subject: arrival.subject ?? null,
      message_id: arrival.messageId ?? null,
      size: text?.size ?? 0,
      header_size: text?.headerSize ?? 0,
      eight_bit: text?.eightBit === true,
      submission: arrival.submission ?? null,
      warned: arrival.warned === true,
      revision: 0,
      review_at: arrival.reviewAt ?? null,
      finished_at: null,
      unfinished: 0,
      reporting: 0,
      untried: 0,
      events: 0,
    };
    this.#added.push(message);
    this.#entries.set(id, { message, recipients: new Map(), leases: [], isNew: true });
    if (text) this.#texts.push(textRow(id, text));
    for (const name of names) this.#names.push({ name, message: id });
  }

  addRecipient(
    id: string,
    { position, destination, addressee, dueAt, checkpoint, node }: NewRecipient,
  ): void {
    const message = this.#toChange(id);
    const row: RecipientRow = {
      message: id,
      position,
      channel: destination.channel,
      destination: destination.name,
      node: node === HOME ? message.node : (node ?? ""),
      addressee,
      state: "waiting",
      fate: null,
      due_at: dueAt,
      attempts: 0,
      reason: null,
      reason_at: null,
      checkpoint: checkpoint === undefined ? null : JSON.stringify(checkpoint),
    };
    this.#entries.get(id)?.recipients.set(position, row);
    this.#changedRecipients.add(row);
    tally(message, row, 1);
    if (row.node !== "" && row.node !== this.#node) this.pinnedElsewhere.add(destinationKey(destination));
  }

  addEvent(id: string, event: Event): void {
    this.events.push({ message: id, number: ++this.#toChange(id).events, event: JSON.stringify(event) });
  }

  move(id: string, position: number, move: Move): boolean {
    const row = this.#entries.get(id)?.recipients.get(position);
    if (!row || !move.from.includes(row.state)) return false;
    const message = this.#toChange(id);
    tally(message, row, -1);
    row.due_at =
      move.dueBy === undefined
        ? (move.dueAt ?? row.due_at)
        : Math.min(row.due_at, row.reason_at ?? Infinity, move.dueBy);
    row.state = move.state ?? row.state;
    row.fate = move.fate ?? row.fate ?? move.orElse?.fate ?? null;
    row.reason = move.reason ?? row.reason ?? move.orElse?.reason ?? null;
    row.reason_at = move.reasonAt ?? row.reason_at;
    if (move.isAttempt) row.attempts++;
    tally(message, row, 1);
    this.#changedRecipients.add(row);
    return true;
  }

  moveAll(id: string, positions: number[] | undefined, move: Move): number[] {
    const chosen = positions ?? [...(this.#entries.get(id)?.recipients.keys() ?? [])];
    return chosen.filter((position) => this.move(id, position, move));
  }

  saveCheckpoint(id: string, position: number, checkpoint: string): void {
    const row = this.#entries.get(id)?.recipients.get(position);
    if (!row) return;
    row.checkpoint = JSON.stringify(checkpoint);
    this.#changedRecipients.add(row);
  }

  callForReview(id: string, at: number): void {
    const message = this.#toChange(id);
    message.review_at = Math.min(message.review_at ?? at, at);
    message.revision++;
  }

  planReview(id: string, revision: number, reviewAt: number | undefined, warned: boolean): void {
    const message = this.#toChange(id);
    message.warned ||= warned;
    if (message.revision === revision) message.review_at = reviewAt ?? null;
  }

  finish(id: string, at: number): void {
    const message = this.#toChange(id);
    [message.finished_at, message.review_at] = [at, null];
    this.#finished.push(id);
  }

  setDeadMark(destination: Destination, mark: DeadMark | undefined, at: number): void {
    this.marks.set(destinationKey(destination), { destination, mark, at });
  }

  stateOf(id: string, position: number): State | undefined {
    return this.#entries.get(id)?.recipients.get(position)?.state;
  }

  destinationOf(id: string, position: number): Destination {
    const row = this.#entries.get(id)?.recipients.get(position);
    if (!row) throw new Error(`${id} has no recipient ${position}`);
    return { channel: row.channel, name: row.destination };
  }

  isQueued(id: string): boolean {
    return this.#entries.get(id)?.message.finished_at === null;
  }

  isWarned(id: string): boolean {
    return this.#entries.get(id)?.message.warned === true;
  }

  hasUntried(id: string): boolean {
    return (this.#entries.get(id)?.message.untried ?? 0) > 0;
  }

  unfinished(id: string): Unfinished | undefined {
    const message = this.#entries.get(id)?.message;
    return message?.unfinished ? message : undefined;
  }

  #toChange(id: string): MessageStanding {
    const entry = this.#entries.get(id);
    if (!entry) throw new Error(`no message has the id ${id}`);
    if (!entry.isNew) this.#changedMessages.add(entry.message);
    return entry.message;
  }

  #endLeases(id: string, isEnded: (lease: LeaseRow) => boolean): void {
    const entry = this.#entries.get(id);
    if (!entry) return;
    this.#ended.push(...entry.leases.filter(isEnded));
    entry.leases = entry.leases.filter((each) => !isEnded(each));
  }
}
