/**
 * Follows the edits to the file of a keyed table. Reading rejects as EditedFile's does.
 *
 * After an edit, lookups wait until the file has settled. But if text was only appended, a lookup whose answer is the
 * same with and without that text need not wait: the answer is right whether or not the writer has finished.
 *
 * A rewrite in place can pass for an append, if it has got past the text that we last saw. It may still lack lines that
 * were added since. So this shortcut is taken only if the file was examined too recently for such lines to have settled.
 */

import { statSync } from "node:fs";
import { isDeepStrictEqual } from "node:util";
import { EditedFile, isBeingWritten, SETTLE_TIME_MS } from "../base/os/edited-file.ts";
import { fileStamp } from "../base/os/text-file.ts";
import { withTableEdits } from "./edits.ts";
import type { TableFileIndex } from "./file-index.ts";
import { type KeyedFile, TableFileSource } from "./file-source.ts";
import type { TableVersion } from "./version.ts";

const sizeOf = (file: string): number => statSync(file, { throwIfNoEntry: false })?.size ?? 0;

/** Adds the changes that dbmedit has made. Throws LookupError. */
export const withEditsOf = (table: KeyedFile, index: TableFileIndex): TableVersion =>
  table.kind === "mmdf" ? withTableEdits(index, table.name, table.edits) : index;

export class KeyedTableFile {
  readonly #table: KeyedFile;
  readonly #source: TableFileSource;
  readonly #file: EditedFile<TableVersion>;
  /** The reading of the unsettled file with this stamp. It gives undefined unless the edit was an append. */
  #appended: { stamp: string; index: Promise<TableFileIndex | undefined> } | undefined;

  constructor(table: KeyedFile) {
    this.#table = table;
    this.#source = TableFileSource.of(table);
    const alsoDependsOn = table.kind === "mmdf" ? table.edits : undefined;
    this.#file = new EditedFile(table.file, { load: () => this.#loadSettled(), alsoDependsOn });
  }

  /** With `keys`, the version may be used to look up only those. */
  async read(keys?: readonly string[]): Promise<TableVersion> {
    const cached = this.#file.cached();
    if (cached) {
      if (this.#source.baseline) this.#source.baseline.examinedAt = performance.now();
      return cached;
    }
    return (keys && (await this.#readEarly(keys))) ?? this.#file.read();
  }

  async #loadSettled(): Promise<TableVersion> {
    const { file } = this.#table;
    const stamp = fileStamp(file);
    const size = sizeOf(file);
    const index = await this.#source.read();
    if (fileStamp(file) === stamp) {
      // Any half-written file is an extension of an empty one.
      this.#source.baseline = index.isEmpty
        ? undefined
        : { settled: index, grown: index, size, examinedAt: performance.now() };
      this.#appended = undefined;
    }
    return withEditsOf(this.#table, index);
  }

  async #readEarly(keys: readonly string[]): Promise<TableVersion | undefined> {
    const { file } = this.#table;
    const { baseline } = this.#source;
    if (!baseline || !isBeingWritten(file)) return undefined;
    if (performance.now() - baseline.examinedAt >= SETTLE_TIME_MS) return undefined;
    baseline.examinedAt = performance.now();
    const { settled } = baseline;
    const stamp = fileStamp(file);
    if (this.#appended?.stamp !== stamp) this.#appended = { stamp, index: this.#readAppended() };
    const grown = await this.#appended.index;
    const isUnaffected = (key: string): boolean => isDeepStrictEqual(grown?.find(key), settled.find(key));
    return grown && keys.every(isUnaffected) ? withEditsOf(this.#table, grown) : undefined;
  }

  async #readAppended(): Promise<TableFileIndex | undefined> {
    const { baseline } = this.#source;
    const size = sizeOf(this.#table.file);
    if (!baseline) return undefined;
    // If the file cannot be read, the read that follows the wait says why.
    const index = size >= baseline.size ? await this.#source.read().catch(() => undefined) : undefined;
    const isKnownGrowth = index === baseline.grown && index !== baseline.settled;
    if (index && (isKnownGrowth || index.isExtensionOf(baseline.grown))) {
      baseline.grown = index;
      baseline.size = size;
      return index;
    }
    if (this.#source.baseline === baseline) this.#source.baseline = undefined;
    return undefined;
  }
}
