/**
 * The queue in one SQLite file. Only the process that holds the instance lock writes to it, so leases are kept
 * in that process's memory. After a crash there are no leases, and all mail that was in flight is simply due.
 */

import { rmSync } from "node:fs";
import { join } from "node:path";
import type { Database } from "better-sqlite3";
import type { Content } from "../../mail/message/content.ts";
import { type Chunks, makeDirectory, syncDirectory } from "../../base/os/durable.ts";
import { errorCode } from "../../base/errors.ts";
import { applyInBatches } from "../batches.ts";
import type { QueueChanges } from "../changes.ts";
import { LeaseLostError } from "../cluster.ts";
import { contentMetadataOf } from "../content.ts";
import { type PruneLimit, toPruneLimit, trimEventLog } from "../event-log.ts";
import { newId } from "../id.ts";
import { notifyWatcher } from "../notifications.ts";
import type {
  Actor,
  DsnCheckResult,
  DeadMark,
  Deferral,
  Destination,
  Envelope,
  Lease,
  NewMessage,
  OperatorAction,
  Queue,
  QueuedMessage,
  AttemptResult,
  MessageTarget,
  QueueWatcher,
} from "../queue.ts";
import { destinationKey } from "../queue.ts";
import { ContentMatcher } from "../content-matcher.ts";
import type { Selector } from "../selector.ts";
import type { Pause } from "../views.ts";
import { addPause, removePause } from "./actions.ts";
import { flushSqliteQueue } from "./flush.ts";
import { WaitingCountCache, readDeadUntilTimes } from "./waiting-counts.ts";
import { CommitClock } from "./commit-clock.ts";
import {
  checkMessageNotQueued,
  checkDatabasePages,
  checkDatabaseNotMissing,
  checkDatabaseNotDeleted,
  QueueCorruptError,
  fileSizeIfExists,
} from "./corruption.ts";
import { openDatabase, PAGE_SIZE_BYTES } from "./database.ts";
import { SqliteGroupCommit, SYNC_FAILED_CODE, type WriteOptions } from "./group-commit.ts";
import { SqliteWriterThread, type WriterThreadUse } from "./writer-thread.ts";
import { createCommitWrites, type SqliteWrite, type WriteResult } from "./writes.ts";
import { SqliteEventLog } from "./event-log.ts";
import { NewMessageCache } from "./new-message-cache.ts";
import { SqliteLeases } from "./leases.ts";
import { SqliteLeaseAllocator } from "./lease-allocator.ts";
import { DiskReserve } from "./disk-reserve.ts";
import {
  MESSAGE_ROW_COLUMNS,
  type SqliteMessageRow,
  type SqliteRecipientRow,
  type SqliteContentRow,
  sqliteRowToEnvelope,
  sqliteRowToRecipient,
} from "./rows.ts";
import { addDialectFunctions, createSqliteDialect } from "./dialect.ts";
import { createSqliteSnapshot } from "./snapshot.ts";
import { SpaceReclaimer } from "./space-reclaimer.ts";
import { SqliteViews } from "./sqlite-views.ts";
import { pruneSqliteState, SqliteStateStore } from "./state-store.ts";
import { addInStages, discardInterruptedAdds, needsStaging, type StagingContext } from "./staged-add.ts";
import { StatementCache } from "./statements.ts";
import { SqliteContentStore } from "./content-store.ts";
import { countSqliteHistoryWithin, pruneSqliteHistory, resetFutureTimes } from "./maintenance.ts";

const SELECT_MESSAGE_WITH_CONTENT = `SELECT ${MESSAGE_ROW_COLUMNS}, header_size, eight_bit, checksum, bytes
  FROM messages JOIN texts ON message = id WHERE id = ?`;
const SNAPSHOT_DIRECTORY = "snapshots";
const MAX_STARTUP_CHECK_BYTES = 64 << 20;
const PRUNE_BATCH_SIZE = 500;

/** Matches the error codes that a full disk can cause. */
const DISK_FULL_CODE = /^SQLITE_(FULL|IOERR)/;

export const databasePath = (state: string): string => join(state, "queue", "queue.sqlite");

