/**
 * File operations whose effect survives a power cut once they have resolved.
 * Only fsync waits for the disk, so only fsync is sent to the thread pool. The other calls are synchronous.
 */

import { closeSync, fchmodSync, fsync, openSync, readSync, rmSync, writeSync } from "node:fs";
import { dirname } from "node:path";
import { paceBulkTransfer } from "../async/bulk-pacing.ts";
import { createDirectories } from "./directories.ts";

export type Chunks = AsyncIterable<Buffer> | Iterable<Buffer>;

const CHUNK_BYTES = 65_536;

/** For each directory, the latest sync that was requested. */
const directorySyncs = new Map<string, { done: Promise<void>; hasStarted: boolean }>();

/**
 * Syncs a directory, which makes new file names in it durable. A sync that has already started may have missed the
 * caller's file, so another follows it. All callers share a sync that has not started yet.
 */
export function syncDirectory(path: string): Promise<void> {
  const latest = directorySyncs.get(path);
  if (latest && !latest.hasStarted) return latest.done;
  async function start(): Promise<void> {
    sync.hasStarted = true;
    try {
      await openAndSync(path);
    } finally {
      if (directorySyncs.get(path) === sync) directorySyncs.delete(path);
    }
  }
  const sync = { done: (latest?.done ?? Promise.resolve()).then(start, start), hasStarted: false };
  directorySyncs.set(path, sync);
  return sync.done;
}

async function openAndSync(path: string): Promise<void> {
  const fd = openSync(path, "r");
  try {
    await syncFile(fd);
  } finally {
    closeSync(fd);
  }
}

function syncFile(fd: number): Promise<void> {
  return new Promise((resolve, reject) => fsync(fd, (error) => (error ? reject(error) : resolve())));
}

/** Creates a private directory and any missing parents. */
export async function makeDirectory(path: string): Promise<void> {
  const topmostCreated = createDirectories(path, 0o700);
  if (topmostCreated === undefined) return;
  for (let created = path; created.length >= topmostCreated.length; created = dirname(created)) {
    await syncDirectory(dirname(created));
  }
}

interface WriteResult {
  bytesWritten: number;
}

/** Repeats short writes. A nearly full disk takes part of a write, and reports an error only on the next. */
export async function writeAll(
  file: { write(chunk: Buffer, offset: number): WriteResult | Promise<WriteResult> },
  chunks: Chunks,
): Promise<void> {
  for await (const chunk of chunks) {
    let offset = 0;
    while (offset < chunk.length) {
      const { bytesWritten } = await file.write(chunk, offset);
      offset += bytesWritten;
    }
  }
}

/** Creates and syncs a file that must not exist yet. If writing fails, the file is removed. */
export async function createFile(path: string, chunks: Chunks, mode = 0o600): Promise<void> {
  const fd = openSync(path, "wx", mode);
  try {
    if (mode !== 0o600) fchmodSync(fd, mode); // whatever the umask
    await writeAll({ write: (chunk, offset) => ({ bytesWritten: writeSync(fd, chunk, offset) }) }, chunks);
    await syncFile(fd);
  } catch (error) {
    rmSync(path, { force: true });
    throw error;
  } finally {
    closeSync(fd);
  }
}

/** Like `createFile`, but the file's name is synced too. The two syncs run at the same time. */
export async function createFileAndSyncName(path: string, chunks: Chunks): Promise<void> {
  // `createFile` has created the name by the time that it first waits.
  const [file, name] = await Promise.allSettled([createFile(path, chunks), syncDirectory(dirname(path))]);
  if (file.status === "rejected") throw file.reason;
  if (name.status === "rejected") {
    rmSync(path, { force: true });
    throw name.reason;
  }
}

/** Reads an open file from `start` until it ends or `stop` is passed, and leaves it open. */
export async function* readChunks(
  { fd }: { fd: number },
  start = 0,
  stop = Infinity,
): AsyncGenerator<Buffer> {
  for (let position = start; position < stop;) {
    const buffer = Buffer.allocUnsafe(CHUNK_BYTES);
    const bytesRead = readSync(fd, buffer, 0, CHUNK_BYTES, position);
    if (bytesRead === 0) return;
    position += bytesRead;
    yield buffer.subarray(0, bytesRead);
    if (bytesRead === CHUNK_BYTES) await paceBulkTransfer(bytesRead);
  }
}
