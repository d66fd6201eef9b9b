/**
 * Cuts the text of a table into chunks, which can be parsed one at a time and shared between versions of the file.
 * A chunk keeps its text as bytes, and only a position and a hash for each entry. Nothing here throws.
 */

import { TimeSlice } from "../base/async/time-slice.ts";
import { Diagnostics } from "../config/diagnostics.ts";
import type { ChunkParser } from "./formats.ts";
import { WHOLE_TABLE } from "./syntax.ts";

/** Parsing this much takes about a millisecond. */
const CHUNK_BYTES = 16_384;
const NEWLINE = 0x0a;
const BACKSLASH = 0x5c;
const MAX_CHARACTER_BYTES = 4;

/** What parsing finds out about a chunk's text. */
export interface ChunkIndex {
  readonly lineCount: number;
  readonly hasWarnings: boolean;
  /** For each entry: the hash of its key, where it begins in the bytes, and how many lines come before it. */
  readonly hashes: Int32Array<ArrayBuffer>;
  readonly offsets: Uint32Array<ArrayBuffer>;
  readonly lines: Uint32Array<ArrayBuffer>;
}

export interface TableChunk extends ChunkIndex {
  /** Whole entries in UTF-8, with their continuation lines. */
  readonly bytes: Buffer;
}

/** The 32-bit FNV-1a hash. The key must be in lower case. */
export function hashTableKey(key: string): number {
  let hash = 0x811c9dc5 | 0;
  for (let index = 0; index < key.length; index++) hash = Math.imul(hash ^ key.charCodeAt(index), 0x01000193);
  return hash;
}

/** Says whether the text from `offset` on is a continuation in none of the syntaxes. */
function canCutAt(bytes: Buffer, offset: number): boolean {
  if (offset === 0 || offset === bytes.length) return true;
  if (bytes[offset - 1] !== NEWLINE || bytes[offset - 2] === BACKSLASH) return false;
  return /^[^\s#]/.test(bytes.toString("utf8", offset, offset + MAX_CHARACTER_BYTES));
}

function findChunkEnd(bytes: Buffer, start: number, limit: number): number {
  let end = start + CHUNK_BYTES;
  while (end < limit && !canCutAt(bytes, end)) end = bytes.indexOf(NEWLINE, end) + 1 || limit;
  return Math.min(end, limit);
}

export function indexChunk(bytes: Buffer, parse: ChunkParser): ChunkIndex {
  const lineStarts = [0];
  for (let at = bytes.indexOf(NEWLINE); at >= 0; at = bytes.indexOf(NEWLINE, at + 1)) lineStarts.push(at + 1);
  const diagnostics = new Diagnostics();
  const entries = parse(bytes.toString(), diagnostics, WHOLE_TABLE);
  const lines = entries.map(({ place }) => (place.line ?? 1) - 1);
  return {
    lineCount: lineStarts.length - 1,
    hasWarnings: diagnostics.all.length > 0,
    hashes: new Int32Array(entries.map(({ key }) => hashTableKey(key.toLowerCase()))),
    offsets: new Uint32Array(lines.map((line) => lineStarts[line] ?? 0)),
    lines: new Uint32Array(lines),
  };
}

function isReusableAt(bytes: Buffer, start: number, chunk: TableChunk): boolean {
  const end = start + chunk.bytes.length;
  if (end > bytes.length) return false;
  return canCutAt(bytes, start) && canCutAt(bytes, end) && chunk.bytes.compare(bytes, start, end) === 0;
}

/** Only the text between the first and the last difference from `previous` is given to `parseTexts`. */
export async function splitIntoChunks(
  bytes: Buffer,
  previous: readonly TableChunk[],
  parseTexts: (texts: Buffer[]) => Promise<TableChunk[]>,
): Promise<TableChunk[]> {
  const slice = new TimeSlice();
  const head: TableChunk[] = [];
  let start = 0;
  for (const chunk of previous) {
    // A short last chunk is parsed again, or else every appended line would stay a chunk of its own.
    const mayGrow = chunk === previous.at(-1) && chunk.bytes.length < CHUNK_BYTES;
    if (mayGrow || !isReusableAt(bytes, start, chunk)) break;
    head.push(chunk);
    start += chunk.bytes.length;
  }

  const tail: TableChunk[] = [];
  let limit = bytes.length;
  for (const chunk of previous.toReversed()) {
    const chunkStart = limit - chunk.bytes.length;
    if (chunkStart < start || !isReusableAt(bytes, chunkStart, chunk)) break;
    tail.push(chunk);
    limit = chunkStart;
  }

  const newTexts: Buffer[] = [];
  while (start < limit) {
    if (slice.isOver) await slice.next();
    const end = findChunkEnd(bytes, start, limit);
    // This is a copy, so that the buffer of the whole file can be freed, and is not sent to a thread with each chunk.
    newTexts.push(Buffer.from(bytes.subarray(start, end)));
    start = end;
  }
  return head.concat(await parseTexts(newTexts), tail.toReversed());
}
