/**
 * Describes the writes to an SQLite queue, and commits a batch of them on one connection.
 *
 * The writes that every message needs are plain data, so that the writer thread can commit them (see
 * writer-thread.ts). Any other write is a function, and is committed on the main thread.
 */

import type { Database } from "better-sqlite3";
import { QueueChanges } from "../changes.ts";
import type { CommitNotifications } from "../notifications.ts";
import type { AttemptResult, NewMessage } from "../queue.ts";
import type { NewMessageRecord } from "../records.ts";
import { CommitClock } from "./commit-clock.ts";
import { SqliteRecords } from "./records.ts";
import type { StatementCache } from "./statements.ts";

export type MailWrite =
  | { kind: "add"; message: NewMessage }
  | { kind: "rejection"; rejected: NewMessageRecord }
  | { kind: "checkpoint"; id: string; position: number; checkpoint: string }
  | {
      kind: "settle";
      id: string;
      results: AttemptResult[];
      followOns: NewMessage[];
      duration: number | undefined;
    };

/** `change` may be run more than once, so it must touch nothing but the database. */
export type SqliteWrite = MailWrite | { kind: "function"; change: (changes: QueueChanges) => unknown };

export interface WriteResult {
  /** What a function has returned. */
  value: unknown;
  notifications: CommitNotifications;
  /** The ids of the content files that are no longer needed. */
  filesToRemove: string[];
}

/** Commits all of the writes or, if it throws, none. After a failed sync they may be on disk all the same. */
export type CommitWrites = (writes: SqliteWrite[]) => WriteResult[];

function applyWrite(write: SqliteWrite, changes: QueueChanges): unknown {
  switch (write.kind) {
    case "add":
      return changes.add(write.message);
    case "rejection":
      return changes.recordRejection(write.rejected);
    case "checkpoint":
      return changes.saveCheckpoint(write.id, write.position, write.checkpoint);
    case "settle":
      return changes.settle(write.id, write.results, write.followOns, write.duration);
    default:
      return write.change(changes);
  }
}

export function createCommitWrites(database: Database, sql: StatementCache): CommitWrites {
  const clock = new CommitClock(sql);
  const transaction = database.transaction((writes: SqliteWrite[]) =>
    writes.map((write): WriteResult => {
      const records = new SqliteRecords(sql);
      const changes = new QueueChanges(records);
      clock.advance(changes.now);
      const value = applyWrite(write, changes);
      return { value, notifications: changes, filesToRemove: records.filesToRemove };
    }),
  );
  return (writes) => transaction.immediate(writes);
}
