/** File operations whose effect survives a power cut once they have resolved. */

import { type FileHandle, mkdir, open, rm } from "node:fs/promises";
import { dirname } from "node:path";

export type Chunks = AsyncIterable<Buffer> | Iterable<Buffer>;

/** By path: the sync that is under way, and the one that is to follow it. */
const syncs = new Map<string, { running: Promise<void>; next?: Promise<void> }>();

/**
 * A new name is durable only when its directory has been synced. A sync that has begun may have missed
 * the name, so all who ask meanwhile share the next.
 */
export function syncDirectory(path: string): Promise<void> {
  const begun = syncs.get(path);
  const again = (): Promise<void> => syncDirectory(path);
  if (begun) return (begun.next ??= begun.running.then(again, again));
  const running = syncNow(path).finally(() => syncs.delete(path));
  syncs.set(path, { running });
  return running;
}

async function syncNow(path: string): Promise<void> {
  const directory = await open(path, "r");
  try {
    await directory.sync();
  } finally {
    await directory.close();
  }
}

/** Creates a directory and any missing parents. */
export async function makeDirectory(path: string, mode = 0o700): Promise<void> {
  const topmostCreated = await mkdir(path, { recursive: true, mode });
  if (topmostCreated === undefined) return;
  for (let created = path; created.length >= topmostCreated.length; created = dirname(created)) {
    await syncDirectory(dirname(created));
  }
}

/** A nearly full disk takes part of a write and reports no error until the next. */
export async function writeAll(
  file: { write(chunk: Buffer, offset: number): Promise<{ bytesWritten: number }> },
  chunks: Chunks,
): Promise<void> {
  for await (const chunk of chunks) {
    for (let done = 0; done < chunk.length;) done += (await file.write(chunk, done)).bytesWritten;
  }
}

/** Creates and syncs a file that must not exist yet. On failure nothing is left of it. */
export async function createFile(path: string, chunks: Chunks, mode = 0o600): Promise<void> {
  const file = await open(path, "wx", mode);
  try {
    if (mode !== 0o600) await file.chmod(mode); // whatever the umask
    await writeAll(file, chunks);
    await file.sync();
  } catch (error) {
    await rm(path, { force: true });
    throw error;
  } finally {
    await file.close();
  }
}

/** Reads an open file from `start` until it ends or `stop` is passed, and leaves it open. */
export async function* readChunks(file: FileHandle, start = 0, stop = Infinity): AsyncGenerator<Buffer> {
  for (let position = start; position < stop;) {
    const { buffer, bytesRead } = await file.read({ buffer: Buffer.allocUnsafe(65_536), position });
    if (bytesRead === 0) return;
    position += bytesRead;
    yield buffer.subarray(0, bytesRead);
  }
}
