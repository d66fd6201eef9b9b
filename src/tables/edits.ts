/**
 * Stores the changes that `dbmedit` makes to tables. Classic MMDF kept them in a compiled copy of the tables.
 * Here they are in a separate file, and override the text files until `dbmbuild` discards them.
 */

import { rm } from "node:fs/promises";
import { dirname } from "node:path";
import { z } from "zod";
import type { TableEntry } from "../config/model/config.ts";
import { errorCause } from "../base/errors.ts";
import { LookupError } from "../base/net/dns.ts";
import { syncDirectory } from "../base/os/durable.ts";
import { fileStamp, readRegularFile } from "../base/os/text-file.ts";
import type { TableVersion } from "./version.ts";
import { replaceFile } from "../base/os/replace-file.ts";

/** Maps a table name and then a key, both in lower case, to the values that replace those in the text file. */
export type TableEdits = Map<string, Map<string, string[]>>;

const editsFileSchema = z.object({
  format: z.literal(1),
  edits: z.array(z.object({ table: z.string(), key: z.string(), values: z.array(z.string()) })),
});

/** A missing file means no edits. Throws if the file cannot be read or parsed. */
export function readTableEdits(file: string): TableEdits {
  const edits: TableEdits = new Map();
  if (fileStamp(file) === "") return edits;
  const content = editsFileSchema.safeParse(JSON.parse(readRegularFile(file))).data;
  if (!content) throw new Error("the file is corrupt, or was written by a newer version of mmdf");
  for (const { table, key, values } of content.edits) {
    const tableEdits = edits.get(table) ?? new Map<string, string[]>();
    tableEdits.set(key, values);
    edits.set(table, tableEdits);
  }
  return edits;
}

function formatEdits(edits: TableEdits): string {
  const list = [...edits].flatMap(([table, keys]) =>
    [...keys].map(([key, values]) => ({ table, key, values })),
  );
  return `${JSON.stringify({ format: 1, edits: list } satisfies z.input<typeof editsFileSchema>, null, 1)}\n`;
}

/** Gives the name by which the classic commands refer to the database, which is the tailor setting MDBM. */
export const databaseName = (file: string): string => file.replace(/\.edits$/, "");

/** Replaces the file atomically, or removes it if there are no edits. The caller must lock out other writers. */
export async function writeTableEdits(file: string, edits: TableEdits): Promise<void> {
  if ([...edits.values()].some((keys) => keys.size > 0)) {
    // The file must be world-readable, because commands route addresses as the user who runs them.
    await replaceFile(file, formatEdits(edits), { mode: 0o644 });
    return;
  }
  await rm(file, { force: true });
  await syncDirectory(dirname(file));
}

type EditedEntries = Map<string, TableEntry[]>;

function readEditedEntries(table: string, file: string): EditedEntries | undefined {
  let edits: Map<string, string[]> | undefined;
  try {
    edits = readTableEdits(file).get(table.toLowerCase());
  } catch (error) {
    throw new LookupError(`cannot read ${file}: ${errorCause(error)}`, "unreadable-file");
  }
  if (!edits) return undefined;
  return new Map(
    [...edits].map(([key, values]) => [key, values.map((value) => ({ key, value, place: { file } }))]),
  );
}

const withoutEdited = (entries: readonly TableEntry[], edited: EditedEntries): TableEntry[] =>
  entries.filter(({ key }) => !edited.has(key.toLowerCase()));

/** Throws LookupError. */
export function applyTableEdits(entries: TableEntry[], table: string, file: string): TableEntry[] {
  const edited = readEditedEntries(table, file);
  return edited ? withoutEdited(entries, edited).concat([...edited.values()].flat()) : entries;
}

/** Like `applyTableEdits`, for a table that is not held as a list. */
export function withTableEdits(version: TableVersion, table: string, file: string): TableVersion {
  const edited = readEditedEntries(table, file);
  if (!edited) return version;
  const added = [...edited.values()].flat();
  return {
    isEmpty: version.isEmpty && added.length === 0,
    find: (key) => edited.get(key.toLowerCase()) ?? version.find(key),
    async *batches() {
      for await (const batch of version.batches()) yield withoutEdited(batch, edited);
      yield added;
    },
  };
}
