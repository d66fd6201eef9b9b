/** Queue commands while no daemon is running. */

import { existsSync, statSync } from "node:fs";
import { statePaths } from "../config/locate.ts";
import type { Config } from "../config/model.ts";
import { listQueue } from "../operator/listing.ts";
import { noDaemon } from "../operator/office.ts";
import { perform } from "../operator/operations.ts";
import type { Request } from "../operator/requests.ts";
import { databasePath, SqliteQueue } from "../queue/sqlite/sqlite-queue.ts";
import { Pickup } from "../submit/pickup.ts";
import { Submitter } from "../submit/submit.ts";
import { CommandError, Exit } from "../system/errors.ts";
import { ownUid } from "../system/identity.ts";
import { LogFiles } from "../system/log.ts";
import { lookupsFor, withQuietLogs } from "./configure.ts";
import { lockInstance } from "./instance.ts";

/** Read once: a command may ask several times, and after the first it runs as the owner. */
const CALLER = ownUid();

/** Files that root left in somebody's queue would be of no use to their daemon. */
export function becomeOwner(state: string): void {
  const owner = statSync(state, { throwIfNoEntry: false });
  if (!owner || owner.uid === ownUid()) return;
  if (ownUid() !== 0) {
    throw new CommandError(
      Exit.unavailable,
      "the daemon is not running, and only its owner can read the queue",
    );
  }
  process.setgroups?.([]);
  process.setgid?.(owner.gid);
  process.setuid?.(owner.uid);
}

/** Takes no lock, and creates nothing where there is no queue yet. */
async function* list(config: Config): AsyncGenerator {
  const queue = existsSync(databasePath(config.state)) ? SqliteQueue.inspect(config.state) : undefined;
  try {
    yield* listQueue({ config, ...lookupsFor(config) }, queue, { uid: ownUid() }, {});
  } finally {
    await queue?.close();
  }
}

export async function* performOffline(request: Request, config: Config): AsyncGenerator {
  if (["flush", "run", "tail", "test", "console", "answer", "call"].includes(request.op)) throw noDaemon();
  becomeOwner(config.state);
  process.umask(0o077);
  if (request.op === "list" && !request.selector) return yield* list(config);
  if (!existsSync(config.state)) {
    throw request.op === "status"
      ? noDaemon()
      : new CommandError(Exit.noInput, `there is no queue in ${config.state}`);
  }

  const unlock = await lockInstance(config);
  const queue = await SqliteQueue.open(config.state);

  const logFiles = new LogFiles();
  const { logs } = withQuietLogs(config);
  const log = logFiles.open("message", logs.message);
  const authorizationLog = logFiles.open("authorization", logs.authorization);
  const { router, tables } = lookupsFor(config);
  const submitter = new Submitter(config, router, queue, { log, authorizationLog });
  const site = { config, router, tables, submitter, log, authorizationLog };
  const pickup = new Pickup(statePaths(config.state).drop, queue, () => site);
  try {
    yield* perform(
      request,
      { uid: CALLER },
      { config, queue, router, tables, log, submitter, catchUp: () => pickup.catchUp() },
    );
  } finally {
    await pickup.stop();
    await queue.close();
    unlock();
  }
}
