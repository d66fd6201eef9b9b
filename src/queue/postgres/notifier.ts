/**
 * Notifications between nodes, sent by NOTIFY. They only save time: the next sweep finds whatever a lost one
 * would have announced. They are sent after the commit and in batches, because a transaction that notifies must
 * commit under a lock that the whole server shares.
 */

import type { QueueChanges } from "../changes.ts";
import { type Destination, destinationKey, type QueueEvent, type QueueWatcher } from "../queue.ts";
import { type PostgresConnection, type Query, sql } from "./connection.ts";
import { toPostgresJson } from "../storable-json.ts";
import type { WorkingSet } from "./working-set.ts";

/**
 * Nodes of different releases exchange these, so the kinds keep their names: "resting" means backed off. A node
 * ignores kinds that it does not know. An event is identified by its message and its number.
 */
type Notification =
  | [kind: "due", channel: string, name: string, at: number]
  | [kind: "revived" | "resting", channel: string, name: string]
  | [kind: "added" | "reviewed", id: string]
  | [kind: "event", id: string, number: number]
  | [kind: "sweep"];

export const LISTEN_QUERY = sql("LISTEN mmdf");
export const REQUEST_SWEEP_QUERY = sql("NOTIFY mmdf");

/**
 * The window lets this node lease its own new mail if it has available slots, so that the others need not be
 * woken.
 */
const NOTIFY_BATCH_WINDOW_MS = 25;
const MAX_PAYLOAD_BYTES = 7900;

const READ_EVENTS = `SELECT id, event FROM unnest($1::text[], $2::int[]) AS wanted (id, n),
  LATERAL (SELECT event FROM events WHERE message = id AND number = n OFFSET 0) found`;

/**
 * Packs the items into JSON arrays that each fit into one NOTIFY. An item that is too large by itself is
 * dropped.
 */
function packPayloads(items: Notification[]): string[] {
  const payloads: string[][] = [];
  let freeBytes = 0;
  for (const item of items.map(toPostgresJson)) {
    const size = Buffer.byteLength(item) + 1;
    if (size > MAX_PAYLOAD_BYTES) continue;
    if (size > freeBytes) {
      payloads.push([]);
      freeBytes = MAX_PAYLOAD_BYTES;
    }
    payloads.at(-1)?.push(item);
    freeBytes -= size;
  }
  return payloads.map((payload) => `[${payload.join()}]`);
}

export class ClusterNotifier {
  readonly #send: (query: Query) => Promise<unknown>;
  readonly #lookups: PostgresConnection;
  readonly #watchers: ReadonlySet<QueueWatcher>;
  readonly #due = new Map<string, [Destination, number]>();
  /** The keys in `#due` whose destination has mail that is pinned to another node. */
  readonly #pinnedElsewhere = new Set<string>();
  #items: Notification[] = [];
  #timer: NodeJS.Timeout | undefined;
  #forwarding: Promise<unknown> = Promise.resolve();

  constructor(
    send: (query: Query) => Promise<unknown>,
    lookups: PostgresConnection,
    watchers: ReadonlySet<QueueWatcher>,
  ) {
    this.#send = send;
    this.#lookups = lookups;
    this.#watchers = watchers;
  }

  publish(
    { due, backingOff, added, changed }: QueueChanges,
    { deadMarks, events, pinnedElsewhere }: WorkingSet,
  ): void {
    const items = this.#items;
    for (const { destination, mark } of deadMarks.values()) {
      if (!mark) items.push(["revived", destination.channel, destination.name]);
    }
    for (const { channel, name } of backingOff) items.push(["resting", channel, name]);
    for (const { id } of added) items.push(["added", id]);
    for (const { message, number } of events) items.push(["event", message, number]);
    for (const [id, event] of changed) if (!event) items.push(["reviewed", id]);
    for (const [destination, at] of due) {
      const key = destinationKey(destination);
      if (at < (this.#due.get(key)?.[1] ?? Infinity)) this.#due.set(key, [destination, at]);
    }
    for (const key of pinnedElsewhere) this.#pinnedElsewhere.add(key);
    if (items.length > 0) this.#timer ??= setTimeout(() => void this.flush(), NOTIFY_BATCH_WINDOW_MS);
  }

  /**
   * Cancels the "due" notification for a destination that has nothing left for another node to take now. If
   * this node dies, the others' sweeps find the remaining mail.
   */
  retract(destination: Destination): void {
    const key = destinationKey(destination);
    if (!this.#pinnedElsewhere.has(key)) this.#due.delete(key);
  }

  async flush(): Promise<void> {
    clearTimeout(this.#timer);
    const due = [...this.#due.values()].map(([{ channel, name }, at]): Notification => [
      "due",
      channel,
      name,
      at,
    ]);
    const payloads = packPayloads([...this.#items, ...due]);
    this.#items = [];
    this.#timer = undefined;
    this.#due.clear();
    this.#pinnedElsewhere.clear();
    if (payloads.length === 0) return;
    const notify = sql("SELECT pg_notify('mmdf', news) FROM unnest($1::text[]) news", payloads);
    await this.#send(notify).catch(() => {});
  }

  receive(payload: string): void {
    let items: Notification[];
    try {
      items = (JSON.parse(payload) as Notification[]).filter((item) => Array.isArray(item));
    } catch {
      items = [["sweep"]]; // REQUEST_SWEEP_QUERY has an empty payload.
    }
    for (const watcher of this.#watchers) {
      for (const item of items) {
        if (item[0] === "sweep") watcher.sweep?.();
        else if (item[0] === "due") watcher.due?.({ channel: item[1], name: item[2] }, item[3]);
        else if (item[0] === "revived") watcher.revived?.({ channel: item[1], name: item[2] });
        else if (item[0] === "resting") watcher.backedOff?.({ channel: item[1], name: item[2] });
      }
    }
    // Events are read from the database only if a watcher wants them, and are forwarded in order.
    if ([...this.#watchers].some((watcher) => watcher.changedOnOtherNode !== undefined)) {
      this.#forwarding = this.#forwarding.then(() => this.#forwardEvents(items)).catch(() => {});
    }
  }

  async #forwardEvents(items: Notification[]): Promise<void> {
    const eventItems = items.filter((item) => item[0] === "event");
    const events = await this.#lookups.all<{ id: string; event: string }>(
      sql(
        READ_EVENTS,
        eventItems.map(([, id]) => id),
        eventItems.map(([, , number]) => number),
      ),
    );
    for (const watcher of this.#watchers) {
      for (const item of items) if (item[0] === "added") watcher.changedOnOtherNode?.(item[1], "added");
      for (const { id, event } of events) watcher.changedOnOtherNode?.(id, JSON.parse(event) as QueueEvent);
      for (const item of items) if (item[0] === "reviewed") watcher.changedOnOtherNode?.(item[1], undefined);
    }
  }
}
