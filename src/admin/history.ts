/**
 * Builds a message's history for `mmdf why`, `mmdf search` and the console. Scripts read it as JSON,
 * so its member names must not change.
 *
 * A MessageHistory has a bounded size. The whole of a longer one is read in batches, with
 * `iterateRecipientStatuses` in recipient-status.ts and `iterateTimeline` in timeline.ts.
 */

import { hasLongList } from "../queue/batches.ts";
import type { QueuedMessageHistory, HeaderSummary, QueuedMessage, QueuedRecipient } from "../queue/queue.ts";
import type { QueueViews } from "../queue/views.ts";
import type { RoutingStep } from "../routing/types.ts";
import type { Priority } from "../mail/message/envelope.ts";
import { type Caller, isoTime, type AdminContext } from "./context.ts";
import { describeSentBy, type NamedSentBy } from "./sent-by.ts";
import { type RecipientStatus, toRecipientStatuses } from "./recipient-status.ts";
import { byPosition, describeOrigin, iteratePositionedEvents, type TimelineEvent } from "./timeline.ts";

export interface MessageHistory extends HeaderSummary, NamedSentBy {
  id: string;
  sender: string;
  size: number;
  arrived: string;
  /** A description of who submitted the message, and how. */
  origin: string;
  /** The queue ID of the message that caused this one, such as the original of a bounce. */
  parent?: string | undefined;
  /** The labels that the submitting program gave the message. */
  metadata?: Record<string, string> | undefined;
  /** These three are set if the sender or a rule chose them. */
  priority?: Priority | undefined;
  sendAt?: string | undefined;
  expiresAt?: string | undefined;
  recipients: RecipientStatus[];
  steps: RoutingStep[];
  timeline: TimelineEvent[];
  /** The number of recipients that are left out of a long list. */
  omittedRecipients?: number | undefined;
  /** Some events of the listed recipients are left out. */
  isTimelineTruncated?: true | undefined;
}

/** Of a long list, a MessageHistory has this many recipients. */
const SAMPLE_SIZE = 100;
/** A MessageHistory is built from the latest stored events, and keeps the latest timeline events. */
const MAX_EVENTS_READ = 2000;
const MAX_TIMELINE_LENGTH = 5000;

/** Chooses the recipients to show of a long list: those that were asked about, or else some in each state. */
async function sampleRecipients(
  views: QueueViews,
  { id, recipients }: QueuedMessage,
  address: string | undefined,
): Promise<QueuedRecipient[]> {
  const range = { from: 0, count: SAMPLE_SIZE };
  const asked = address ? await views.recipients(id, { recipient: address }, range) : [];
  if (asked.length > 0) return asked;
  const unfinished: QueuedRecipient[] = [];
  for (const state of ["waiting", "held", "reporting"] as const) {
    unfinished.push(...(await views.recipients(id, { storedAs: [state] }, range)));
  }
  const sample = byPosition([...recipients.slice(0, SAMPLE_SIZE), ...unfinished]);
  return [...sample.values()].sort((a, b) => a.position - b.position);
}

/** Builds the timeline of the `shown` recipients. A long one keeps its first event and its latest ones. */
async function buildTimeline(
  views: QueueViews,
  history: QueuedMessageHistory,
  shown: QueuedRecipient[],
  caller: Caller,
): Promise<Pick<MessageHistory, "timeline" | "isTimelineTruncated">> {
  // The store finds the attempts for one recipient of a long list quickly, however long the history is.
  const position = hasLongList(history) && shown.length === 1 ? shown[0]?.position : undefined;
  const after = position === undefined ? (await views.eventCount(history.id)) - MAX_EVENTS_READ : 0;
  const shownByPosition = byPosition(shown);
  const timeline: TimelineEvent[] = [];
  let isTruncated = after > 0;
  for await (const batch of iteratePositionedEvents(views, history, caller, { after, position })) {
    for (const { event, positions } of batch) {
      if (positions?.some((each) => shownByPosition.has(each)) ?? true) timeline.push(event);
    }
    if (timeline.length > MAX_TIMELINE_LENGTH) {
      timeline.splice(1, timeline.length - MAX_TIMELINE_LENGTH);
      isTruncated = true;
    }
  }
  return { timeline, isTimelineTruncated: isTruncated || undefined };
}

/**
 * Leaves out what the caller may not see. It does not check that the caller may see the message at all.
 * `address` is the recipient of interest, in case the list is too long to show whole.
 */
export async function toMessageHistory(
  history: QueuedMessageHistory,
  caller: Caller,
  context: AdminContext,
  address?: string,
): Promise<MessageHistory> {
  const { queue } = context;
  const { id, subject, messageId, sender, size, arrivedAt, origin, steps, recipientCount } = history;
  const { priority, sendAt, expiresAt } = history.options;
  const shown = hasLongList(history)
    ? await sampleRecipients(queue.views, history, address)
    : history.recipients;
  return {
    id,
    subject,
    messageId,
    sender,
    size,
    arrived: isoTime(arrivedAt),
    origin: await describeOrigin(history),
    ...(await describeSentBy(history)),
    parent: "parent" in origin ? origin.parent : undefined,
    metadata: history.options.metadata,
    priority,
    sendAt: sendAt === undefined ? undefined : isoTime(sendAt),
    expiresAt: expiresAt === undefined ? undefined : isoTime(expiresAt),
    recipients: await toRecipientStatuses(shown, history, caller, context),
    omittedRecipients: recipientCount - shown.length || undefined,
    steps,
    ...(await buildTimeline(queue.views, history, shown, caller)),
  };
}
