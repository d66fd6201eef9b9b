/** A backup of a cluster's queue is an SQLite queue, which any mmdf can deliver or move back. */

import { rmSync } from "node:fs";
import { join } from "node:path";
import { newId } from "../id.ts";
import type { Access } from "../postgres/connection.ts";
import type { Queue } from "../queue.ts";
import { SqliteQueue } from "../sqlite/sqlite-queue.ts";
import { copyQueue } from "./move.ts";
import { PostgresSide } from "./postgres-side.ts";
import { SqliteSide } from "./sqlite-side.ts";

/** The copy is made in `folder` first. */
export async function* snapshotOfCluster(access: Access, folder: string): ReturnType<Queue["snapshot"]> {
  const state = join(folder, newId());
  let from: PostgresSide | undefined, to: SqliteSide | undefined, copy: Queue | undefined;
  try {
    const sides = [(from = await PostgresSide.open(access)), (to = await SqliteSide.open(state))] as const;
    await from.frozen(() => copyQueue(...sides));
    yield* (copy = SqliteQueue.inspect(state)).snapshot();
  } finally {
    to?.close();
    await Promise.all([from?.close(), copy?.close()]);
    rmSync(state, { recursive: true, force: true });
  }
}
