/** `mmdf why`: where each recipient of a message stands, and how it got there. */

import { shortDate } from "../message/dates.ts";
import type { Origin } from "../message/envelope.ts";
import { type Event, type History, NEVER, type QueuedRecipient } from "../queue/queue.ts";
import { plural, roughDuration } from "../system/words.ts";
import { stepLine, wayOut } from "./route.ts";

const ACTIONS = { hold: "held", release: "released", delete: "deleted", return: "returned" };

function originText(origin: Origin): string {
  switch (origin.kind) {
    case "smtp":
      return `by ${origin.protocol} from ${origin.helo} [${origin.client}]`;
    case "local":
      return `from a program run by uid ${origin.uid}`;
    case "notice":
      return `as a notice about ${origin.parent}`;
    case "forward":
      return `passed on from ${origin.parent}`;
  }
}

function standing(
  { state, fate, active, attempts, dueAt }: QueuedRecipient,
  id: string,
  now: number,
): string {
  if (state === "held") return `held; "mmdf queue release ${id}" lets it go`;
  if (fate) {
    return `${fate === "relayed" ? "delivered" : fate}${state === "reporting" ? "; a notice is about to be sent" : ""}`;
  }
  if (active) return "being delivered now";
  if (dueAt === NEVER) return "waiting for a flush of the queue";
  const next =
    dueAt > now
      ? `the next is in ${roughDuration(dueAt - now)}, at ${shortDate(dueAt)}`
      : "the next is due now";
  return `waiting after ${plural(attempts, "attempt")}; ${next}`;
}

function recipientLines(recipient: QueuedRecipient, id: string, now: number): string[] {
  const { address, submitted, channel, reason } = recipient;
  const details = [channel && wayOut(recipient), submitted !== address && `sent to ${submitted}`].filter(
    Boolean,
  );
  return [
    `  ${address}: ${standing(recipient, id, now)}`,
    ...(reason ? [`    ${reason.status} ${reason.text}`] : []),
    ...(details.length > 0 ? [`    ${details.join("; ")}`] : []),
  ];
}

function eventTexts(event: Event, { recipients }: History): string[] {
  const address = (position: number): string => recipients[position]?.address ?? "?";
  switch (event.kind) {
    case "attempt":
      return [
        ...event.results.map(
          ({ position, kind, reason }) =>
            `${address(position)} ${kind === "relayed" ? "delivered" : kind}: ${reason.text}`,
        ),
        ...event.followOns.map((id) => `passed on as ${id}`),
      ];
    case "expiry":
      return event.positions.map((position) => `${address(position)} expired`);
    case "notice":
      return [`${event.about} notice to ${event.to} queued as ${event.id}`];
    case "requeue":
      return [`requeued as ${event.id} by uid ${event.uid}`];
    case "operator":
      return [`${ACTIONS[event.action]} by uid ${event.uid}`];
  }
}

export function summaryLines(history: History, now: number): string[] {
  const { id, sender, size, arrivedAt, origin, recipients } = history;
  return [
    `${id}  from <${sender}>, ${plural(size, "byte")}`,
    `  arrived ${shortDate(arrivedAt)} ${originText(origin)}`,
    "",
    "Recipients",
    ...recipients.flatMap((each) => recipientLines(each, id, now)),
  ];
}

export function whyLines(history: History, now: number): string[] {
  const events = history.events.flatMap((event) =>
    eventTexts(event, history).map((text) => `  ${shortDate(event.at)}  ${text}`),
  );
  return [
    ...summaryLines(history, now),
    "",
    "Routing",
    ...history.steps.map(stepLine),
    "",
    "History",
    `  ${shortDate(history.arrivedAt)}  accepted`,
    ...events,
  ];
}
