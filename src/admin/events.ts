/**
 * Reads the events of all mail in the order in which they were committed, for `mmdf tail`, webhooks, the HTTP
 * interface and the library.
 *
 *     const after = await currentCursor(queue);            // or: await cursorAt(queue, time)
 *     const { events, cursor } = await readEvents(queue, { after, caller });
 *     for await (const { events } of followEvents(queue, { after, caller })) ...
 *
 * A cursor is an opaque string that stays valid across restarts and on every node. Where events have been pruned
 * from the history, the reader gets one of the kind "missed" in their place. A malformed cursor throws CommandError.
 */

import { setTimeout as sleep } from "node:timers/promises";
import { CommandError, Exit } from "../base/errors.ts";
import { oneLine } from "../base/text-format.ts";
import { sentByOf } from "../mail/message/sent-by.ts";
import { QueueUnavailableError } from "../queue/cluster.ts";
import {
  ARRIVAL_NUMBER,
  CURSOR_SYNTAX,
  type LogEntry,
  type LogPosition,
  seekEventLog,
} from "../queue/event-log.ts";
import type { Queue, QueuedMessage } from "../queue/queue.ts";
import type { Selector } from "../queue/selector.ts";
import type { QueueViews } from "../queue/views.ts";
import { type Caller, isOperator, isoTime, isSubmitterOf } from "./context.ts";
import { describeArrival, describeEvents, positionsNamedBy, type TimelineEvent } from "./timeline.ts";

/** Scripts read this as JSON, so its member names must not change. */
export interface MailEvent extends TimelineEvent {
  /** A reader that starts after this cursor gets the next event. */
  cursor: string;
  sender?: string | undefined;
  messageId?: string | undefined;
  /** The name of the API key that submitted the message, and what its program attached to it. */
  apiKey?: string | undefined;
  metadata?: Record<string, string> | undefined;
}

export interface EventQuery {
  after: string;
  /** Anyone but an operator, such as an API key, reads only their own mail. Its `signal` ends `followEvents`. */
  caller: Caller;
  /** It is compared with the mail as that is now, and not as it was at the time of the event. */
  selector?: Selector | undefined;
  /** The largest number of events in a page. */
  limit?: number | undefined;
}

export interface EventPage {
  events: MailEvent[];
  /** Where the next page begins. It also moves past the events that the query has left out. */
  cursor: string;
  /** The log goes on. This can be true of an empty page, because one call searches only so far. */
  hasMore: boolean;
}

/** One entry can give many events. With `offset`, only that many of them have been read. */
interface Cursor extends LogPosition {
  offset?: number | undefined;
}

const DEFAULT_LIMIT = 500;
const ENTRIES_PER_READ = 100;
const MAX_READS_PER_PAGE = 50;
/** On a busy queue, a follower reads the commits of this period together. */
const FOLLOW_INTERVAL_MS = 20;
const OUTAGE_RETRY_MS = 1000;

const formatCursor = ({ sequence, at, offset }: Cursor): string =>
  offset === undefined ? `${sequence}_${at}` : `${sequence}_${at}_${offset}`;

function parseCursor(text: string): Cursor {
  const [, sequence, at, offset] = CURSOR_SYNTAX.exec(text) ?? [];
  if (!sequence) throw new CommandError(Exit.usage, `"${oneLine(text)}" is not an event cursor`);
  return { sequence: Number(sequence), at: Number(at), offset: offset ? Number(offset) : undefined };
}

/** Returns the cursor after everything that has happened so far. */
export async function currentCursor({ eventLog }: Queue): Promise<string> {
  return formatCursor(await eventLog.end());
}

/** Returns the cursor before the events of `time` and later. */
export async function cursorAt({ eventLog }: Queue, time: number): Promise<string> {
  const since = Math.max(Math.floor(time), 1);
  const position = await seekEventLog(eventLog, since);
  // If the log begins too late, the cursor is one that it does not have, so that the reader is told.
  return formatCursor(position.at < since ? position : { sequence: 0, at: since });
}

