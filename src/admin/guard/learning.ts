/**
 * Teaches the flood guard from the event log: how each source's deliveries end, and what operators do with the
 * mail that it holds. The first time, it learns the usual volumes from the history.
 *
 * The cursor is committed with what was learned, so each event counts once, whichever node reads it. A failure of
 * the queue rejects, and the next call goes on from the same place.
 */

import type { Log } from "../../base/log/log.ts";
import { SOURCE_PROFILES, toProfileChange } from "../../policy/volume/flood-guard.ts";
import {
  approveFlood,
  forgetFlood,
  LEARNING_PERIOD_MS,
  mergeLearnedDays,
  NEW_PROFILE,
  recordOutcomes,
  recordPassed,
  type SourceProfile,
} from "../../policy/volume/profile.ts";
import { findGuardedSource } from "../../policy/volume/source.ts";
import { mailTraitsOf } from "../../policy/volume/traits.ts";
import { GUARD_TRIPS, type GuardTrip } from "../../policy/volume/trips.ts";
import { ARRIVAL_NUMBER, type LogEntry, type LogPosition, seekEventLog } from "../../queue/event-log.ts";
import type { Queue, QueuedMessage } from "../../queue/queue.ts";
import { StateNamespace, type StateUpdate } from "../../queue/state.ts";
import { iterateQueuePages } from "../../queue/views.ts";

const CURSORS = new StateNamespace<LogPosition>("guard-cursor");
const CURSOR_KEY = "events";
const ENTRIES_PER_READ = 500;

/** Another reader has learned from the same events first. */
class ConcurrentUpdateError extends Error {}

/** What a batch of events says about one source, in numbers of recipients. */
interface OutcomeCounts {
  released: number;
  deleted: number;
  delivered: number;
  failed: number;
}

const isDelivery = (result: string | undefined): boolean => result === "delivered" || result === "relayed";

function moveCursor(from: LogPosition | undefined, { sequence, at }: LogPosition): StateUpdate {
  return CURSORS.toUpdate(CURSOR_KEY, (current) => {
    if (current?.value.sequence !== from?.sequence) throw new ConcurrentUpdateError();
    return { value: { sequence, at } };
  });
}

async function* readEntries(queue: Queue, after: number, last: number): AsyncGenerator<LogEntry[]> {
  for (let from = after + 1; from <= last;) {
    const entries = await queue.eventLog.read(from, Math.min(ENTRIES_PER_READ, last + 1 - from));
    if (entries.length === 0) return;
    yield entries;
    from = (entries.at(-1)?.sequence ?? last) + 1;
    await new Promise(setImmediate);
  }
}

const readMessages = (queue: Queue, entries: LogEntry[]): Promise<QueuedMessage[]> =>
  queue.views.messages([...new Set(entries.map(({ message }) => message))]);

/** Only mail that was tried counts, so that a flood which an operator deleted does not become usual. */
async function learnFromHistory(queue: Queue, end: LogPosition): Promise<void> {
  const start = await seekEventLog(queue.eventLog, Date.now() - LEARNING_PERIOD_MS);
  const profiles = new Map<string, SourceProfile>();
  for await (const entries of readEntries(queue, start.sequence, end.sequence)) {
    const arrivals = entries.filter(({ number }) => number === ARRIVAL_NUMBER);
    for (const { sender, origin, arrivedAt, recipients } of await readMessages(queue, arrivals)) {
      const source = findGuardedSource(origin)?.id;
      const delivered = recipients.filter(({ fate }) => isDelivery(fate)).length;
      const failed = recipients.filter(({ fate, attempts }) => fate === "failed" && attempts > 0).length;
      if (source === undefined || delivered + failed === 0) continue;
      const addresses = new Set(recipients.map(({ submitted }) => submitted));
      const mail = { recipients: addresses.size, traits: mailTraitsOf({ sender, origin }) };
      const profile = recordPassed(profiles.get(source) ?? NEW_PROFILE, mail, arrivedAt);
      profiles.set(source, recordOutcomes(profile, { delivered, failed }, arrivedAt));
    }
  }
  const updates = [...profiles].map(([source, past]) =>
    SOURCE_PROFILES.toUpdate(
      source,
      toProfileChange((profile) => mergeLearnedDays(profile, past)),
    ),
  );
  await queue.state.commit([moveCursor(undefined, end), ...updates]);
}

function addToCounts(
  counts: OutcomeCounts,
  { event }: LogEntry,
  message: QueuedMessage,
  trip: GuardTrip | undefined,
): void {
  if (event?.kind === "attempt") {
    counts.delivered += event.results.filter(({ kind }) => isDelivery(kind)).length;
    counts.failed += event.results.filter(({ kind }) => kind === "failed").length;
  }
  if (event?.kind !== "operator" || event.digest !== undefined) return;
  if (!trip || event.at < trip.since || message.arrivedAt < trip.firstArrival) return;
  const count = event.positions?.length ?? message.recipientCount;
  if (event.action === "release") counts.released += count;
  if (event.action === "delete" || event.action === "return") counts.deleted += count;
}

