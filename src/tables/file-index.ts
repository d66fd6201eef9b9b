/**
 * One version of a table file, indexed by key. It takes the size of the file and about 25 bytes for each entry,
 * because an entry is parsed only when it is looked up. Long operations let other work run. Nothing here throws.
 */

import { TimeSlice } from "../base/async/time-slice.ts";
import { Diagnostics } from "../config/diagnostics.ts";
import type { TableEntry } from "../config/model/config.ts";
import { hashTableKey, splitIntoChunks, type TableChunk } from "./chunks.ts";
import type { TableFormat } from "./formats.ts";
import { parseChunks } from "./parse-chunks.ts";
import { WHOLE_TABLE } from "./syntax.ts";

const MAX_CACHED_KEYS = 1000;
/** An entry this long is cached at once, because the router keeps a list's parsed members with its entry. */
const LONG_VALUE_LENGTH = 200;
/** This must be a power of two. */
const RECENT_HASH_COUNT = 1024;

/** A chunk, and where it stands in this version of the file. Entries are numbered from 0 through the whole file. */
interface PlacedChunk {
  chunk: TableChunk;
  firstLine: number;
  firstEntry: number;
  /** False if it is certain that no key of this chunk is also in an earlier one. */
  mayHaveDuplicates: boolean;
}

export class TableFileIndex {
  readonly #format: TableFormat;
  readonly #chunks: PlacedChunk[] = [];
  readonly #hashes: Int32Array;
  /** A hash table with chaining. Both arrays hold entry numbers, and -1 ends a chain. The latest entry comes first. */
  readonly #buckets: Int32Array;
  readonly #next: Int32Array;
  readonly #cache = new Map<string, readonly TableEntry[]>();
  /** The hashes of the keys that were found lately. Each replaces the one with the same low bits. */
  readonly #recentHashes = new Int32Array(RECENT_HASH_COUNT);

  /** `bytes` is UTF-8 with LF line ends. What has not changed since `previous` is not parsed again. */
  static async build(bytes: Buffer, format: TableFormat, previous?: TableFileIndex): Promise<TableFileIndex> {
    const oldChunks = previous ? previous.#chunks.map(({ chunk }) => chunk) : [];
    const chunks = await splitIntoChunks(bytes, oldChunks, (texts) => parseChunks(texts, format));
    const isUnchanged =
      chunks.length === oldChunks.length && chunks.every((chunk, at) => chunk === oldChunks[at]);
    if (previous && isUnchanged) return previous;

    const index = new TableFileIndex(format, chunks);
    const slice = new TimeSlice();
    for (const placed of index.#chunks) {
      if (slice.isOver) await slice.next();
      index.#insert(placed);
    }
    return index;
  }

  private constructor(format: TableFormat, chunks: TableChunk[]) {
    let firstLine = 1;
    let firstEntry = 0;
    for (const chunk of chunks) {
      this.#chunks.push({ chunk, firstLine, firstEntry, mayHaveDuplicates: false });
      firstLine += chunk.lineCount;
      firstEntry += chunk.hashes.length;
    }
    this.#format = format;
    this.#hashes = new Int32Array(firstEntry);
    this.#next = new Int32Array(firstEntry);
    this.#buckets = new Int32Array(2 ** Math.ceil(Math.log2(firstEntry + 1))).fill(-1);
  }

  get isEmpty(): boolean {
    return this.#hashes.length === 0;
  }

