/**
 * Groups writes into few commits. A sync costs the same for one row as for a hundred, so writes that come close
 * together share one. Only one commit is in progress at a time, and commits are made in the order of their writes.
 */

import { errorCode } from "../../base/errors.ts";

export interface BatchCommitter<Write, Result> {
  /** Commits on this thread, and returns a result for each write. */
  commit(writes: Write[]): Result[];
  /**
   * This is offered the batch as it grows, and returns undefined unless it takes it. The promise resolves to
   * undefined if nothing was committed, and rejects if it is not known whether the batch is on disk.
   */
  commitOnThread?(writes: Write[]): Promise<Result[] | undefined> | undefined;
  /** This is called after each batch, whether it has succeeded or not. */
  onCommitEnded?(): void;
}

export interface WriteOptions {
  /** On a busy queue, the write may wait briefly for the next commit, which saves a sync. */
  mayPiggyback?: boolean;
}

interface PendingWrite<Write, Result> {
  write: Write;
  resolve(result: Result): void;
  reject(error: unknown): void;
  mayPiggyback: boolean;
}

/** The code of an error after which a commit may be on disk, or may not. */
export const SYNC_FAILED_CODE = "SQLITE_IOERR_FSYNC";

const MAX_IDLE_LOOP_TURNS = 4;
const MAX_BATCH_WAIT_MS = 10;
const MAX_PIGGYBACK_WAIT_MS = 3;

const { nodeTiming } = performance;

/**
 * Counts the I/O events that the event loop has handled. Early releases of Node 22 do not count, and give 0.
 */
const countLoopEvents = (): number => (nodeTiming as Partial<typeof nodeTiming>).uvMetricsInfo?.events ?? 0;

export class SqliteGroupCommit<Write, Result> {
  readonly #committer: BatchCommitter<Write, Result>;
  #waiting: PendingWrite<Write, Result>[] = [];
  #isGathering = false;
  /** This is set while another thread is committing. It never rejects. */
  #threadCommit: Promise<void> | undefined;
  /** The time of the last commit that included a write which could not wait. */
  #lastUrgentCommitAt = -Infinity;
  #piggybackTimer: NodeJS.Timeout | undefined;

  constructor(committer: BatchCommitter<Write, Result>) {
    this.#committer = committer;
  }

  /** Resolves after the commit. */
  write(write: Write, { mayPiggyback = false }: WriteOptions = {}): Promise<Result> {
    return new Promise((resolve, reject) => {
      this.#waiting.push({ write, resolve, reject, mayPiggyback });
      if (!this.#isGathering && !this.#threadCommit) this.#scheduleCommit();
    });
  }

  /** Commits everything that is waiting, without delay. */
  async drain(): Promise<void> {
    while (this.#threadCommit || this.#waiting.length > 0) {
      if (this.#threadCommit) await this.#threadCommit;
      else this.#commitWaiting();
    }
  }

  #scheduleCommit(): void {
    const now = performance.now();
    const isQueueBusy = now - this.#lastUrgentCommitAt < MAX_PIGGYBACK_WAIT_MS;
    if (isQueueBusy && this.#waiting.every(({ mayPiggyback }) => mayPiggyback)) {
      this.#piggybackTimer ??= setTimeout(() => this.#commitWaiting(), MAX_PIGGYBACK_WAIT_MS);
      return;
    }
    // The writes that were waiting now have a commit to share, and their timer must not cut it short.
    clearTimeout(this.#piggybackTimer);
    this.#isGathering = true;
    this.#gather(now + MAX_BATCH_WAIT_MS);
  }

  /**
   * Delays the commit while other sessions are active and may soon add writes. This costs little on an idle
   * event loop, where a turn takes microseconds.
   */
  #gather(deadline: number, idleTurns = 0): void {
    const before = this.#waiting.length + countLoopEvents();
    setImmediate(() => {
      if (!this.#isGathering) return;
      const wasActive = this.#waiting.length + countLoopEvents() > before;
      const nextIdleTurns = wasActive ? 0 : idleTurns + 1;
      if (nextIdleTurns === MAX_IDLE_LOOP_TURNS || performance.now() >= deadline) this.#commitWaiting();
      else if (!this.#handOverWaiting()) this.#gather(deadline, nextIdleTurns);
    });
  }

  #commitWaiting(): void {
    if (this.#handOverWaiting()) return;
    const batch = this.#takeWaiting();
    this.#commitOrSplit(batch);
    this.#noteCommitted(batch);
  }

  /** Returns false, and changes nothing, if the thread does not take the waiting writes. */
  #handOverWaiting(): boolean {
    const onThread = this.#committer.commitOnThread?.(this.#waiting.map(({ write }) => write));
    if (onThread) this.#threadCommit = this.#awaitThread(this.#takeWaiting(), onThread);
    return onThread !== undefined;
  }

  #takeWaiting(): PendingWrite<Write, Result>[] {
    const batch = this.#waiting;
    clearTimeout(this.#piggybackTimer);
    this.#waiting = [];
    this.#isGathering = false;
    this.#piggybackTimer = undefined;
    return batch;
  }

  async #awaitThread(
    batch: PendingWrite<Write, Result>[],
    onThread: Promise<Result[] | undefined>,
  ): Promise<void> {
    try {
      const results = await onThread;
      // A batch that has failed there is tried again here, which finds the write at fault and its exact error.
      if (results) this.#resolveAll(batch, results);
      else this.#commitOrSplit(batch);
    } catch (error) {
      for (const pending of batch) pending.reject(error);
    }
    this.#noteCommitted(batch);
    this.#threadCommit = undefined;
    if (this.#waiting.length > 0) this.#scheduleCommit();
  }

  #commitOrSplit(batch: PendingWrite<Write, Result>[]): void {
    try {
      this.#resolveAll(batch, this.#committer.commit(batch.map(({ write }) => write)));
    } catch (error) {
      // Each write is retried alone, so that one bad write does not fail the others. A failed sync is not
      // caused by any one write, so it fails them all.
      const failsAll = batch.length === 1 || errorCode(error) === SYNC_FAILED_CODE;
      for (const pending of batch) {
        if (failsAll) pending.reject(error);
        else this.#commitOrSplit([pending]);
      }
    }
  }

  #resolveAll(batch: PendingWrite<Write, Result>[], results: Result[]): void {
    for (const [index, result] of results.entries()) batch[index]?.resolve(result);
  }

  #noteCommitted(batch: PendingWrite<Write, Result>[]): void {
    this.#committer.onCommitEnded?.();
    if (batch.some(({ mayPiggyback }) => !mayPiggyback)) this.#lastUrgentCommitAt = performance.now();
  }
}