async function countOutcomes(queue: Queue, entries: LogEntry[]): Promise<Map<string, OutcomeCounts>> {
  const relevant = entries.filter(({ event }) => event?.kind === "attempt" || event?.kind === "operator");
  const sourced = (await readMessages(queue, relevant)).flatMap((message) => {
    const source = findGuardedSource(message.origin)?.id;
    return source === undefined ? [] : [{ message, source }];
  });
  const byId = new Map(sourced.map((each) => [each.message.id, each]));
  const trips = await GUARD_TRIPS.getMany(queue.state, [...new Set(sourced.map(({ source }) => source))]);
  const countsBySource = new Map<string, OutcomeCounts>();
  for (const entry of relevant) {
    const found = byId.get(entry.message);
    if (!found) continue;
    const counts = countsBySource.get(found.source) ?? { delivered: 0, failed: 0, released: 0, deleted: 0 };
    countsBySource.set(found.source, counts);
    addToCounts(counts, entry, found.message, trips.get(found.source));
  }
  return countsBySource;
}

function toUpdates(source: string, { delivered, failed, released, deleted }: OutcomeCounts): StateUpdate[] {
  const updates: StateUpdate[] = [];
  if (delivered + failed > 0) {
    const change = toProfileChange((profile) => recordOutcomes(profile, { delivered, failed }, Date.now()));
    updates.push(SOURCE_PROFILES.toUpdate(source, change));
  }
  if (released + deleted > 0) {
    const addDecisions = (trip: GuardTrip): GuardTrip => ({
      ...trip,
      released: trip.released + released,
      deleted: trip.deleted + deleted,
    });
    updates.push(
      GUARD_TRIPS.toUpdate(source, (current) => current && { value: addDecisions(current.value) }),
    );
  }
  return updates;
}

async function learnFromEvents(queue: Queue): Promise<void> {
  let cursor = await CURSORS.get(queue.state, CURSOR_KEY);
  const end = await queue.eventLog.end();
  if (!cursor) return learnFromHistory(queue, end);
  // The entries have other numbers if the queue has been moved to another store.
  const [marked] = await queue.eventLog.read(cursor.sequence, 1);
  const start = marked?.at === cursor.at ? cursor : await seekEventLog(queue.eventLog, cursor.at + 1);
  for await (const entries of readEntries(queue, start.sequence, end.sequence)) {
    const last = entries.at(-1) ?? end;
    const countsBySource = [...(await countOutcomes(queue, entries))];
    await queue.state.commit([
      moveCursor(cursor, last),
      ...countsBySource.flatMap((each) => toUpdates(...each)),
    ]);
    cursor = last;
  }
}

async function hasHeldMail(queue: Queue, heldFor: string): Promise<boolean> {
  for await (const page of iterateQueuePages((after) => queue.views.select({ heldFor }, after))) {
    if (page.length > 0) return true;
  }
  return false;
}

/**
 * A trip ends when most of its mail has been released, or most has been deleted, or none is left. So picking a few
 * good messages out of a flood does not approve of it.
 */
async function endDecidedTrips(queue: Queue, log: Pick<Log, "notice">): Promise<void> {
  for await (const { key: source, value: trip } of GUARD_TRIPS.list(queue.state)) {
    const { since, held, released, deleted } = trip;
    const isApproved = released > held / 2;
    const isDecided =
      isApproved || deleted > held / 2 || (released + deleted > 0 && !(await hasHeldMail(queue, source)));
    if (!isDecided) continue;
    const learn = (profile: SourceProfile): SourceProfile =>
      isApproved ? approveFlood(profile, Date.now()) : forgetFlood(profile, since, Date.now());
    await queue.state.commit([
      GUARD_TRIPS.toUpdate(source, (current) => {
        if (current?.value.since !== since) throw new ConcurrentUpdateError();
        return undefined;
      }),
      SOURCE_PROFILES.toUpdate(source, toProfileChange(learn)),
    ]);
    log.notice({ source, decision: isApproved ? "released" : "deleted" }, "a flood has ended");
  }
}

/** Resolves once the guard has learned from everything that was committed before the call. */
export async function updateFloodGuard(queue: Queue, log: Pick<Log, "notice">): Promise<void> {
  for (;;) {
    try {
      await learnFromEvents(queue);
      await endDecidedTrips(queue, log);
      return;
    } catch (error) {
      // The other reader has made progress, but may not have got as far.
      if (!(error instanceof ConcurrentUpdateError)) throw error;
    }
  }
}
