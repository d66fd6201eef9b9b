/**
 * Matches an incoming bounce or complaint to the message and the recipients that it is about.
 *
 * A report changes nothing unless it has a valid token, and names a recipient that the token covers and that was
 * handed over. A repeat changes nothing either. Matching rejects if the queue cannot be read, and with a temporary
 * MailError if the delivery that it is about does not end soon. The report must then be deferred.
 */

import { setTimeout as sleep } from "node:timers/promises";
import { oneLine } from "../base/text-format.ts";
import type { BouncesConfig } from "../config/model/bounces.ts";
import type { Content } from "../mail/message/content.ts";
import { MailError } from "../mail/message/status.ts";
import { RECIPIENTS_PER_READ } from "../queue/batches.ts";
import type { Feedback, NewMessage, Queue, QueuedRecipient } from "../queue/queue.ts";
import { decodeReport, type FeedbackReport, parseFeedbackReport, type ReportedFailure } from "./report.ts";
import { isHardBounce, suppressionKeyOf, toSuppressionUpdates } from "./suppressions.ts";
import { findTrackingToken, isCoveredByToken, type TrackingToken } from "./token.ts";

type Match = Feedback["results"][number] & { address: string; suppresses: boolean };

const SETTLE_TIMEOUT_MS = 5000;
const SETTLE_POLL_MS = 50;
const MAX_NAMED_ADDRESS_LENGTH = 300;

const wasHandedOver = ({ fate }: QueuedRecipient): boolean => fate === "delivered" || fate === "relayed";

async function readCoveredRecipients({ views }: Queue, token: TrackingToken): Promise<QueuedRecipient[]> {
  const covered: QueuedRecipient[] = [];
  for (let from = token.first; from <= token.last; from += RECIPIENTS_PER_READ) {
    const count = Math.min(RECIPIENTS_PER_READ, token.last - from + 1);
    const batch = await views.recipients(token.id, {}, { from, count });
    covered.push(...batch.filter((recipient) => isCoveredByToken(recipient, token)));
    await new Promise(setImmediate);
  }
  return covered;
}

/** A fast smart host can return a bounce before our own delivery to it has been committed. */
async function readSettledRecipients(queue: Queue, token: TrackingToken): Promise<QueuedRecipient[]> {
  const isUnsettled = (recipient: QueuedRecipient): boolean =>
    recipient.state !== "done" && (recipient.active || wasHandedOver(recipient));
  const deadline = performance.now() + SETTLE_TIMEOUT_MS;
  while (performance.now() < deadline) {
    const recipients = await readCoveredRecipients(queue, token);
    if (!recipients.some(isUnsettled)) return recipients;
    await sleep(SETTLE_POLL_MS);
  }
  throw new MailError("4.3.0", "the delivery that this report is about has not ended yet; try again later");
}

function matchFailures(failures: ReportedFailure[], recipients: QueuedRecipient[], sender: string): Match[] {
  const byAddress = new Map(recipients.map((recipient) => [suppressionKeyOf(recipient.address), recipient]));
  const byOriginal = new Map<string, QueuedRecipient | undefined>();
  for (const recipient of recipients) {
    const key = suppressionKeyOf(recipient.originalRecipient?.replace(/^[^;]*;/, "") ?? recipient.address);
    // The members of an alias share one ORCPT, which then tells nothing.
    byOriginal.set(key, byOriginal.has(key) ? undefined : recipient);
  }
  byAddress.delete("");
  byOriginal.delete("");

  const matches = new Map<number, Match>();
  for (const { address: final, originalAddress = "", reason } of failures) {
    const direct = byAddress.get(suppressionKeyOf(final));
    const recipient = direct ?? byOriginal.get(suppressionKeyOf(originalAddress));
    if (!recipient || !wasHandedOver(recipient) || (!direct && matches.has(recipient.position))) continue;
    const { position, address } = recipient;
    const forward = direct ? "" : ` to ${oneLine(final, MAX_NAMED_ADDRESS_LENGTH)}`;
    matches.set(position, {
      position,
      address,
      reason: { ...reason, text: `bounced after it was handed over${forward}: ${reason.text}` },
      // If the address forwards to others, one of them being bad does not make it bad.
      suppresses:
        direct !== undefined && isHardBounce(reason, { sender: recipient.sender ?? sender, address }),
    });
  }
  return [...matches.values()];
}

function matchComplaint(
  { type, addresses }: Extract<FeedbackReport, { kind: "complaint" }>,
  recipients: QueuedRecipient[],
): Match[] {
  const keys = new Set(addresses.map(suppressionKeyOf));
  const delivered = recipients.filter(wasHandedOver);
  // Providers may remove or disguise the address (RFC 6590). If only one person got this copy, that is no matter.
  const complainants =
    recipients.length === 1
      ? delivered
      : delivered.filter(({ address }) => keys.has(suppressionKeyOf(address)));
  return complainants
    .filter(({ reason }) => reason?.code !== "complaint")
    .map(({ position, address }) => ({
      position,
      address,
      reason: { status: "2.0.0", code: "complaint", text: `the recipient complained (${type})` },
      suppresses: true,
    }));
}

/** Returns what must be committed together with the report. */
export async function matchFeedbackReport(
  content: Content,
  queue: Queue,
  settings: BouncesConfig,
): Promise<Pick<NewMessage, "feedback" | "stateUpdates"> | undefined> {
  const decoded = await decodeReport(content);
  // The token is checked first, so that a forger cannot make us classify thousands of replies.
  const token = await findTrackingToken(decoded.text, queue.state);
  if (!token) return undefined;
  const report = parseFeedbackReport(decoded);
  const message = report && (await queue.views.message(token.id));
  if (!message) return undefined;
  const recipients = await readSettledRecipients(queue, token);
  const matches =
    report.kind === "bounce"
      ? matchFailures(report.failures, recipients, message.sender)
      : matchComplaint(report, recipients);
  if (matches.length === 0) return undefined;

  const { id } = message;
  const about = report.kind;
  return {
    feedback: { id, about, results: matches.map(({ position, reason }) => ({ position, reason })) },
    stateUpdates: matches
      .filter(({ suppresses }) => suppresses)
      .flatMap(({ address, reason }) =>
        toSuppressionUpdates(address, { cause: about, id, reason: reason.reply ?? reason.text }, settings),
      ),
  };
}
