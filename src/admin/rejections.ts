/** Records rejected mail in the history, so that `mmdf why` and `search` can show it. A failure to record is ignored. */

import type { Origin } from "../mail/message/envelope.ts";
import { sentByOf } from "../mail/message/sent-by.ts";
import { newId } from "../queue/id.ts";
import type { Queue } from "../queue/queue.ts";
import type { RejectedMail } from "../submit/context.ts";
import { clientRateKey, RateCounter } from "../smtpd/rate-counters.ts";
import { toRejectedRecipients } from "../submit/recipients.ts";
import type { RejectionCounter } from "./rejection-counts.ts";
import type { TrafficMeter } from "./traffic-meter.ts";

/** A flood of rejections must not push accepted mail out of the history. The log still has every one. */
const MAIL_LIMITS: RecordingLimits = { total: 240, perClient: 120 };
/** Rejected connections have their own limits, so that they do not crowd out the records that name a sender. */
const CONNECTION_LIMITS: RecordingLimits = { total: 60, perClient: 10 };

/** These stand for the addresses that the client had not given yet. */
export const UNKNOWN_SENDER = "(unknown)";
export const UNKNOWN_RECIPIENT = "(anybody)";

/** Both are numbers of records in a minute. */
interface RecordingLimits {
  total: number;
  perClient: number;
}

/** Returns a function that counts a record, or returns false if it would exceed a limit. */
function createRecordingLimiter({ total, perClient }: RecordingLimits): (origin: Origin) => boolean {
  const recorded = new RateCounter(60_000);
  return (origin) => {
    const clientKey = `from ${clientRateKey(sentByOf(origin).client ?? "")}`;
    if (recorded.count("all") >= total || recorded.count(clientKey) >= perClient) return false;
    recorded.increment("all");
    recorded.increment(clientKey);
    return true;
  };
}

export function createRejectionRecorder(
  queue: Queue,
  unrecorded: RejectionCounter,
  meter?: TrafficMeter,
): (rejected: RejectedMail) => void {
  const mayRecordMail = createRecordingLimiter(MAIL_LIMITS);
  const mayRecordConnection = createRecordingLimiter(CONNECTION_LIMITS);
  return ({ origin, sender, recipients, reason: { status, text, code }, steps = [] }) => {
    if (meter && sender !== undefined) meter.refused++;
    const mayRecord = sender === undefined ? mayRecordConnection : mayRecordMail;
    if (!mayRecord(origin)) {
      unrecorded.add({ status, text, code }, Math.max(recipients.length, 1));
      return;
    }
    const addresses = recipients.length > 0 ? recipients : [UNKNOWN_RECIPIENT];
    const submitted = addresses.map((address) => ({ address }));
    const record = {
      id: newId(),
      arrivedAt: Date.now(),
      sender: sender ?? UNKNOWN_SENDER,
      origin,
      options: {},
      steps,
      recipients: toRejectedRecipients(submitted, { status, text, code }),
    };
    queue.recordRejection(record).catch(() => {});
  };
}
