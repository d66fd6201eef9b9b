/**
 * Gives mail that a content filter hands back what SMTP and sendmail cannot carry through the filter: its priority
 * and expiry, and its API key and metadata. The original is found by the queue ID in our own Received header.
 *
 * Rejects if the queue cannot be read, so that the filter tries again.
 */

import type { Config } from "../config/model/config.ts";
import { isTrustedOrigin } from "../mail/message/envelope.ts";
import { decodeHeaderValue, type Header } from "../mail/message/header.ts";
import { sentByOf } from "../mail/message/sent-by.ts";
import type { SubmitQueue } from "./context.ts";
import type { Submission } from "./submission.ts";

/** Matches the host name and the queue ID in what `createReceivedHeader` writes. */
const OWN_RECEIVED = /\bby (\S+) \(mmdf[^)]*\)(?: with \S+)?\s+id ([\dA-Z]+)/;

const RETURNING_KINDS = new Set<Submission["kind"]>(["reinjected", "smtp", "local", "relayed"]);

/** Only the newest such header counts, because the message's author may have written the older ones. */
function findEarlierId({ kind }: Submission, headers: readonly Header[], config: Config): string | undefined {
  for (const header of headers) {
    if (header.name !== "received") continue;
    const [, host, id] = OWN_RECEIVED.exec(decodeHeaderValue(header)) ?? [];
    // In a cluster, a filter may hand the mail back to another node.
    if (id) return kind === "reinjected" || host === config.machineName ? id : undefined;
  }
  return undefined;
}

/** Returns `submission` itself unless it has come back from a content filter. */
export async function restoreAfterContentFilter(
  submission: Submission,
  headers: readonly Header[],
  { config, queue }: { config: Config; queue: SubmitQueue },
): Promise<Submission> {
  if (!RETURNING_KINDS.has(submission.kind) || !isTrustedOrigin(submission.origin)) return submission;
  const id = findEarlierId(submission, headers, config);
  const original = id === undefined ? undefined : await queue.views.message(id);
  if (!original?.recipients.some(({ isForContentFilter }) => isForContentFilter)) return submission;

  const { priority, mtPriority, expiresAt, metadata } = original.options;
  const options = { ...submission.options };
  if (priority !== undefined) Object.assign(options, { priority, mtPriority });
  if (expiresAt !== undefined) options.expiresAt = Math.min(expiresAt, options.expiresAt ?? Infinity);
  // Any user can write a Received header, so only the filter's own listener passes on what is private to a sender.
  if (submission.kind !== "reinjected") return { ...submission, options };
  const { apiKey } = sentByOf(original.origin);
  const origin = apiKey === undefined ? submission.origin : { ...submission.origin, sentBy: { apiKey } };
  return { ...submission, origin, options: { ...options, metadata } };
}
