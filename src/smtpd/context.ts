/** The rest of the system, as the SMTP server sees it. */

import type { Log } from "../base/log/log.ts";
import type { Reason } from "../mail/message/status.ts";
import type { PolicyContext } from "../policy/filter.ts";
import type { Submission } from "../submit/submission.ts";
import type { RejectedMail } from "../submit/context.ts";

export interface SmtpdContext extends PolicyContext {
  log: Pick<Log, "info" | "notice" | "warn" | "error">;
  authorizationLog: Pick<Log, "info">;
  /** Returns the reason, such as a full disk, if no mail should be accepted just now. */
  checkResources(): Reason | undefined;
  /** Resolves to the queue ID once the message is safe on disk. */
  submit(submission: Submission): Promise<string>;
  recordRejection: (rejected: RejectedMail) => void;
  /** Makes a domain's mail due now, and resolves to the number of recipients. */
  flush(domain: string): Promise<number>;
}
