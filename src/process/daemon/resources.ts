/** Says whether the machine and the queue can take new mail just now. */

import { statfsSync } from "node:fs";
import { loadavg } from "node:os";
import type { Config } from "../../config/model/config.ts";
import type { Reason } from "../../mail/message/status.ts";

export const QUEUE_UNAVAILABLE: Reason = {
  status: "4.3.0",
  text: "the queue database is unavailable; try again later",
};

/** Gives the reason to defer new mail, if free disk space is too low or the load average too high. */
export function findResourceShortage({ limits, state }: Config): Reason | undefined {
  if (limits.freeSpace > 0) {
    const disk = statfsSync(state);
    if (disk.bavail * disk.bsize < limits.freeSpace) {
      return { status: "4.3.1", text: "insufficient disk space; try again later" };
    }
  }
  if (limits.load !== undefined) {
    const [oneMinuteLoad = 0] = loadavg();
    if (oneMinuteLoad > limits.load) {
      return { status: "4.3.2", text: "system load is too high; try again later" };
    }
  }
  return undefined;
}
