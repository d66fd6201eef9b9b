/**
 * Performs an admin request while no daemon is running, by opening the queue in this process. A command run by
 * root first becomes the owner of the queue. A request that needs the daemon throws CommandError.
 */

import { existsSync, statSync } from "node:fs";
import { statePaths } from "../config/locate.ts";
import type { Config } from "../config/model/config.ts";
import { type ListingRequest, listQueue } from "./listing.ts";
import { type AdminContext, daemonNotRunningError } from "./context.ts";
import { performRequest } from "./operations.ts";
import { RejectionCounter } from "./rejection-counts.ts";
import { createRejectionRecorder } from "./rejections.ts";
import { readPastMail } from "./past-mail.ts";
import type { AdminRequest } from "./requests.ts";
import type { PostgresOptions } from "../queue/postgres/connection.ts";
import type { Queue } from "../queue/queue.ts";
import { databasePath, SqliteQueue } from "../queue/sqlite/sqlite-queue.ts";
import { PickupService } from "../submit/pickup.ts";
import { createCommit } from "../submit/commit.ts";
import { Submitter } from "../submit/submit.ts";
import { CommandError, Exit } from "../base/errors.ts";
import { currentUid } from "../base/os/current-user.ts";
import { LogFiles } from "../base/log/log.ts";
import { createLookups, withQuietLogs } from "./configure.ts";
import { resolveDaemonUser } from "./accounts.ts";
import { prepareStateDirectory } from "./prepare-files.ts";
import { lockInstance } from "./instance-lock.ts";
import { createStateTableReader } from "./state-tables.ts";
import { readPostgresOptions, importPostgresQueue } from "./store.ts";

/** This is read at start-up, because a command's first request changes its uid to that of the queue's owner. */
const CALLER_UID = currentUid();

const OPS_NEEDING_DAEMON = new Set<AdminRequest["op"]>([
  "run",
  "tail",
  "test",
  "testAlert",
  "console",
  "answer",
  "call",
]);

/**
 * Switches from root to the owner of the state directory, whose daemon could not use files that root created.
 * Throws CommandError if the caller is neither root nor the owner.
 */
export function becomeOwner(state: string): void {
  const owner = statSync(state, { throwIfNoEntry: false });
  if (!owner || owner.uid === currentUid()) return;
  if (currentUid() !== 0) {
    throw new CommandError(
      Exit.unavailable,
      "the daemon is not running, and only its owner can read the queue",
    );
  }
  process.setgroups?.([]);
  process.setgid?.(owner.gid);
  process.setuid?.(owner.uid);
}

/** Calls becomeOwner, and returns the PostgreSQL options if there are any. Root reads the password first. */
export function becomeQueueOwner(config: Config): PostgresOptions | undefined {
  const optionsReadByRoot = currentUid() === 0 ? readPostgresOptions(config) : undefined;
  becomeOwner(config.state);
  process.umask(0o077);
  return optionsReadByRoot ?? readPostgresOptions(config);
}

async function openPostgresQueue(
  options: PostgresOptions | undefined,
  state: string,
): Promise<Queue | undefined> {
  if (!options) return undefined;
  const PostgresQueue = await importPostgresQueue();
  return PostgresQueue.openWithoutJoining(options, state);
}

/** Lists the whole queue without taking the lock, and without creating a queue where there is none yet. */
async function* listWithoutLock(
  { allRecipients }: ListingRequest,
  config: Config,
  postgresOptions: PostgresOptions | undefined,
): AsyncGenerator {
  let queue = await openPostgresQueue(postgresOptions, config.state);
  if (!queue && existsSync(databasePath(config.state))) queue = SqliteQueue.inspect(config.state);
  try {
    yield* listQueue({ config, ...createLookups(config) }, queue, { uid: currentUid() }, { allRecipients });
  } finally {
    await queue?.close();
  }
}

/** Unlike other requests, this neither takes the lock nor queues the mail that waits in the drop directory. */
async function* readPastMailWithoutLock(
  since: number | undefined,
  { state }: Config,
  postgresOptions: PostgresOptions | undefined,
): AsyncGenerator {
  let queue = await openPostgresQueue(postgresOptions, state);
  if (!queue && !existsSync(databasePath(state))) {
    throw new CommandError(Exit.noInput, `there is no queue in ${state}`);
  }
  queue ??= SqliteQueue.inspect(state);
  try {
    yield* readPastMail(queue.views, since);
  } finally {
    await queue.close();
  }
}

function needsDaemon({ op }: AdminRequest, config: Config): boolean {
  // In a cluster, the other nodes can deliver what a flush makes due.
  if (op === "flush") return !config.queue;
  return OPS_NEEDING_DAEMON.has(op);
}

function createOfflineContext(
  config: Config,
  queue: Queue,
  unrecorded: RejectionCounter,
): AdminContext & { pickup: PickupService } {
  const logFiles = new LogFiles();
  const { logs } = withQuietLogs(config);
  const log = logFiles.open("message", logs.message);
  const authorizationLog = logFiles.open("authorization", logs.authorization);
  const { router, tables, dns } = createLookups(
    config,
    undefined,
    undefined,
    createStateTableReader(queue.state),
  );
  const recordRejection = createRejectionRecorder(queue, unrecorded);
  const submitContext = { config, router, tables, dns, queue, log, authorizationLog, recordRejection };
  const submitter = new Submitter(submitContext, createCommit(submitContext));
  const pickupContext = { config, router, tables, submitter, log, authorizationLog };
  const pickup = new PickupService(statePaths(config.state).drop, queue, () => pickupContext);
  return { config, queue, router, tables, log, submitter, pickup };
}

export async function* performOffline(request: AdminRequest, config: Config): AsyncGenerator {
  if (needsDaemon(request, config)) throw daemonNotRunningError();
  // A deployment may add its API keys and its lists' members before the daemon has ever run.
  const isSetUp = request.op === "addKey" || request.op === "members";
  if (isSetUp && config.user !== undefined && currentUid() === 0 && !existsSync(config.state)) {
    prepareStateDirectory(config.state, await resolveDaemonUser(config));
  }
  const postgresOptions = becomeQueueOwner(config);
  if (request.op === "list" && !request.selector) {
    yield* listWithoutLock(request, config, postgresOptions);
    return;
  }
  if (request.op === "pastMail") {
    yield* readPastMailWithoutLock(request.since, config, postgresOptions);
    return;
  }
  // A node that has never run can still work on the cluster's queue, and creates its state directory to do so.
  // System mode is excluded, because root would be left owning the daemon's directory.
  const mayCreateState = (isSetUp || postgresOptions !== undefined) && config.user === undefined;
  if (!existsSync(config.state) && !mayCreateState) {
    if (request.op === "status") throw daemonNotRunningError();
    throw new CommandError(Exit.noInput, `there is no queue in ${config.state}`);
  }

  const unlock = await lockInstance(config);
  const queue =
    (await openPostgresQueue(postgresOptions, config.state)) ?? (await SqliteQueue.open(config.state));
  const unrecorded = new RejectionCounter(queue, () => config.history.age);
  const context = createOfflineContext(config, queue, unrecorded);
  try {
    yield* performRequest(request, { uid: CALLER_UID }, context);
  } finally {
    await context.pickup.stop();
    await unrecorded.commit();
    await queue.close();
    unlock();
  }
}
