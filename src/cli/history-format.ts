/** Formats a message's envelope and events, for `mmdf why`, `tail`, `send-test` and `queue show`. */

import { formatShortDate } from "../base/dates.ts";
import type { MessageHistory } from "../admin/history.ts";
import type { RecipientStatus } from "../admin/recipient-status.ts";
import type { TimelineEvent } from "../admin/timeline.ts";
import { formatElapsedTime, formatRoughDuration, plural } from "../base/text-format.ts";
import { formatChannelAndNextHop } from "./route.ts";
import { type Colour, colourize, wrapParagraph } from "./terminal.ts";

const COLOURS: Partial<Record<TimelineEvent["kind"] | RecipientStatus["state"], Colour>> = {
  delivered: "green",
  deferred: "yellow",
  waiting: "yellow",
  held: "yellow",
  paused: "yellow",
  failed: "red",
  expired: "red",
  bounced: "red",
  complained: "red",
  refused: "red",
};

export function eventColour({ kind }: TimelineEvent): Colour | undefined {
  return COLOURS[kind];
}

export function formatIsoTime(isoTime: string): string {
  return formatShortDate(Date.parse(isoTime));
}

export function formatNodeSuffix(node: string | undefined): string {
  return node === undefined ? "" : ` (on ${node})`;
}

function formatWaitingStatus({ attempts, awaitsCall, nextTry, waitsFor }: RecipientStatus): string {
  if (awaitsCall) return "waiting for a call";
  if (nextTry === undefined) return "waiting for a queue flush";
  if (waitsFor) return `waiting after ${plural(attempts, "attempt")}; the next waits for ${waitsFor.text}`;
  const delayMs = Date.parse(nextTry) - Date.now();
  const nextAttempt =
    delayMs > 0 ? `in ${formatRoughDuration(delayMs)}, at ${formatIsoTime(nextTry)}` : "due now";
  return `waiting after ${plural(attempts, "attempt")}; the next is ${nextAttempt}`;
}

export function formatRecipientStatus(recipient: RecipientStatus, id: string): string {
  const { state, isReporting, activeOn } = recipient;
  if (state === "waiting") return formatWaitingStatus(recipient);
  if (state === "held") return `held; "mmdf queue release ${id}" releases it`;
  if (state === "paused") {
    return 'paused; "mmdf status" shows by whom, and "mmdf queue resume" resumes delivery';
  }
  if (state === "active") return activeOn ? `being delivered now, by ${activeOn}` : "being delivered now";
  return isReporting ? `${state}; a DSN is about to be sent` : state;
}

export function formatRecipientLines(recipient: RecipientStatus, id: string): string[] {
  const { address, submitted, channel, state, status, reason, hint, expiry, node } = recipient;
  const details: string[] = [];
  if (channel) details.push(formatChannelAndNextHop(recipient));
  if (node) details.push(`pinned to ${node}`);
  if (submitted !== address) details.push(`sent to ${submitted}`);
  if (expiry) details.push(`expires ${formatIsoTime(expiry)}`);

  const lines = wrapParagraph(`${address}: ${formatRecipientStatus(recipient, id)}`, "  ", COLOURS[state]);
  if (reason !== undefined) lines.push(...wrapParagraph(`${status} ${reason}`, "    "));
  if (details.length > 0) lines.push(...wrapParagraph(details.join("; "), "    "));
  if (hint !== undefined) lines.push(...wrapParagraph(`Hint: ${hint}`, "    ", "bold"));
  return lines;
}

/** Formats the sender, the main headers and the state of each recipient. */
export function formatEnvelopeLines(history: MessageHistory): string[] {
  const { id, sender, size, subject, messageId, arrived, origin, recipients } = history;
  const sizeSuffix = size === 0 ? "" : `, ${plural(size, "byte")}`;
  const details: string[] = [];
  if (subject) details.push(`subject: ${subject}`);
  if (messageId) details.push(`Message-ID: <${messageId}>`);
  details.push(`arrived ${formatIsoTime(arrived)} ${origin}`);
  if (history.priority) details.push(`priority: ${history.priority}`);
  if (history.sendAt) details.push(`not to be sent before ${formatIsoTime(history.sendAt)}`);
  if (history.expiresAt) details.push(`not to be sent after ${formatIsoTime(history.expiresAt)}`);
  return [
    colourize(`${id}  from <${sender}>${sizeSuffix}`, "bold"),
    ...details.flatMap((detail) => wrapParagraph(detail, "  ")),
    "",
    "Recipients",
    ...recipients.flatMap((recipient) => formatRecipientLines(recipient, id)),
  ];
}

export function formatHistoryEvent(event: TimelineEvent): string {
  const { kind, address, text, host, tls, duration, node } = event;
  if (address === undefined) {
    const prefix = kind === "accepted" ? "accepted " : "";
    return prefix + text + formatNodeSuffix(node);
  }
  const details: string[] = [];
  if (tls) {
    const verification = tls.verifiedBy ? `verified by ${tls.verifiedBy}` : "not verified";
    details.push(`${tls.protocol}, ${verification}`);
  } else if (kind === "bounced" || kind === "complained") {
    details.push(`reported by message ${event.related}`);
  } else if (host) {
    details.push("no TLS");
  }
  if (duration !== undefined) details.push(formatElapsedTime(duration));
  if (node) details.push(`on ${node}`);
  const line = `${address} ${kind}: ${text}`;
  return details.length > 0 ? `${line} (${details.join("; ")})` : line;
}