/** Returns those of the recipients in an entry that match the selector, or undefined if it has no conditions. */
async function findMatchingPositions(
  views: QueueViews,
  { message: id, event }: LogEntry,
  selector: Selector = {},
): Promise<Set<number> | undefined> {
  const { bareNameDomains: _domains, ...conditions } = selector;
  if (Object.values(conditions).every((value) => value === undefined)) return undefined;
  // Most events are attempts. Matching the whole of a long list for each would take quadratic time.
  const isAboutFew = (event?.kind === "attempt" && event.followOns.length === 0) || event?.kind === "expiry";
  const narrowed = isAboutFew ? { ...selector, positions: positionsNamedBy(event) } : selector;
  return new Set(await views.matchingPositions(id, narrowed));
}

/** Yields the wanted events of one entry, after the first `skipped` of all its events. */
async function* describeEntry(
  views: QueueViews,
  entry: LogEntry,
  message: QueuedMessage,
  { caller, selector }: EventQuery,
  skipped: number,
): AsyncGenerator<MailEvent> {
  if (!isOperator(caller) && !isSubmitterOf(caller, message)) return;
  const matching = await findMatchingPositions(views, entry, selector);
  if (matching?.size === 0) return;
  const { sender, messageId, origin, options } = message;
  const { apiKey } = sentByOf(origin);
  const aboutMessage = { sender, messageId, apiKey, metadata: options.metadata };
  const batches = entry.event
    ? describeEvents(views, message, [entry.event], caller)
    : describeArrival(views, message, caller);
  // An event is yielded only once it is known whether another follows, because the last one's cursor has no offset.
  let previous: MailEvent | undefined;
  let offset = 0;
  for await (const batch of batches) {
    for (const { event, positions } of batch) {
      if (previous) yield previous;
      previous = undefined;
      offset++;
      if (offset <= skipped) continue;
      if (matching && positions && !positions.some((position) => matching.has(position))) continue;
      previous = { ...event, ...aboutMessage, cursor: formatCursor({ ...entry, offset }) };
    }
  }
  if (previous) yield { ...previous, cursor: formatCursor(entry) };
}

/** Collects one page of events, and moves a cursor along. */
class PageReader {
  readonly #queue: Queue;
  readonly #query: EventQuery;
  readonly #events: MailEvent[] = [];
  #cursor: Cursor;

  constructor(queue: Queue, query: EventQuery) {
    this.#queue = queue;
    this.#query = query;
    this.#cursor = parseCursor(query.after);
  }