  /** Gives the entries for a key, in the order of the file. Case is ignored. */
  find(written: string): readonly TableEntry[] {
    const key = written.toLowerCase();
    const cached = this.#cache.get(key);
    if (cached) return cached;
    const hash = hashTableKey(key);
    const entries = this.#findBefore(key, hash, this.#hashes.length);
    if (this.#isWorthCaching(hash, entries)) {
      if (this.#cache.size >= MAX_CACHED_KEYS) this.#cache.clear();
      this.#cache.set(key, entries);
    }
    return entries;
  }

  /** Yields all the entries, some at a time. */
  async *batches(): AsyncGenerator<TableEntry[]> {
    const slice = new TimeSlice();
    for (const placed of this.#chunks) {
      if (slice.isOver) await slice.next();
      yield this.#parseChunk(placed, new Diagnostics());
    }
  }

  /** Reports the same warnings as a parse of the whole file would. */
  async check(diagnostics: Diagnostics): Promise<void> {
    const slice = new TimeSlice();
    for (const placed of this.#chunks) {
      if (slice.isOver) await slice.next();
      if (placed.chunk.hasWarnings || placed.mayHaveDuplicates) this.#parseChunk(placed, diagnostics);
    }
  }

  /** Gives the number of the first line that has a NUL byte. */
  findNulLine(): number | undefined {
    const placed = this.#chunks.find(({ chunk }) => chunk.bytes.includes(0));
    if (!placed) return undefined;
    const { bytes } = placed.chunk;
    return placed.firstLine + bytes.toString("latin1", 0, bytes.indexOf(0)).split("\n").length - 1;
  }

  /** Says whether this version is the whole text of `older`, followed by more. */
  isExtensionOf(older: TableFileIndex): boolean {
    const firstChange = older.#chunks.findIndex(({ chunk }, at) => chunk !== this.#chunks[at]?.chunk);
    if (firstChange < 0) return this.#chunks.length > older.#chunks.length;
    const restOf = ({ chunk }: PlacedChunk): Buffer => chunk.bytes;
    const oldRest = Buffer.concat(older.#chunks.slice(firstChange).map(restOf));
    const newRest = Buffer.concat(this.#chunks.slice(firstChange).map(restOf));
    return newRest.length > oldRest.length && oldRest.equals(newRest.subarray(0, oldRest.length));
  }

  /**
   * A short entry is cached only when it is asked for again. In a large table most are not, and the garbage collector
   * would spend longer on copying them than it takes to parse them.
   */
  #isWorthCaching(hash: number, entries: TableEntry[]): boolean {
    if (entries.length === 0) return false;
    const slot = hash & (RECENT_HASH_COUNT - 1);
    const isRepeated = this.#recentHashes[slot] === hash;
    this.#recentHashes[slot] = hash;
    return isRepeated || entries.some(({ value }) => value.length >= LONG_VALUE_LENGTH);
  }

  #bucketOf(hash: number): number {
    // The low bits of an FNV hash depend only on the low bits of each character, so the high ones are mixed in.
    return (hash ^ (hash >>> 15)) & (this.#buckets.length - 1);
  }

  /** Gives `start` or the next entry in its chain that has this hash, or -1. */
  #nextWithHash(start: number | undefined, hash: number): number {
    let entry = start ?? -1;
    while (entry >= 0 && this.#hashes[entry] !== hash) entry = this.#next[entry] ?? -1;
    return entry;
  }

  #insert(placed: PlacedChunk): void {
    const { hashes } = placed.chunk;
    const looksForDuplicates = this.#format.duplicates === "ignored";
    this.#hashes.set(hashes, placed.firstEntry);
    for (let index = 0; index < hashes.length; index++) {
      const hash = hashes[index] ?? 0;
      const bucket = this.#bucketOf(hash);
      const first = this.#buckets[bucket] ?? -1;
      if (looksForDuplicates && this.#nextWithHash(first, hash) >= 0) placed.mayHaveDuplicates = true;
      this.#next[placed.firstEntry + index] = first;
      this.#buckets[bucket] = placed.firstEntry + index;
    }
  }

  /** Looks only at the entries whose number is below `limit`. */
  #findBefore(key: string, hash: number, limit: number): TableEntry[] {
    const candidates: number[] = [];
    let candidate = this.#nextWithHash(this.#buckets[this.#bucketOf(hash)], hash);
    while (candidate >= 0) {
      if (candidate < limit) candidates.push(candidate);
      candidate = this.#nextWithHash(this.#next[candidate], hash);
    }
    const entries: TableEntry[] = [];
    for (const number of candidates.reverse()) {
      const entry = this.#parseEntry(number);
      if (entry?.key.toLowerCase() !== key) continue;
      entries.push(entry);
      if (this.#format.duplicates === "ignored") break;
    }
    return entries;
  }

  #chunkOf(entry: number): PlacedChunk | undefined {
    let low = 0;
    let high = this.#chunks.length - 1;
    while (low < high) {
      const middle = Math.ceil((low + high) / 2);
      if ((this.#chunks[middle]?.firstEntry ?? 0) <= entry) low = middle;
      else high = middle - 1;
    }
    return this.#chunks[low];
  }

  #parseEntry(entry: number): TableEntry | undefined {
    const placed = this.#chunkOf(entry);
    if (!placed) return undefined;
    const { bytes, offsets, lines } = placed.chunk;
    const index = entry - placed.firstEntry;
    const text = bytes.toString("utf8", offsets[index], offsets[index + 1]);
    const part = { firstLine: placed.firstLine + (lines[index] ?? 0), findEarlier: WHOLE_TABLE.findEarlier };
    return this.#format.parse(text, new Diagnostics(), part)[0];
  }

  #parseChunk(placed: PlacedChunk, diagnostics: Diagnostics): TableEntry[] {
    const { chunk, firstLine, firstEntry, mayHaveDuplicates } = placed;
    const findEarlier = (key: string): TableEntry | undefined =>
      mayHaveDuplicates ? this.#findBefore(key, hashTableKey(key), firstEntry)[0] : undefined;
    return this.#format.parse(chunk.bytes.toString(), diagnostics, { firstLine, findEarlier });
  }
}
