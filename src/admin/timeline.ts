/**
 * Turns a message's stored events into the timeline that `mmdf why`, `mmdf tail` and the event log show. Scripts read
 * TimelineEvent as JSON, so its member names must not change. A failure to read the queue rejects.
 */

import type { EventKind } from "../mail/message/event-kinds.ts";
import type { ReasonCode } from "../mail/message/reason-code.ts";
import { reasonCodeOf } from "../mail/message/reply-classifier.ts";
import type { Reason, TlsDetails } from "../mail/message/status.ts";
import {
  hasLongList,
  iterateEvents,
  iterateMatchingRecipients,
  iterateRecipients,
  readRecipientsAt,
  RECIPIENTS_PER_READ,
} from "../queue/batches.ts";
import type {
  QueueEvent,
  QueuedMessageHistory,
  OperatorAction,
  QueuedMessage,
  QueuedRecipient,
} from "../queue/queue.ts";
import type { QueueViews } from "../queue/views.ts";
import { oneLine } from "../base/text-format.ts";
import {
  describeActor,
  type Caller,
  isOperator,
  isoTime,
  type AdminContext,
  visibleReasonText,
} from "./context.ts";

export interface TimelineEvent {
  at: string;
  id: string;
  kind: EventKind;
  /** The recipient, unless the event is about the whole message. */
  address?: string | undefined;
  text: string;
  status?: string | undefined;
  /** The cause of a deferral or a failure, if it is known. */
  class?: ReasonCode | undefined;
  channel?: string | undefined;
  /** The server that answered, its reply word for word, and the TLS that was used. */
  host?: string | undefined;
  reply?: string | undefined;
  tls?: TlsDetails | undefined;
  /** The duration of the delivery attempt, in milliseconds. */
  duration?: number | undefined;
  /** The cluster node on which the event happened. */
  node?: string | undefined;
  /** The queue ID of the message that the event created, such as a DSN or a forwarded copy, or of a report that came back. */
  related?: string | undefined;
}

/** A timeline event, with the positions of its recipients. An event about the whole message has none. */
export interface PositionedEvent {
  event: TimelineEvent;
  positions?: number[] | undefined;
}

const ACTION_PAST_TENSE: Record<OperatorAction, string> = {
  hold: "held",
  release: "released",
  retry: "retried",
  delete: "deleted",
  return: "bounced",
};

export const DSN_NAMES = { failure: "bounce", delay: "delay warning", success: "delivery confirmation" };

const MAX_RECIPIENT_LIST_LENGTH = 300;
/** This many addresses fill MAX_RECIPIENT_LIST_LENGTH, however short they are. */
const MAX_RECIPIENTS_NAMED = 101;

type RecipientsByPosition = ReadonlyMap<number, QueuedRecipient>;

export const byPosition = (recipients: QueuedRecipient[]): RecipientsByPosition =>
  new Map(recipients.map((recipient) => [recipient.position, recipient]));

export async function describeOrigin({ origin, isFromOtherNode }: QueuedMessage): Promise<string> {
  const via = origin.via ? `, on channel ${origin.via.channel} from ${origin.via.host}` : "";
  switch (origin.kind) {
    case "smtp": {
      const helo = origin.apiKey === undefined ? `${origin.helo} ` : "";
      const parts = [`by ${origin.protocol} from ${helo}[${origin.client || "a local socket"}]`];
      if (origin.name) parts.push(origin.name);
      if (origin.login) parts.push(`authenticated as ${origin.login}`);
      if (origin.tls) parts.push(origin.tls);
      return parts.join(", ") + via;
    }
    case "local": {
      // A uid from another machine must not be looked up in this machine's accounts.
      const user = isFromOtherNode ? `uid ${origin.uid}` : await describeActor(origin);
      return `from a program run by ${user}${via}`;
    }
    case "notice":
      return `as a DSN for ${origin.parent}`;
    case "forward":
      return `forwarded from ${origin.parent}${via}`;
  }
}

/** Only an operator may see the file or command that an alias delivers to. Others see the submitted address. */
export const visibleAddress = ({ address, submitted, target }: QueuedRecipient, caller: Caller): string =>
  target && !isOperator(caller) ? submitted : address;

/** Returns " for" and the recipients that an operator's action affected, or "" if it affected them all. */
function describeAffectedRecipients(
  { recipientCount }: QueuedMessage,
  recipients: RecipientsByPosition,
  positions: number[] | undefined,
  caller: Caller,
): string {
  if (positions === undefined || positions.length === recipientCount) return "";
  const addresses = positions
    .slice(0, MAX_RECIPIENTS_NAMED)
    .flatMap((position) => recipients.get(position) ?? [])
    .map((recipient) => visibleAddress(recipient, caller));
  return ` for ${oneLine(addresses.join(", "), MAX_RECIPIENT_LIST_LENGTH)}`;
}

/** The positions of the recipients whose addresses an event shows. */
export function positionsNamedBy(event: QueueEvent): number[] {
  if ("results" in event) {
    return event.results.map(({ position }) => position);
  }
  if (event.kind === "expiry") return event.positions;
  if (event.kind === "operator") return event.positions?.slice(0, MAX_RECIPIENTS_NAMED) ?? [];
  return [];
}

/**
 * Turns one stored event into timeline events. `recipients` has those that it names. The arrival, "unroutable" and
 * a refusal are not stored with positions, so the last two describe each of `recipients`.
 */