  async read(): Promise<EventPage> {
    const end = await this.#queue.eventLog.end();
    let hasMore = formatCursor(this.#cursor) !== formatCursor(end);
    for (let reads = 0; hasMore && !this.#isFull && reads < MAX_READS_PER_PAGE; reads++) {
      await this.#readEntries();
      hasMore = this.#cursor.sequence < end.sequence || this.#cursor.offset !== undefined;
      // SQLite answers without giving way, and mail must keep moving.
      await new Promise(setImmediate);
    }
    return { events: this.#events, cursor: formatCursor(this.#cursor), hasMore };
  }

  get #isFull(): boolean {
    return this.#events.length >= (this.#query.limit ?? DEFAULT_LIMIT);
  }

  async #readEntries(): Promise<void> {
    const { eventLog, views } = this.#queue;
    const { sequence, at, offset } = this.#cursor;
    const entries = await eventLog.read(sequence, ENTRIES_PER_READ);
    if (entries[0]?.sequence !== sequence || entries[0].at !== at) {
      this.#skipTo(await seekEventLog(eventLog, at));
      return;
    }
    if (offset === undefined) entries.shift();
    const found = await views.messages([...new Set(entries.map(({ message }) => message))]);
    const messages = new Map(found.map((message) => [message.id, message]));
    for (const entry of entries) {
      if (this.#isFull) return;
      await this.#addEntry(entry, messages.get(entry.message));
    }
  }

  async #addEntry(entry: LogEntry, message: QueuedMessage | undefined): Promise<void> {
    const { sequence, offset = 0 } = this.#cursor;
    // Only the repair of a corrupt queue leaves a gap in the numbers.
    if (entry.sequence > sequence + 1) this.#skipTo({ ...entry, offset: 0 });
    if (!message || (!entry.event && entry.number !== ARRIVAL_NUMBER)) {
      this.#skipTo(entry);
      return;
    }
    const skipped = entry.sequence === sequence ? offset : 0;
    for await (const event of describeEntry(this.#queue.views, entry, message, this.#query, skipped)) {
      if (this.#isFull) return;
      this.#events.push(event);
      this.#cursor = parseCursor(event.cursor);
    }
    this.#cursor = entry;
  }

  /** Moves past events that cannot be read. One "missed" event stands for a whole run of them. */
  #skipTo(cursor: Cursor): void {
    this.#cursor = cursor;
    if (this.#events.at(-1)?.kind === "missed") this.#events.pop();
    const at = isoTime(cursor.at || Date.now());
    const text = "some events are missing here, because they are no longer in the history";
    this.#events.push({ at, id: "", kind: "missed", text, cursor: formatCursor(cursor) });
  }
}

/**
 * Calls `visit` with each stored entry of a period and its message, for a reader that only counts. Periods that
 * adjoin share no entry. `historyStart` is set if the history begins later than the period.
 */
export async function visitLogEntries(
  { eventLog, views }: Queue,
  { since, until }: { since: number; until: number },
  visit: (entry: LogEntry, message: QueuedMessage) => Promise<void>,
): Promise<{ historyStart: number | undefined }> {
  const start = await seekEventLog(eventLog, since);
  const end = await seekEventLog(eventLog, until);
  // Entry 0 has no time. An upgraded queue may have been pruned before its log began.
  const [oldest] = start.sequence === 0 ? await eventLog.read(1, 1) : [start];
  let historyStart = oldest && oldest.at >= since ? oldest.at : undefined;
  let next = start.sequence + 1;
  while (next <= end.sequence) {
    const entries = await eventLog.read(next, ENTRIES_PER_READ);
    const found = await views.messages([...new Set(entries.map(({ message }) => message))]);
    const messages = new Map(found.map((message) => [message.id, message]));
    for (const entry of entries) {
      const message = messages.get(entry.message);
      const isWhole = message && (entry.event || entry.number === ARRIVAL_NUMBER);
      // Pruning may overtake this reader.
      if (!isWhole || entry.sequence > next) historyStart = entry.at;
      if (isWhole && entry.sequence <= end.sequence) await visit(entry, message);
      next = entry.sequence + 1;
    }
    if (entries.length === 0) break;
    await new Promise(setImmediate);
  }
  return { historyStart };
}

/** Returns the next page of events. In a cluster, it may reject with QueueUnavailableError. */
export async function readEvents(queue: Queue, query: EventQuery): Promise<EventPage> {
  return new PageReader(queue, query).read();
}

/**
 * Yields a page, which may be empty, each time the cursor moves, until the caller's signal aborts. It waits out an
 * outage of the database. A slow reader holds nothing in memory, and delays no mail.
 */
export async function* followEvents(queue: Queue, query: EventQuery): AsyncGenerator<EventPage> {
  const { signal } = query.caller;
  let { after } = query;
  let onChange = (): void => {};
  const wake = (): void => onChange();
  const unwatch = queue.watch({ added: wake, changed: wake, changedOnOtherNode: wake, sweep: wake });
  signal?.addEventListener("abort", wake);
  try {
    while (!signal?.aborted) {
      // A commit during the read counts too.
      const changed = new Promise<void>((resolve) => {
        onChange = resolve;
      });
      const page = await readEvents(queue, { ...query, after }).catch((error: unknown) => {
        if (!(error instanceof QueueUnavailableError) && !signal?.aborted) throw error;
      });
      if (page && page.cursor !== after) yield page;
      after = page?.cursor ?? after;
      if (page?.hasMore) continue;
      if (page) await changed;
      // The wait rejects only on an abort, which ends the loop.
      await sleep(page ? FOLLOW_INTERVAL_MS : OUTAGE_RETRY_MS, undefined, { signal }).catch(() => {});
    }
  } finally {
    signal?.removeEventListener("abort", wake);
    unwatch();
  }
}