export interface SqliteQueueOptions {
  /** Checks the whole file first, if it is small, and throws if it is corrupt. */
  checkPages?: boolean;
  /** By default, every commit is made on the main thread. */
  writerThread?: WriterThreadUse;
}

export class SqliteQueue implements Queue {
  readonly views: SqliteViews;
  readonly eventLog: SqliteEventLog;
  readonly state: SqliteStateStore;
  readonly #database: Database;
  readonly #sql: StatementCache;
  readonly #commits: SqliteGroupCommit<SqliteWrite, WriteResult>;
  readonly #writerThread: SqliteWriterThread;
  readonly #contentStore: SqliteContentStore;
  readonly #reserve: DiskReserve;
  readonly #spaceReclaimer: SpaceReclaimer;
  readonly #watchers = new Set<QueueWatcher>();
  readonly #leases = new SqliteLeases();
  readonly #dialect = createSqliteDialect(this.#leases);
  readonly #directory: string;
  readonly #waitingCounts: WaitingCountCache;
  /** The database files have been found to exist since the last commit. */
  #areFilesChecked = false;
  readonly #leaseAllocator: SqliteLeaseAllocator;

  /**
   * Opens the queue for the holder of the instance lock. It creates what is missing, and cleans up after a
   * crash.
   */
  static async open(state: string, options: SqliteQueueOptions = {}): Promise<Queue> {
    await makeDirectory(join(state, "queue", "texts"));
    const queue = new SqliteQueue(state, options);
    try {
      await syncDirectory(join(state, "queue"));
      rmSync(join(state, "queue", SNAPSHOT_DIRECTORY), { recursive: true, force: true });
      const orphanIds = (await queue.#contentStore.list()).filter(
        (id) => !queue.#sql.one("SELECT 1 FROM texts WHERE message = ?", id),
      );
      const isSmall = (fileSizeIfExists(queue.#database.name) ?? 0) <= MAX_STARTUP_CHECK_BYTES;
      if (isSmall && (options.checkPages || orphanIds.length > 0)) {
        checkDatabasePages(queue.#sql, queue.#database.name);
      }
      await discardInterruptedAdds(queue.#stagingContext);
      // The `texts` table alone could be corrupt, so the other tables must agree before any content is removed.
      for (const id of orphanIds) checkMessageNotQueued(queue.#sql, queue.#database.name, id);
      for (const id of orphanIds) await queue.#contentStore.remove(id);
    } catch (error) {
      await queue.close();
      throw error;
    }
    return queue;
  }

  /** Opens the queue for a caller that only reads, and so needs no lock. */
  static inspect(state: string): Queue {
    return new SqliteQueue(state, {});
  }

  private constructor(state: string, { writerThread = "never" }: SqliteQueueOptions) {
    checkDatabaseNotMissing(databasePath(state));
    this.#database = openDatabase(databasePath(state));
    this.#sql = new StatementCache(this.#database);
    addDialectFunctions(this.#database);
    this.#waitingCounts = new WaitingCountCache(this.#sql);
    this.views = new SqliteViews(this.#sql, this.#leases, this.#waitingCounts, new ContentMatcher(this));
    this.eventLog = new SqliteEventLog(this.#sql);
    this.state = new SqliteStateStore(this.#sql, (updates) =>
      this.#commitUsingReserve((changes) => changes.updateState(updates)),
    );
    const newMessages = new NewMessageCache();
    this.#watchers.add(newMessages).add(this.#waitingCounts);
    this.#leaseAllocator = new SqliteLeaseAllocator(this.#sql, this.#leases, newMessages, (id) =>
      this.#loadMessage(id),
    );
    this.#directory = join(state, "queue");
    this.#contentStore = new SqliteContentStore(join(state, "queue", "texts"));
    this.#reserve = new DiskReserve(join(state, "queue"));
    this.#spaceReclaimer = new SpaceReclaimer(this.#database, this.#reserve.size, (change) =>
      this.#commitUsingReserve(change),
    );
    // A checkpoint must be able to move the whole WAL into the database when only the reserve is free.
    const checkpointPages = Math.ceil(this.#reserve.size / 2 / PAGE_SIZE_BYTES);
    this.#database.pragma(`wal_autocheckpoint = ${checkpointPages}`);
    this.#writerThread = new SqliteWriterThread({
      path: this.#database.name,
      checkpointPages,
      use: writerThread,
    });
    this.#commits = new SqliteGroupCommit({
      commit: createCommitWrites(this.#database, this.#sql),
      commitOnThread: (writes) => this.#writerThread.commit(writes),
      onCommitEnded: () => {
        this.#areFilesChecked = false;
      },
    });
  }

  storeContent(id: string, chunks: Chunks, headerSize: number): Promise<Content> {
    return this.#contentStore.store(id, chunks, headerSize);
  }

  async add(message: NewMessage): Promise<void> {
    try {
      if (this.#sql.corruption) throw this.#sql.corruption;
      if (!this.#areFilesChecked) checkDatabaseNotDeleted(this.#database.name);
      this.#areFilesChecked = true;
      this.#reserve.hold();
      if (needsStaging(message)) await addInStages(this.#stagingContext, message);
      else await this.#write({ kind: "add", message });
    } catch (error) {
      // A commit whose sync failed may still be on disk, so its content stays. The next start removes it if
      // not.
      if (errorCode(error) !== SYNC_FAILED_CODE) await this.discardContent(message.content);
      throw error;
    }
  }

  discardContent(content: Content): Promise<void> {
    return this.#contentStore.discard(content);
  }

  async recordRejection(rejected: Parameters<Queue["recordRejection"]>[0]): Promise<void> {
    this.#reserve.hold();
    await this.#write({ kind: "rejection", rejected });
  }

  watch(watcher: QueueWatcher): () => void {
    this.#watchers.add(watcher);
    return () => {
      this.#watchers.delete(watcher);
    };
  }

  async destinations(): ReturnType<Queue["destinations"]> {
    const deadUntilTimes = readDeadUntilTimes(this.#sql);
    return this.#waitingCounts
      .countAll()
      .map((count) => ({ deadUntil: deadUntilTimes.get(destinationKey(count)), ...count }));
  }

  async lease(
    destination: Destination,
    count: number,
    recipients: number,
    only?: ReadonlySet<string>,
  ): ReturnType<Queue["lease"]> {
    return this.#leaseAllocator.lease(destination, count, recipients, only);
  }

  async saveCheckpoint(lease: Lease, position: number, checkpoint: string): Promise<void> {
    const { id } = this.#requireLease(lease);
    await this.#writeUsingReserve({ kind: "checkpoint", id, position, checkpoint });
  }

  async findCheckpointed(
    isWanted: Parameters<Queue["findCheckpointed"]>[0],
  ): ReturnType<Queue["findCheckpointed"]> {
    const rows = this.#sql.all<SqliteRecipientRow & { message: string }>(
      `SELECT *, 0 AS paused FROM recipients INDEXED BY recipients_checkpointed
       WHERE checkpoint IS NOT NULL AND fate IS NOT 'delivered'`,
    );
    return rows
      .filter(({ channel, checkpoint }) => isWanted(channel, checkpoint ?? ""))
      .flatMap((row) => {
        const message = this.#sql.one<SqliteMessageRow>(
          `SELECT ${MESSAGE_ROW_COLUMNS} FROM messages WHERE id = ?`,
          row.message,
        );
        return message
          ? [
              {
                envelope: sqliteRowToEnvelope(message),
                recipient: sqliteRowToRecipient(row, { active: false }),
              },
            ]
          : [];
      });
  }

  async settle(
    lease: Lease,
    results: AttemptResult[],
    followOns: NewMessage[],
    duration?: number,
  ): Promise<void> {
    // Only remote results wait to share a commit. A mailbox takes one delivery at a time, so a wait would delay
    // its next delivery.
    const mayPiggyback = results.every(({ reason }) => reason.remote !== undefined);
    const { id } = this.#requireLease(lease);
    await this.#writeUsingReserve({ kind: "settle", id, results, followOns, duration }, { mayPiggyback });
    this.#leases.remove(lease);
    for (const watcher of this.#watchers) watcher.settled?.(lease, results, duration);
  }

  recordCrash(id: string, results: Deferral[], blamedAt: number | undefined): Promise<void> {
    return this.#commitUsingReserve((changes) => changes.recordCrash(id, results, blamedAt));
  }

  rescheduleAfterClockChange(): Promise<void> {
    return this.#commitUsingReserve((changes) => {
      changes.reviewAt = Date.now();
      if (new CommitClock(this.#sql).setBack(changes.now)) resetFutureTimes(this.#sql, changes.now);
    });
  }

  markDead(destination: Destination, mark: DeadMark | undefined): Promise<void> {
    return this.#commitUsingReserve((changes) => changes.markDead(destination, mark));
  }

  async dueDsnChecks(count: number): ReturnType<Queue["dueDsnChecks"]> {
    const now = Date.now();
    const rows = this.#sql.all<SqliteMessageRow>(
      `SELECT ${MESSAGE_ROW_COLUMNS} FROM messages WHERE review_at IS NOT NULL ORDER BY review_at LIMIT +?`,
      count + 1,
    );
    const due = rows.filter(({ review_at }, index) => index < count && (review_at ?? 0) <= now);
    return {
      messages: due.map((row) => this.views.toMessage(row)),
      nextDueAt: rows[due.length]?.review_at ?? undefined,
    };
  }

  async commitDsnCheck(message: QueuedMessage, result: DsnCheckResult): Promise<boolean> {
    let isCommitted = false;
    try {
      isCommitted = await this.#commitUsingReserve((changes) => changes.commitDsnCheck(message, result));
      return isCommitted;
    } finally {
      if (!isCommitted) {
        for (const dsn of result.dsns) await this.discardContent(dsn.message.content);
      }
    }
  }

  async loadContent(id: string): Promise<Content | undefined> {
    const row = this.#selectMessageWithContent(id);
    return row && this.#toContent(row);
  }

  applyAction(targets: MessageTarget[], action: OperatorAction, actor: Actor): Promise<boolean[]> {
    return applyInBatches(this.views, targets, (batch) =>
      this.#commitUsingReserve((changes) =>
        batch.map((target) => changes.applyAction(target, action, actor)),
      ),
    );
  }

  async replace(id: string, positions: number[], message: NewMessage, actor: Actor): Promise<boolean> {
    let isReplaced = false;
    try {
      isReplaced = await this.#commitUsingReserve((changes) => {
        if (this.#leases.hasAny(id)) return false;
        return changes.replace(id, positions, message, actor);
      });
      return isReplaced;
    } finally {
      if (!isReplaced) await this.discardContent(message.content);
    }
  }

  pause(pause: Omit<Pause, "at">): Promise<void> {
    return this.#commitUsingReserve((changes) => addPause(this.#sql, changes, pause));
  }

  resume(channel: string, destination: string): Promise<boolean> {
    return this.#commitUsingReserve((changes) => removePause(this.#sql, changes, channel, destination));
  }

  async *snapshot(): AsyncGenerator<{ path: string; bytes: Buffer }> {
    const copyDirectory = join(this.#directory, SNAPSHOT_DIRECTORY, newId());
    await makeDirectory(copyDirectory);
    const resumeRemovals = this.#contentStore.suspendRemovals();
    // SQLite starts a backup again whenever another connection writes, so on a busy queue it would never finish.
    const resumeWriterThread = this.#writerThread.suspend();
    try {
      yield* createSqliteSnapshot(
        this.#database,
        join(copyDirectory, "queue.sqlite"),
        join(this.#directory, "texts"),
      );
    } finally {
      resumeWriterThread();
      resumeRemovals();
      rmSync(copyDirectory, { recursive: true, force: true });
    }
  }

  flush(selector: Selector): Promise<number> {
    if (selector.content !== undefined) return new ContentMatcher(this).flush(selector);
    return flushSqliteQueue(this.#sql, selector, this.#dialect, (change) => this.#commitUsingReserve(change));
  }

  async prune(before: number, maxMessages = Number.MAX_SAFE_INTEGER, maxBytes = Infinity): Promise<void> {
    const keptCount = await countSqliteHistoryWithin(this.#sql, maxMessages, maxBytes);
    const newestSurplus = this.#sql.one<PruneLimit>(
      `SELECT finished_at AS finishedAt, id FROM messages INDEXED BY messages_by_finish
       WHERE finished_at IS NOT NULL ORDER BY finished_at DESC, id DESC LIMIT 1 OFFSET ?`,
      keptCount,
    );
    const limit = toPruneLimit(before, newestSurplus);
    await trimEventLog(this.eventLog, limit.finishedAt, (sequence) =>
      this.#commitUsingReserve(() => this.#sql.run("DELETE FROM event_log WHERE sequence < ?", sequence)),
    );
    // Small batches let mail keep moving.
    let next: PruneLimit | undefined = { finishedAt: -Infinity, id: "" };
    while (next) {
      const after: PruneLimit = next;
      next = await this.#commitUsingReserve(() => {
        this.#sql.run("DELETE FROM dead_marks WHERE until < ?", before);
        return pruneSqliteHistory(this.#sql, { after, limit }, PRUNE_BATCH_SIZE);
      });
    }
    let deletedCount = PRUNE_BATCH_SIZE;
    while (deletedCount === PRUNE_BATCH_SIZE) {
      deletedCount = await this.#commitUsingReserve(() => pruneSqliteState(this.#sql, PRUNE_BATCH_SIZE));
    }
    await this.#spaceReclaimer.reclaim();
  }

  async close(): Promise<void> {
    await this.#spaceReclaimer.close();
    await this.#commits.drain();
    await this.#writerThread.close();
    this.#database.close();
  }

  get #stagingContext(): StagingContext {
    return {
      sql: this.#sql,
      // The value is what `change` has returned.
      commit: async <T>(change: (changes: QueueChanges) => T) =>
        (await this.#write({ kind: "function", change })) as T,
      commitUsingReserve: (change) => this.#commitUsingReserve(change),
      stagedIds: this.#leases.stagedIds,
      notifyDue: (destination, at) => {
        for (const watcher of this.#watchers) watcher.due?.(destination, at);
      },
    };
  }

  /** Commits a function's changes. If the disk is full, it may use the reserve. */
  async #commitUsingReserve<T>(change: (changes: QueueChanges) => T): Promise<T> {
    // The value is what `change` has returned.
    return (await this.#writeUsingReserve({ kind: "function", change })) as T;
  }

  /** If the disk is full, this frees the reserve and tries once more. New mail must not use the reserve. */
  async #writeUsingReserve(write: SqliteWrite, options?: WriteOptions): Promise<unknown> {
    try {
      return await this.#write(write, options);
    } catch (error) {
      if (!DISK_FULL_CODE.test(errorCode(error) ?? "")) throw error;
      this.#reserve.release();
      this.#database.pragma("wal_checkpoint(PASSIVE)");
      return this.#write(write);
    }
  }

  async #write(write: SqliteWrite, options?: WriteOptions): Promise<unknown> {
    const { value, notifications, filesToRemove } = await this.#commits.write(write, options);
    for (const watcher of this.#watchers) notifyWatcher(watcher, notifications);
    this.#spaceReclaimer.noteCommit();
    for (const id of filesToRemove) void this.#contentStore.remove(id);
    return value;
  }

  #requireLease(lease: Lease): Lease {
    const current = this.#leases.find(lease.destination, lease.id);
    if (current?.token !== lease.token) throw new LeaseLostError(lease.id);
    return lease;
  }

  #loadMessage(id: string): [Envelope, Content] {
    const row = this.#selectMessageWithContent(id);
    if (!row) throw new QueueCorruptError(this.#database.name, `${id} has recipients but no content`);
    return [sqliteRowToEnvelope(row), this.#toContent(row)];
  }

  #selectMessageWithContent(id: string): (SqliteMessageRow & SqliteContentRow) | undefined {
    return this.#sql.one(SELECT_MESSAGE_WITH_CONTENT, id);
  }

  #toContent(row: SqliteMessageRow & SqliteContentRow): Content {
    return this.#contentStore.load(row.id, contentMetadataOf(row), row.bytes);
  }
}
