/**
 * Commits the outcome of a delivery attempt and ends its lease, whatever errors that meets. It never rejects, and
 * no path loses mail: a recipient whose outcome is not recorded stays in the queue.
 *
 * - If the store is full, locked, failing or unreachable, the commit is retried with back-off until the store recovers.
 *   Nothing else could be recorded meanwhile either, and giving up would deliver the mail again.
 * - Any other error may be caused by this very outcome. After a few tries, a minimal outcome is recorded instead.
 * - If that fails too, the lease is kept, so that the mail is not sent again and again. A restart retries it.
 */

import { setTimeout as sleep } from "node:timers/promises";
import { LeaseLostError, QueueUnavailableError } from "../queue/cluster.ts";
import type { AttemptResult, Lease, Queue } from "../queue/queue.ts";
import type { PreparedMessage } from "../submit/prepared-message.ts";
import { errorCode, errorText, isDiskFault } from "../base/errors.ts";
import type { DeliveryContext } from "./context.ts";

/** What the queue commits for one attempt. */
export interface AttemptRecord {
  results: AttemptResult[];
  /** The forwards and list copies, by the position of the recipient that caused each. */
  followOns: Map<number, PreparedMessage>;
  durationMs: number;
}

type Log = Pick<DeliveryContext["log"], "warn" | "error">;

const FIRST_RETRY_MS = 250;
const MAX_RETRY_MS = 10_000;
const MAX_TRIES = 4;
const LOG_INTERVAL_MS = 60_000;
const FOLLOW_ON_RETRY_MS = 15 * 60_000;

const SQLITE_BUSY_CODE = /^SQLITE_(BUSY|LOCKED|NOMEM|PROTOCOL)/;

function isStoreFault(error: unknown, { cluster }: Queue): boolean {
  if (error instanceof QueueUnavailableError || cluster?.outage !== undefined) return true;
  return isDiskFault(error) || SQLITE_BUSY_CODE.test(errorCode(error) ?? "");
}

/** Keeps each recipient's fate, but no text from outside. One whose follow-on is dropped is deferred instead. */
function toMinimalRecord({ results, followOns, durationMs }: AttemptRecord): AttemptRecord {
  const text = "the details of this attempt could not be recorded; see the log";
  const minimalResults = results.map((result): AttemptResult => {
    const { position, reason } = result;
    if (!followOns.has(position)) return { ...result, reason: { status: reason.status, text } };
    const retryAt = Date.now() + FOLLOW_ON_RETRY_MS;
    // The new checkpoint is dropped too, because it says that the follow-on has been queued.
    return { kind: "deferred", position, retryAt, reason: { status: "4.3.0", text } };
  });
  return { results: minimalResults, followOns: new Map(), durationMs };
}

/** Resolves to what was committed, or to undefined if nothing was. */
export async function commitAttempt(
  lease: Lease,
  fullRecord: AttemptRecord,
  log: Log,
  queue: Queue,
): Promise<AttemptRecord | undefined> {
  const { id } = lease;
  const outcomes = [...new Set(fullRecord.results.map(({ kind }) => kind))];
  let mayBeCommitted = false;
  let loggedAt = -Infinity;

  async function discardFollowOns(): Promise<void> {
    // Content that stays behind is removed by the store's own clean-up.
    for (const { content } of fullRecord.followOns.values()) {
      await queue.discardContent(content).catch(() => {});
    }
  }

  /** Rejects with LeaseLostError, or with the last of MAX_TRIES errors that are no fault of the store. */
  async function settle({ results, followOns, durationMs }: AttemptRecord): Promise<void> {
    let triesLeft = MAX_TRIES;
    for (let delayMs = FIRST_RETRY_MS; ; delayMs = Math.min(2 * delayMs, MAX_RETRY_MS)) {
      try {
        return await queue.settle(lease, results, [...followOns.values()], durationMs);
      } catch (error) {
        if (isStoreFault(error, queue)) mayBeCommitted = true;
        else triesLeft--;
        if (error instanceof LeaseLostError || triesLeft === 0) throw error;
        if (performance.now() - loggedAt >= LOG_INTERVAL_MS) {
          loggedAt = performance.now();
          log.error({ id, reason: errorText(error) }, "cannot record an outcome yet");
        }
      }
      await sleep(delayMs, undefined, { ref: false });
    }
  }

  let record = fullRecord;
  while (true) {
    try {
      await settle(record);
      break;
    } catch (error) {
      if (error instanceof LeaseLostError) {
        log.warn({ id, outcomes }, "the lease was lost, so its outcome is not recorded");
        await discardFollowOns();
        return undefined;
      }
      const details = { id, outcomes, reason: errorText(error) };
      if (record !== fullRecord) {
        log.error(details, "cannot record an outcome; the mail waits for a restart");
        return undefined;
      }
      log.error(details, "cannot record an outcome in full");
      record = toMinimalRecord(fullRecord);
    }
  }
  // A commit that met a store fault may have succeeded, and then its follow-ons are in the queue.
  if (record !== fullRecord && !mayBeCommitted) await discardFollowOns();
  return record;
}
