/** The rest of the system, as submit sees it. */

import type { Log } from "../base/log/log.ts";
import type { FileLocation } from "../config/diagnostics.ts";
import type { Origin } from "../mail/message/envelope.ts";
import type { Reason } from "../mail/message/status.ts";
import type { PolicyContext } from "../policy/filter.ts";
import type { Queue } from "../queue/queue.ts";
import type { QueueViews } from "../queue/views.ts";
import type { RoutingStep } from "../routing/types.ts";

export interface SubmitLogs {
  log: Pick<Log, "basic" | "info" | "notice" | "warn" | "error">;
  authorizationLog: Pick<Log, "info">;
}

/** Mail that was not queued, as the history keeps it. */
export interface RejectedMail {
  origin: Origin;
  /** This is undefined if the client was rejected at connect or HELO. */
  sender: string | undefined;
  /** This is empty if the mail was rejected before any recipient was named. */
  recipients: readonly string[];
  reason: Reason;
  steps?: RoutingStep[] | undefined;
  /** The line that caused the verdict. The last step names it too. */
  rule?: FileLocation | undefined;
}

/** What submit needs from the queue before the commit. A session thread gets no more than this. */
export interface SubmitQueue extends Pick<Queue, "state" | "storeContent" | "discardContent"> {
  views: Pick<QueueViews, "message">;
}

export interface SubmitterContext extends Omit<PolicyContext, "log">, SubmitLogs {
  queue: SubmitQueue;
  recordRejection: (rejected: RejectedMail) => void;
}
