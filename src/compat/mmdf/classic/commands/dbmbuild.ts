/**
 * MMDF's dbmbuild, which compiled the tables into a database, as postmap does. Here tables are read from their
 * text files, so it only checks them, and discards the changes that dbmedit has made.
 */

import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { Diagnostics, formatDiagnostic } from "../../../../config/diagnostics.ts";
import { type Config, findTableSpec } from "../../../../config/model/config.ts";
import { loadConfigOrThrow } from "../../../../admin/configure.ts";
import { CommandError, errorText, Exit } from "../../../../base/errors.ts";
import { oneLine, plural } from "../../../../base/text-format.ts";
import { databaseName, type TableEdits, readTableEdits } from "../../../../tables/edits.ts";
import { isStaticTable, readTableEntries, type StaticTable } from "../../../../tables/static-table.ts";
import { printLines } from "../../../../base/os/stdout.ts";
import { ClassicError, type ClassicInvocation, parseClassicFlags } from "../command.ts";
import { formatTableEntry, isOwnDatabase, replaceEdits, readUneditedEntries } from "../table-database.ts";

export const HELP = `Usage: mmdf dbmbuild [-nvdk] [-t FILE] [database [table...]]

Check the tables. An edit to a table's file takes effect at once, so nothing is compiled.
For a database other than the site's (MDBM), the tables are checked and nothing is written.

Flags:
  -n        discard the changes made with dbmedit (the default if there is no argument but -t)
  -v        list the tables; -d also lists every entry
  -k        skip tables whose files are missing
  -t FILE   the tailor file

Example:
  mmdf dbmbuild -nv
`;

const MISSING_EXIT_STATUS = 9;
const LOCKED_EXIT_STATUS = 255;

type FileTable = Extract<StaticTable, { file: string }>;

function warn(text: string): void {
  process.stderr.write(`dbmbuild: ${oneLine(text)}\n`);
}

/** Returns the named tables, or all of them if none is named, leaving out those that have no file. */
function selectFileTables(config: Config, names: string[]): FileTable[] {
  const all = [...new Set([...config.tables, ...config.routing.aliases.map(({ table }) => table)])];
  const named = names.map((name) => {
    const table = findTableSpec({ tables: all }, name);
    if (!table) {
      throw new ClassicError(Exit.noInput, MISSING_EXIT_STATUS, `there is no table "${oneLine(name)}"`);
    }
    return table;
  });
  return (names.length > 0 ? named : all).filter(isStaticTable).filter((table) => "file" in table);
}

async function checkTable(table: FileTable, flags: Map<string, string>): Promise<void> {
  const diagnostics = new Diagnostics();
  const entries = table.kind === "mmdf" ? readUneditedEntries(table) : readTableEntries(table, diagnostics);
  for (const diagnostic of diagnostics.all) warn(formatDiagnostic(diagnostic));
  if (!flags.has("v") && !flags.has("d")) return;
  const listed = flags.has("d") ? entries : [];
  await printLines([
    `${table.name}: ${plural(entries.length, "line")} from ${table.file}`,
    ...listed.map(({ key, value }) => `  ${formatTableEntry(key, table.name, value)}`),
  ]);
}

/**
 * Returns the edits that remain once those for the named tables are discarded. With no names all are discarded,
 * and the file is not read, so a corrupt one can be cleared.
 */
function remainingEdits(names: string[], { tableEdits }: Config): TableEdits {
  const edits: TableEdits = names.length > 0 ? readTableEdits(tableEdits) : new Map();
  for (const name of names) edits.delete(name.toLowerCase());
  return edits;
}

export async function run({ args, file }: ClassicInvocation): Promise<void> {
  const { flags, operands } = parseClassicFlags(args, { switches: "nvdk", withValue: "t" });
  const tailor = flags.get("t");
  const config = loadConfigOrThrow(tailor === undefined ? file : resolve(tailor));
  const [database, ...names] = operands;
  const hasOnlyTailorFlag = operands.length === 0 && [...flags.keys()].every((flag) => flag === "t");
  const discardsEdits = flags.has("n") || hasOnlyTailorFlag;

  const tables = selectFileTables(config, names);
  const missing = tables.filter((table) => !existsSync(table.file));
  for (const table of tables) {
    if (missing.includes(table)) {
      warn(`table "${table.name}": there is no file ${table.file}`);
      continue;
    }
    try {
      await checkTable(table, flags);
    } catch (error) {
      throw new CommandError(Exit.dataError, oneLine(errorText(error)));
    }
  }
  if (missing.length > 0 && !flags.has("k")) {
    throw new ClassicError(
      Exit.noInput,
      MISSING_EXIT_STATUS,
      "nothing was changed; use -k to skip missing files",
    );
  }

  if (database !== undefined && !isOwnDatabase(database, config)) {
    warn(
      `${database} is not written: the tables are only checked. The configured database is ${databaseName(config.tableEdits)}`,
    );
  } else if (discardsEdits && existsSync(config.tableEdits)) {
    await replaceEdits(config, LOCKED_EXIT_STATUS, () => remainingEdits(names, config));
    if (flags.has("v")) await printLines(["dbmedit's changes are discarded"]);
  }
}
