/**
 * Reads and indexes the files of keyed tables, once for the whole process. The checks of a reload, the old
 * configuration and the new one share each index, so a file that has not changed is not read again.
 */

import { statSync } from "node:fs";
import { fileStamp, readRegularFileAsUtf8, requireMaxFileSize } from "../base/os/text-file.ts";
import type { TableSpec } from "../config/model/config.ts";
import { TableFileIndex } from "./file-index.ts";
import { KEYED_KINDS, type KeyedKind, type TableFormat, tableFormatOf } from "./formats.ts";
import { allowTableThread } from "./parse-chunks.ts";
import { Semaphore } from "../base/async/semaphore.ts";

export const MAX_TABLE_BYTES = 100_000_000;

/** Within one tick of the file system's clock, a file can change and keep its stamp. */
const MAX_CLOCK_TICK_MS = 1000;

/** An index outlives its last use by this long, which covers the time from checking a configuration to using it. */
const KEEP_UNUSED_MS = 60_000;

export type KeyedFile = Extract<TableSpec, { kind: KeyedKind }>;

export const isKeyedFile = (table: TableSpec): table is KeyedFile =>
  KEYED_KINDS.some((kind) => kind === table.kind);

/**
 * A buffer that has lived through the indexing would stay until the next full collection. This empties it, and gives its
 * memory to a new object, which the next minor collection frees.
 */
function discardBuffer({ buffer, length }: Buffer): void {
  // A small Buffer shares its memory with others.
  const ownsItsMemory = length > Buffer.poolSize && length === buffer.byteLength;
  if (ownsItsMemory && buffer instanceof ArrayBuffer) structuredClone(buffer, { transfer: [buffer] });
}

const sources = new Map<string, WeakRef<TableFileSource>>();
const recentlyUsed = new Set<TableFileSource>();

/**
 * Prepares a daemon to serve clients. It indexes the files now, so that the first lookups need not wait, and lets later
 * changes be parsed on another thread. A lookup reports any file that cannot be read.
 */
export async function preloadTableFiles(tables: readonly TableSpec[]): Promise<void> {
  await Promise.allSettled(tables.filter(isKeyedFile).map((table) => TableFileSource.of(table).read()));
  allowTableThread();
}

/** The latest version of a file that was not being written, followed by any lines that have been appended since. */
interface Baseline {
  settled: TableFileIndex;
  grown: TableFileIndex;
  size: number;
  /** When a lookup last examined the file, by `performance.now`. */
  examinedAt: number;
}

export class TableFileSource {
  baseline: Baseline | undefined;
  readonly #table: KeyedFile;
  readonly #format: TableFormat;
  #latest: TableFileIndex | undefined;
  /** The stamp of the file that `#latest` was read from, if any change is sure to alter it. */
  #reliableStamp: string | undefined;
  readonly #oneReadAtATime = new Semaphore(1);

  static of(table: KeyedFile): TableFileSource {
    const name = `${table.kind}:${table.file}`;
    const existing = sources.get(name)?.deref();
    if (existing) return existing;
    const source = new TableFileSource(table);
    sources.set(name, new WeakRef(source));
    return source;
  }

  private constructor(table: KeyedFile) {
    this.#table = table;
    this.#format = tableFormatOf(table.kind, table.file);
  }

  /** Gives the file as it is now, even if it is half written. Rejects if it cannot be read. */
  read(): Promise<TableFileIndex> {
    // Reads take turns, so that each can use the work of the one before.
    const reading = this.#oneReadAtATime.run(() => this.#readIfChanged());
    if (!recentlyUsed.has(this)) {
      recentlyUsed.add(this);
      setTimeout(() => recentlyUsed.delete(this), KEEP_UNUSED_MS).unref();
    }
    return reading;
  }

  async #readIfChanged(): Promise<TableFileIndex> {
    const { kind, file } = this.#table;
    const stamp = fileStamp(file);
    if (this.#latest && stamp === this.#reliableStamp) return this.#latest;
    const changedAt = statSync(file, { throwIfNoEntry: false })?.ctimeMs ?? Infinity;
    const isReliable = Date.now() - changedAt > MAX_CLOCK_TICK_MS;
    // In MMDF, a table that has no file is empty.
    const bytes =
      kind === "mmdf" && stamp === ""
        ? Buffer.alloc(0)
        : await readRegularFileAsUtf8(file, (status) => requireMaxFileSize(status, MAX_TABLE_BYTES));
    this.#latest = await TableFileIndex.build(bytes, this.#format, this.#latest);
    discardBuffer(bytes);
    this.#reliableStamp = isReliable ? stamp : undefined;
    return this.#latest;
  }
}
