/** The rest of the daemon, as a call sees it. */

import type { Socket } from "node:net";
import type { Scheduler } from "../../src/deliver/scheduler.ts";
import type { DeliverySite } from "../../src/deliver/site.ts";
import type { Queue } from "../../src/queue/queue.ts";
import type { Intake } from "../../src/smtpd/intake.ts";

export interface Exchange {
  queue: Queue;
  scheduler: Pick<Scheduler, "pull" | "rest">;
  /** As it is now: a call may outlast a reload. */
  site(): DeliverySite &
    Pick<Intake, "router" | "tables" | "shortage" | "authorizationLog" | "recordRefusal">;
  /** In system mode: a worker of this channel. */
  startWorker: ((channel: string) => Promise<{ socket: Socket; dismiss: () => void }>) | undefined;
  /** Told of each message that a call has brought. */
  received(id: string): void;
}
