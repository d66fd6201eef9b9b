// Stands in for the thread that runs SQLite's commits. The real job runs here, on a connection of its own and on copies
// of its input and result. Its commit can be read for some turns of the event loop before the result arrives.

import Sqlite from "better-sqlite3";
import { vi } from "vitest";
import { sqliteCommitJob } from "../../src/queue/sqlite/sqlite-commit.job.ts";

const nextTurn = () => new Promise(setImmediate);

export class JobThread {
  isRetired = false;
  #connection;

  async run(_name, request) {
    const copy = structuredClone(request);
    await nextTurn();
    const pragma = request.kind === "open" ? vi.spyOn(Sqlite.prototype, "pragma") : undefined;
    const result = structuredClone(sqliteCommitJob.run(copy, {}));
    this.#connection ??= pragma?.mock.contexts[0];
    pragma?.mockRestore();
    await nextTurn();
    await nextTurn();
    return result;
  }

  async stop() {
    this.#connection.close();
  }
}
