// The two stores behind one interface, so that one suite runs on both.

import { existsSync, readdirSync, truncateSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, onTestFinished, vi } from "vitest";
import { Postgres, POSTGRES_BIN_DIRECTORY } from "../../bench/servers/postgres.ts";
import { JobThread } from "../../src/base/async/job-thread.ts";
import type { Lease } from "../../src/queue/queue.ts";
import { PostgresQueue } from "../../src/queue/postgres/postgres-queue.ts";
import { SqliteQueue } from "../../src/queue/sqlite/sqlite-queue.ts";

export const STORES = ["SQLite", "PostgreSQL"] as const;

export const WITH_WRITER_THREAD = "SQLite with its writer thread" as const;

export const IN_MEMORY = existsSync("/dev/shm") ? "/dev/shm" : tmpdir();

let shared: Promise<Postgres> | undefined;

afterAll(async () => (await shared)?.remove());

export const needsPostgres = (context) =>
  context.skip(!POSTGRES_BIN_DIRECTORY, "needs PostgreSQL: apt-get install postgresql");

function inspected(server: Postgres, { name, url }) {
  return { server, name, url: url as string, query: (text) => server.query(name, text) };
}

/** An empty database, on a server that the tests of one file share. */
export async function database(context) {
  needsPostgres(context);
  const server = await (shared ??= Postgres.start({ parent: IN_MEMORY }));
  return inspected(server, await server.createDatabase());
}

/** An empty database on a server of its own, which the test may stop. */
export async function ownDatabase(context, setup = {}) {
  needsPostgres(context);
  const server = await Postgres.start(setup);
  onTestFinished(() => server.remove());
  return inspected(server, await server.createDatabase());
}

export type Database = Awaited<ReturnType<typeof database>>;

export function accessTo({ server, name }: Database, node = "oak", lease = 3_600_000) {
  const address = {
    servers: [{ host: "127.0.0.1", port: server.port }],
    user: "mmdf",
    database: name,
    sslmode: "disable",
  };
  return { ...address, node, lease, pins: {} } as Parameters<typeof PostgresQueue.join>[0];
}

export const joinAs = (access, state) => PostgresQueue.join(access, { state, version: "0" });

/**
 * Selects large content that is in use or still being written. A body that only waits to be removed has
 * no node.
 */
export const LARGE_TEXTS = `SELECT coalesce(message, 'stray') FROM bodies LEFT JOIN texts ON body = key
  WHERE node IS NOT NULL ORDER BY 1`;

/** Opens a queue whose writer thread is running, and takes every batch that it can. */
export async function openWithWriterThread(state) {
  const queue = await SqliteQueue.open(state, { writerThread: "always" });
  const run = vi.spyOn(JobThread.prototype, "run");
  // A checkpoint for no message changes nothing, but starts the thread.
  const destination = { channel: "", name: "" };
  await queue.saveCheckpoint({ id: "none", destination } as Lease, 0, "");
  await run.mock.results.at(-1)!.value;
  run.mockRestore();
  return queue;
}

export async function storeOf(name: (typeof STORES)[number] | typeof WITH_WRITER_THREAD, context) {
  if (name !== "PostgreSQL") {
    return {
      open: (state) => (name === "SQLite" ? SqliteQueue.open(state) : openWithWriterThread(state)),
      largeTexts: async (state) => readdirSync(join(state, "queue/texts")),
      leaveStrayText: async (state) => writeFileSync(join(state, "queue/texts/STRAY"), ""),
      cutText: async (state, id) => truncateSync(join(state, "queue/texts", id), 100),
      empty: async () => {},
    };
  }
  const db = await database(context);
  const tables = "messages recipients texts events names leases dead_marks pauses".split(" ");
  return {
    open: (state) => joinAs(accessTo(db), state),
    largeTexts: () => db.query(LARGE_TEXTS),
    leaveStrayText: () => db.query("INSERT INTO bodies VALUES (gen_random_uuid(), 'oak', 'infinity')"),
    cutText: () => db.query("DELETE FROM chunks WHERE number = 1"),
    empty: () => db.query(tables.map((table) => `DELETE FROM ${table}`).join(";")),
  };
}
