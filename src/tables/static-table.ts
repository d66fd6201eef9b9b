/**
 * Reads, checks and indexes static tables: those whose entries can be listed, because they are in a file or in the
 * configuration. Each function says whether it throws LookupError or reports a diagnostic.
 */

import { Diagnostics, formatLocation } from "../config/diagnostics.ts";
import type { TableEntry, TableSpec } from "../config/model/config.ts";
import { LookupError } from "../base/net/dns.ts";
import { errorCause, errorText } from "../base/errors.ts";
import { compilePosixRegex } from "../base/os/posix.ts";
import { fileStamp, readRegularFile, requireMaxFileSize } from "../base/os/text-file.ts";
import { parseTextTable, parseWordList } from "./postfix-syntax.ts";
import { applyTableEdits } from "./edits.ts";
import { isKeyedFile, MAX_TABLE_BYTES, TableFileSource } from "./file-source.ts";
import { withEditsOf } from "./keyed-file.ts";
import type { TableVersion } from "./version.ts";
import { parseAccessTable, parseAliases, parseMmdfTable } from "./syntax.ts";
import { toLookupError, withReadErrors } from "./read-errors.ts";

type Index = (key: string) => readonly TableEntry[];

const STATIC_KINDS = [
  "mmdf",
  "aliases",
  "access",
  "regexp",
  "inline",
  "unsupported",
  "text",
  "words",
] as const;
/** A table whose entries can be listed. */
export type StaticTable = Extract<TableSpec, { kind: (typeof STATIC_KINDS)[number] }>;
export type StaticFile = Extract<StaticTable, { file: string }>;

export const isStaticTable = (table: TableSpec): table is StaticTable =>
  STATIC_KINDS.some((kind) => kind === table.kind);

const NUL_WARNING = "this line contains a NUL byte and cannot be read; save the file as UTF-8";

const missingFileWarning = ({ name, file }: StaticFile): string =>
  `table "${name}" is empty: there is no file ${file}`;

export function readTableFile(file: string, diagnostics: Diagnostics): string {
  const text = readRegularFile(file, (status) => requireMaxFileSize(status, MAX_TABLE_BYTES));
  if (text.includes("\0")) {
    const line = text.slice(0, text.indexOf("\0")).split("\n").length;
    diagnostics.warning({ file, line }, NUL_WARNING);
  }
  return text;
}

function parseTableFile(table: StaticFile, diagnostics: Diagnostics): TableEntry[] {
  const { kind, file, place } = table;
  if (kind === "aliases") return parseAliases(file, readTableFile(file, diagnostics), diagnostics);
  if (kind === "access") return parseAccessTable(file, readTableFile(file, diagnostics));
  if (kind === "text") return parseTextTable(file, readTableFile(file, diagnostics), diagnostics);
  if (kind === "words") return parseWordList(file, readTableFile(file, diagnostics));
  if (fileStamp(file) === "") {
    diagnostics.warning(place, missingFileWarning(table));
    return [];
  }
  return parseMmdfTable(file, readTableFile(file, diagnostics), diagnostics);
}

/** Reads all the entries of a table. Throws LookupError. */
export function readTableEntries(table: StaticTable, diagnostics: Diagnostics): TableEntry[] {
  if (table.kind === "inline") return table.entries;
  if (table.kind === "unsupported") {
    throw new LookupError(`table "${table.name}" is of type ${table.type}, which is not supported`);
  }
  const entries = withReadErrors(table.file, () => parseTableFile(table, diagnostics));
  // The patterns are compiled here only so that a bad one is reported.
  if (table.kind === "regexp") indexByPattern(entries, table.options);
  if (table.kind !== "mmdf") return entries;
  return applyTableEdits(entries, table.name, table.edits);
}

/** Reads all the entries of a table, and reports a failure as a diagnostic. Only a static table has any. */
export function readTableWithDiagnostics(table: TableSpec, diagnostics: Diagnostics): TableEntry[] {
  try {
    return isStaticTable(table) ? readTableEntries(table, diagnostics) : [];
  } catch (error) {
    diagnostics.error(table.place, errorText(error));
    return [];
  }
}

/** Reports what `readTableWithDiagnostics` would, but holds no entries in memory, and lets other work run. */
export async function checkStaticTable(table: TableSpec, diagnostics: Diagnostics): Promise<void> {
  if (!isKeyedFile(table)) {
    readTableWithDiagnostics(table, diagnostics);
    return;
  }
  const { file, place } = table;
  try {
    const index = await TableFileSource.of(table).read();
    if (fileStamp(file) === "") diagnostics.warning(place, missingFileWarning(table));
    const line = index.findNulLine();
    if (line !== undefined) diagnostics.warning({ file, line }, NUL_WARNING);
    await index.check(diagnostics);
    withEditsOf(table, index);
  } catch (error) {
    diagnostics.error(place, toLookupError(file, error).message);
  }
}

/** Visits the entries of a static table, and lets other work run. A table that cannot be read has none. */
export async function forEachTableEntry(table: TableSpec, visit: (entry: TableEntry) => void): Promise<void> {
  const batches = isKeyedFile(table)
    ? await TableFileSource.of(table)
        .read()
        .then((index) => withEditsOf(table, index).batches())
        .catch(() => [])
    : [readTableWithDiagnostics(table, new Diagnostics())];
  for await (const batch of batches) {
    for (const entry of batch) visit(entry);
  }
}

function indexByKey(entries: TableEntry[]): Index {
  const entriesByKey = new Map<string, TableEntry[]>();
  for (const entry of entries) {
    const key = entry.key.toLowerCase();
    const existing = entriesByKey.get(key);
    if (existing) existing.push(entry);
    else entriesByKey.set(key, [entry]);
  }
  return (key) => entriesByKey.get(key.toLowerCase()) ?? [];
}

/** Compiles the key of an entry in a regexp table. A leading `!` negates it. */
function compilePattern({ key, place }: TableEntry, options: readonly string[]): (text: string) => boolean {
  const isNegated = key.startsWith("!");
  let pattern = isNegated ? key.slice(1) : key;
  if (options.includes("addprefix") && !pattern.startsWith("^")) pattern = `^${pattern}`;
  if (options.includes("addsuffix") && !pattern.endsWith("$")) pattern += "$";
  try {
    const matches = compilePosixRegex(pattern, options);
    return (text) => matches(text) !== isNegated;
  } catch (error) {
    throw new LookupError(`${formatLocation(place)}: bad pattern ${key}: ${errorCause(error)}`);
  }
}

/** A matching entry is returned with the key that was looked up in place of its pattern. */
function indexByPattern(entries: TableEntry[], options: readonly string[]): Index {
  const rules = entries.map((entry) => ({ entry, matches: compilePattern(entry, options) }));
  return (key) => rules.filter(({ matches }) => matches(key)).map(({ entry }) => ({ ...entry, key }));
}

export function indexTable(table: StaticTable): TableVersion {
  const entries = readTableEntries(table, new Diagnostics());
  const find = table.kind === "regexp" ? indexByPattern(entries, table.options) : indexByKey(entries);
  return { find, isEmpty: entries.length === 0, batches: () => [entries] };
}
