/**
 * Parses the new chunks of a table: on another thread if there are many, and otherwise on this one, in time slices.
 * The result is the same either way, and whatever the other thread leaves undone is parsed here. Nothing here rejects.
 */

import { availableParallelism } from "node:os";
import { TimeSlice } from "../base/async/time-slice.ts";
import { indexChunk, type TableChunk } from "./chunks.ts";
import type { TableFormat } from "./formats.ts";

/** Less text than this costs the main thread little more than starting a thread does, and a thread takes 10 MB. */
const MIN_BYTES_FOR_THREAD = 1_000_000;

let isThreadAllowed = false;

/**
 * A thread helps only a process that serves clients while it loads a table. So the commands and the master, which
 * runs as root, never start one.
 */
export function allowTableThread(): void {
  isThreadAllowed = availableParallelism() > 1;
}

async function parseOnThreadIfUseful(texts: readonly Buffer[], format: TableFormat): Promise<TableChunk[]> {
  const size = texts.reduce((sum, text) => sum + text.length, 0);
  if (!isThreadAllowed || size < MIN_BYTES_FOR_THREAD) return [];
  // In an embedded MTA this module is a file of its own, which an upgrade may have removed.
  const loaded = await import("./chunk-thread.ts").catch(() => undefined);
  return loaded?.parseChunksOnThread(texts, format) ?? [];
}

/** Gives one chunk for each text. */
export async function parseChunks(texts: readonly Buffer[], format: TableFormat): Promise<TableChunk[]> {
  const chunks = await parseOnThreadIfUseful(texts, format);
  const slice = new TimeSlice();
  for (const bytes of texts.slice(chunks.length)) {
    if (slice.isOver) await slice.next();
    chunks.push({ bytes, ...indexChunk(bytes, format.parse) });
  }
  return chunks;
}
