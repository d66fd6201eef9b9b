/** A message that submit has made ready for the queue, and the lines that are logged once it is there. */

import { type FileLocation, formatLocation } from "../config/diagnostics.ts";
import type { Origin } from "../mail/message/envelope.ts";
import type { NewMessage } from "../queue/queue.ts";
import type { AuthorizationDecision } from "../routing/types.ts";
import type { SubmitLogs } from "./context.ts";

export interface PreparedMessage extends NewMessage {
  decisions: AuthorizationDecision[];
  /** The line of the configuration that has caused a hold. */
  holdRule: FileLocation | undefined;
  reports: PreparedMessage[];
}

export function logQueuedMessage(message: PreparedMessage, logs: SubmitLogs): void {
  const { id, sender, origin, messageId, content, recipients } = message;
  const { hold, holdRule, decisions, reports, feedback } = message;
  const { log, authorizationLog } = logs;
  log.basic(
    { id, from: sender, size: content.size, recipients: recipients.length, messageId, origin },
    "queued",
  );
  if (hold !== undefined) {
    log.notice({ id, reason: hold, rule: holdRule && formatLocation(holdRule) }, "hold");
  }
  for (const { address, refusal } of recipients) {
    if (refusal) log.info({ id, to: address, status: refusal.status, reason: refusal.text }, "failed");
  }
  for (const { address, result, ...details } of decisions) {
    const event = result === "refused" ? "unauthorized" : result;
    authorizationLog.info({ id, from: sender, to: address, ...details }, event);
  }
  if (feedback) {
    const { about, results } = feedback;
    log.info({ id: feedback.id, report: id, about, recipients: results.length }, "report matched");
  }
  for (const report of reports) logQueuedMessage(report, logs);
}

/** Logs the repeat of a submission with an idempotency key. `id` is that of the first one. */
export function logRepeatedSubmission(
  id: string,
  { sender, origin }: { sender: string; origin: Origin },
  { log }: SubmitLogs,
): void {
  log.info({ id, from: sender, origin }, "already queued");
}
