/**
 * Commits on a thread of its own while many sessions are busy, so that sessions and deliveries go on during the SQL
 * and the sync. The thread has a second connection to the database. It starts on demand, and ends when it is idle.
 *
 * The thread is never needed. Whenever it is not running, or a batch fails there, the main thread commits instead.
 * A thread that cannot start is reported as a health problem, which is only a warning.
 *
 * If it dies or hangs during a commit, nobody knows whether that commit was made, and repeating it could do harm.
 * Every write then fails as if the disk had failed, so mail is deferred, until a restart reads the queue afresh.
 *
 * SQLite shows a commit to the main connection only after its sync, but that may be just before the writes resolve.
 */

import { JobThread } from "../../base/async/job-thread.ts";
import { isMainThreadBusy } from "../../base/async/main-thread-load.ts";
import { RpcNotSentError } from "../../base/async/rpc.ts";
import { UPGRADED_SINCE_START, wasUpgradedSinceStart } from "../../base/installation.ts";
import { errorCode, errorText } from "../../base/errors.ts";
import { clearProblem, type ProblemName, reportProblem } from "../../base/health.ts";
import { mergeObjects } from "../../base/merge-objects.ts";
import { smallestLaneOf } from "../lanes.ts";
import type { NewMessage } from "../queue.ts";
import { checkDatabaseNotDeleted } from "./corruption.ts";
import { SYNC_FAILED_CODE } from "./group-commit.ts";
import { type WriterRequest, sqliteCommitJob } from "./sqlite-commit.job.ts";
import type { MailWrite, SqliteWrite, WriteResult } from "./writes.ts";

/**
 * The thread gains only if other sessions go on during its commit. In a smaller batch nearly all of them are waiting
 * for that commit, and the main thread makes it sooner.
 */
const MIN_BATCH_SIZE = 48;
/** This is far longer than any commit takes on a disk that works. */
const THREAD_TIMEOUT_MS = 10 * 60_000;
/** A thread that could not start is not tried again for this long. */
const RESTART_DELAY_MS = 10_000;

/** Only load starts the thread again, so this problem has no recheck, and lapses when the load has gone. */
const START_PROBLEM: ProblemName = { kind: "queue", subject: "writer thread" };

/** When the thread commits the batches that it can. */
export type WriterThreadUse = "never" | "under-load" | "always";

export interface WriterThreadOptions {
  path: string;
  /** The size of the WAL at which a commit also makes a checkpoint. */
  checkpointPages: number;
  use: WriterThreadUse;
}

const withReports = (message: NewMessage): NewMessage[] => [
  message,
  ...(message.reports?.flatMap(withReports) ?? []),
];

/** Lists the messages that a write adds, in the order in which watchers hear of them. */
function messagesAddedBy(write: SqliteWrite): NewMessage[] {
  if (write.kind === "add") return withReports(write.message);
  return write.kind === "settle" ? write.followOns.flatMap(withReports) : [];
}

/** An update of the state store is a function, which cannot be sent to another thread. */
const isPlainData = (write: SqliteWrite): write is MailWrite =>
  write.kind !== "function" && messagesAddedBy(write).every(({ stateUpdates }) => !stateUpdates?.length);

/** Only the main thread knows which sender has which lane. */
const withLane = (message: NewMessage): NewMessage =>
  mergeObjects(message, { smallestLane: smallestLaneOf(message), reports: message.reports?.map(withLane) });

function withLanes(write: MailWrite): MailWrite {
  if (write.kind === "add") return { kind: "add", message: withLane(write.message) };
  if (write.kind !== "settle" || write.followOns.length === 0) return write;
  return { ...write, followOns: write.followOns.map(withLane) };
}

export class SqliteWriterThread {
  readonly #options: WriterThreadOptions;
  #thread: JobThread | undefined;
  #isOpen = false;
  #failedAt = -Infinity;
  #suspensions = 0;
  #lostCommitError: Error | undefined;

  constructor(options: WriterThreadOptions) {
    this.#options = options;
  }

  /** Implements BatchCommitter.commitOnThread. */
  commit(writes: SqliteWrite[]): Promise<WriteResult[] | undefined> | undefined {
    if (this.#lostCommitError) return Promise.reject(this.#lostCommitError);
    const { use } = this.#options;
    const isWanted =
      use === "always" || (use === "under-load" && writes.length >= MIN_BATCH_SIZE && isMainThreadBusy());
    if (!isWanted || this.#suspensions > 0 || !writes.every(isPlainData)) return undefined;
    if (!this.#thread || this.#thread.isRetired) void this.#start();
    else if (this.#isOpen) return this.#commitOn(this.#thread, writes);
    return undefined;
  }

  /** Leaves all commits to the main thread, until the returned function is called. */
  suspend(): () => void {
    this.#suspensions++;
    return () => {
      this.#suspensions--;
    };
  }

  /** Resolves once the thread has closed its connection. No commit may be in progress. */
  async close(): Promise<void> {
    this.#suspensions++;
    await this.#thread?.stop();
  }

  async #start(): Promise<void> {
    if (performance.now() - this.#failedAt < RESTART_DELAY_MS) return;
    const { path, checkpointPages } = this.#options;
    this.#isOpen = false;
    try {
      // SQLite would create the missing file, and the two connections would then write to different ones.
      checkDatabaseNotDeleted(path);
      this.#thread = new JobThread();
      await this.#run(this.#thread, { kind: "open", path, checkpointPages });
      if (wasUpgradedSinceStart()) throw new Error(UPGRADED_SINCE_START);
      this.#isOpen = true;
      clearProblem(START_PROBLEM);
    } catch (error) {
      const text = "the queue's writer thread cannot start, so mail is slower under load";
      reportProblem(START_PROBLEM, `${text}: ${errorText(error)}`);
      this.#failedAt = performance.now();
      this.#thread?.retire();
    }
  }

  async #commitOn(thread: JobThread, writes: MailWrite[]): Promise<WriteResult[] | undefined> {
    const request: WriterRequest = { kind: "commit", writes: writes.map(withLanes) };
    let results: WriteResult[] | undefined;
    try {
      results = await this.#run(thread, request);
    } catch (error) {
      if (error instanceof RpcNotSentError) return undefined;
      if (errorCode(error) === SYNC_FAILED_CODE) throw error;
      const text = `a commit has not been confirmed (${errorText(error)}); restart mmdf`;
      this.#lostCommitError = Object.assign(new Error(text), { code: SYNC_FAILED_CODE });
      throw this.#lostCommitError;
    }
    for (const [index, write] of writes.entries()) {
      results?.[index]?.notifications.added.push(...messagesAddedBy(write));
    }
    return results;
  }

  #run(thread: JobThread, request: WriterRequest): Promise<WriteResult[] | undefined> {
    // The job's own type says what it returns.
    return thread.run(sqliteCommitJob.name, request, {}, THREAD_TIMEOUT_MS) as Promise<
      WriteResult[] | undefined
    >;
  }
}