async function toTimelineEvents(
  message: QueuedMessage,
  recipients: RecipientsByPosition,
  source: QueueEvent | "arrival" | "unroutable",
  caller: Caller,
): Promise<PositionedEvent[]> {
  const { id } = message;
  const stored = typeof source === "string" ? undefined : source;
  const at = isoTime(stored?.at ?? message.arrivedAt);
  const { node } = stored ?? message;

  function messageEvent(kind: TimelineEvent["kind"], text: string, related?: string): PositionedEvent {
    return { event: { at, id, kind, text, related, node } };
  }

  function recipientEvent(
    position: number,
    kind: TimelineEvent["kind"],
    reason: Reason | undefined = recipients.get(position)?.reason,
    attempt?: { duration: number | undefined; channel: string | undefined },
  ): PositionedEvent {
    const recipient = recipients.get(position);
    const event = {
      at,
      id,
      kind,
      text: visibleReasonText(reason, caller) ?? "",
      node,
      address: recipient && visibleAddress(recipient, caller),
      status: reason?.status,
      class: reason && reasonCodeOf(reason),
      channel: attempt?.channel ?? (recipient?.channel || undefined),
      host: reason?.remote,
      reply: reason?.reply,
      tls: reason?.tls,
      duration: attempt?.duration,
    };
    return { event, positions: [position] };
  }

  switch (stored?.kind) {
    case undefined:
      return source === "arrival"
        ? [messageEvent("accepted", `from <${message.sender}>, ${await describeOrigin(message)}`)]
        : [...recipients.keys()].map((position) => recipientEvent(position, "failed"));
    case "refusal":
      return [...recipients.keys()].map((position) => recipientEvent(position, "refused"));
    case "attempt": {
      const results = stored.results.map(({ position, kind, reason, channel }) =>
        recipientEvent(position, kind === "relayed" ? "delivered" : kind, reason, {
          duration: stored.duration,
          channel,
        }),
      );
      const forwards = stored.followOns.map((newId) =>
        messageEvent("forwarded", `forwarded as ${newId}`, newId),
      );
      return [...results, ...forwards];
    }
    case "expiry":
      return stored.positions.map((position) => recipientEvent(position, "expired"));
    case "notice":
      if ("results" in stored) {
        const kind = stored.about === "bounce" ? "bounced" : "complained";
        return stored.results.map(({ position, reason }) => {
          const { event, positions } = recipientEvent(position, kind, reason);
          return { event: { ...event, related: stored.id }, positions };
        });
      }
      return [
        messageEvent(
          "notice",
          `${DSN_NAMES[stored.about]} to ${stored.to} queued as ${stored.id}`,
          stored.id,
        ),
      ];
    case "requeue":
      return [
        messageEvent("operator", `requeued as ${stored.id} by ${await describeActor(stored)}`, stored.id),
      ];
    case "operator": {
      const { action, positions } = stored;
      const affected = describeAffectedRecipients(message, recipients, positions, caller);
      const text = `${ACTION_PAST_TENSE[action]}${affected} by ${await describeActor(stored)}`;
      return [{ ...messageEvent("operator", text), positions }];
    }
  }
}

/** Yields the events of a message's arrival: its acceptance, and each recipient that had no route. */
export async function* describeArrival(
  views: QueueViews,
  message: QueuedMessage,
  caller: Caller,
): AsyncGenerator<PositionedEvent[]> {
  yield toTimelineEvents(message, new Map(), "arrival", caller);
  const batches = hasLongList(message)
    ? iterateMatchingRecipients(views, message.id, { channel: "" })
    : [message.recipients];
  for await (const batch of batches) {
    const unroutable = batch.filter(({ channel, fate }) => channel === "" && fate === "failed");
    yield toTimelineEvents(message, byPosition(unroutable), "unroutable", caller);
  }
}

/** Divides events into runs that name few enough recipients to be read together. */
function* splitByRecipientCount(events: QueueEvent[]): Generator<[QueueEvent[], positions: number[]]> {
  let run: QueueEvent[] = [];
  let positions = new Set<number>();
  for (const event of events) {
    run.push(event);
    for (const position of positionsNamedBy(event)) positions.add(position);
    if (positions.size < RECIPIENTS_PER_READ) continue;
    yield [run, [...positions]];
    run = [];
    positions = new Set();
  }
  if (run.length > 0) yield [run, [...positions]];
}

/** Yields the timeline events for some stored events, in batches. */
export async function* describeEvents(
  views: QueueViews,
  message: QueuedMessage,
  events: QueueEvent[],
  caller: Caller,
): AsyncGenerator<PositionedEvent[]> {
  for (const [run, positions] of splitByRecipientCount(events)) {
    const named = byPosition(await readRecipientsAt(views, message, positions));
    for (const event of run) {
      if (event.kind !== "refusal") {
        yield toTimelineEvents(message, named, event, caller);
        continue;
      }
      for await (const batch of iterateRecipients(views, message)) {
        yield toTimelineEvents(message, byPosition(batch), event, caller);
      }
    }
  }
}

/** The history also records mail that was rejected, and so never entered the queue. */
export const wasRejected = ({ events }: QueuedMessageHistory): boolean => events[0]?.kind === "refusal";

export async function* iteratePositionedEvents(
  views: QueueViews,
  history: QueuedMessageHistory,
  caller: Caller,
  range?: Parameters<typeof iterateEvents>[2],
): AsyncGenerator<PositionedEvent[]> {
  if (!wasRejected(history)) yield* describeArrival(views, history, caller);
  for await (const batch of iterateEvents(views, history.id, range)) {
    yield* describeEvents(
      views,
      history,
      batch.map(({ event }) => event),
      caller,
    );
  }
}

/** Yields a message's whole timeline, in batches. */
export async function* iterateTimeline(
  history: QueuedMessageHistory,
  caller: Caller,
  { queue }: AdminContext,
): AsyncGenerator<TimelineEvent[]> {
  for await (const batch of iteratePositionedEvents(queue.views, history, caller)) {
    if (batch.length > 0) yield batch.map(({ event }) => event);
  }
}
