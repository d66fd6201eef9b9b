/**
 * Builds the report of a period from the event log. It reads in small batches and keeps only counters, so mail
 * keeps moving meanwhile. It throws CommandError for an empty period, and for a caller who is not an operator.
 */

import { CommandError, Exit } from "../../base/errors.ts";
import { type AdminContext, type Caller, isoTime, requireOperator } from "../context.ts";
import { visitLogEntries } from "../events.ts";
import { iterateRejectionCounts } from "../rejection-counts.ts";
import { ReportTally } from "./tally.ts";
import type { MailReport } from "./types.ts";

export interface ReportRequest {
  /** The default is 24 hours before `until`. */
  since?: number | undefined;
  /** The default is now. */
  until?: number | undefined;
  /** The length of each top list. */
  count?: number | undefined;
}

const DEFAULT_PERIOD_MS = 86_400_000;
const DEFAULT_REPORT_ROWS = 10;

export async function buildReport(
  request: ReportRequest,
  caller: Caller,
  { config, queue }: Pick<AdminContext, "config" | "queue">,
): Promise<MailReport> {
  requireOperator(caller, "read the report");
  // The end of a period is not part of it, and this millisecond should be.
  const until = Math.min(request.until ?? Infinity, Date.now() + 1);
  const { since = until - DEFAULT_PERIOD_MS, count = DEFAULT_REPORT_ROWS } = request;
  if (since >= until) {
    throw new CommandError(Exit.usage, "the period must begin in the past, and before its end");
  }
  const tally = new ReportTally(queue.views, since, until);
  const { historyStart } = await visitLogEntries(queue, { since, until }, (entry, message) => {
    caller.signal?.throwIfAborted();
    return tally.addEntry(entry, message);
  });
  for await (const { at, counts } of iterateRejectionCounts(queue, since, until)) {
    for (const rejections of counts) tally.addUnrecordedRejections(at, rejections);
  }
  return {
    hostname: config.hostname,
    since: isoTime(since),
    until: isoTime(until),
    historyStart: historyStart === undefined ? undefined : isoTime(historyStart),
    ...tally.summarize(count),
  };
}
