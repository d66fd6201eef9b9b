/**
 * The "database" of dbmbuild and dbmedit. MMDF compiled its tables into one DBM file, much as postmap does. Here
 * tables are read from their text files, and dbmedit's changes are kept in a separate file that overrides them
 * (see tables/edits.ts).
 */

import { dirname, resolve } from "node:path";
import { Diagnostics } from "../../../config/diagnostics.ts";
import type { Config, TableEntry, TableSpec } from "../../../config/model/config.ts";
import { CommandError, errorCause, errorCode, Exit } from "../../../base/errors.ts";
import { databaseName, type TableEdits, writeTableEdits } from "../../../tables/edits.ts";
import { readTableEntries } from "../../../tables/static-table.ts";
import { withFileLock } from "./file-lock.ts";

export type EditableTable = Extract<TableSpec, { kind: "mmdf" }>;

/**
 * Whether a name from the command line means the site's database. It may be relative to the database's directory.
 */
export function isOwnDatabase(written: string, { tableEdits }: Config): boolean {
  const names = [resolve(written), resolve(dirname(tableEdits), written)];
  return names.map(databaseName).includes(databaseName(tableEdits));
}

/** Returns the entries in the table's file, without dbmedit's changes. Throws LookupError. */
export const readUneditedEntries = (table: EditableTable): TableEntry[] =>
  readTableEntries({ ...table, edits: "" }, new Diagnostics());

export const formatTableEntry = (key: string, table: string, value: string): string =>
  `key "${key}": table "${table}": value "${value}"`;

/** Replaces the stored edits with the result of `computeEdits`, which is called while the database is locked. */
export async function replaceEdits(
  { tableEdits }: Config,
  busyStatus: number,
  computeEdits: () => TableEdits,
): Promise<void> {
  const lock = { path: `${databaseName(tableEdits)}.lck`, create: true, busyStatus };
  try {
    await withFileLock(lock, () => writeTableEdits(tableEdits, computeEdits()));
  } catch (error) {
    if (errorCode(error) === undefined) throw error;
    const status = errorCode(error) === "EACCES" ? Exit.noPermission : Exit.cannotCreate;
    throw new CommandError(status, `cannot change ${tableEdits}: ${errorCause(error)}`);
  }
}
