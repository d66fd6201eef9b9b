/** What the writer thread runs (see writer-thread.ts). It keeps its connection for as long as the thread lives. */

import type { Job } from "../../base/async/job.ts";
import { errorCode } from "../../base/errors.ts";
import { openSecondConnection } from "./database.ts";
import { SYNC_FAILED_CODE } from "./group-commit.ts";
import { StatementCache } from "./statements.ts";
import { type CommitWrites, createCommitWrites, type MailWrite, type WriteResult } from "./writes.ts";

export type WriterRequest =
  | { kind: "open"; path: string; checkpointPages: number }
  | { kind: "commit"; writes: MailWrite[] };

let commitWrites: CommitWrites | undefined;

/** The result is undefined if nothing was committed. A commit throws only if its sync has failed. */
export const sqliteCommitJob: Job<WriterRequest, WriteResult[] | undefined> = {
  name: "sqlite-commit",
  run(request) {
    if (request.kind === "open") {
      const database = openSecondConnection(request.path, request.checkpointPages);
      commitWrites = createCommitWrites(database, new StatementCache(database));
      return undefined;
    }
    try {
      const results = commitWrites?.(request.writes);
      // The main thread has the messages, so they need not be copied back.
      for (const { notifications } of results ?? []) notifications.added.length = 0;
      return results;
    } catch (error) {
      if (errorCode(error) === SYNC_FAILED_CODE) throw error;
      return undefined;
    }
  },
};
