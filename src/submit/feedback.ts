/** Recognises a bounce or a complaint among new mail, so that what it reports is committed together with it. */

import type { BouncesConfig } from "../config/model/bounces.ts";
import { decodeHeaderValue, type Header } from "../mail/message/header.ts";
import type { NewMessage, Queue } from "../queue/queue.ts";

/** A bounce that a person forwards is no report. Programs such as fetchmail turn the null sender into a name. */
export function mayBeReport(sender: string, headers: readonly Header[]): boolean {
  if (/^(?:$|(?:mailer-daemon|postmaster)(?:@|$))/i.test(sender)) return true;
  const contentType = headers.find(({ name }) => name === "content-type");
  return contentType !== undefined && /^multipart\/report\b/i.test(decodeHeaderValue(contentType));
}

/** Adds what the message reports, if anything. Rejects if that cannot be found out. */
export async function addFeedback(message: NewMessage, queue: Queue, settings: BouncesConfig): Promise<void> {
  const { matchFeedbackReport } = await import("../feedback/match.ts");
  const match = await matchFeedbackReport(message.content, queue, settings);
  if (!match) return;
  message.feedback = match.feedback;
  message.stateUpdates = [...(message.stateUpdates ?? []), ...(match.stateUpdates ?? [])];
}
