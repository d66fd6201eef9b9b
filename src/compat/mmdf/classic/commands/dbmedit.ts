/**
 * MMDF's dbmedit: prints, adds, changes and deletes table entries without editing the tables' files. Its changes
 * are stored separately and override those files (see tables/edits.ts).
 */

import { Diagnostics } from "../../../../config/diagnostics.ts";
import { type Config, findTableSpec, type TableEntry } from "../../../../config/model/config.ts";
import { loadConfigOrThrow } from "../../../../admin/configure.ts";
import { CommandError, Exit } from "../../../../base/errors.ts";
import { didYouMean, oneLine } from "../../../../base/text-format.ts";
import { databaseName, readTableEdits } from "../../../../tables/edits.ts";
import { readTableEntries } from "../../../../tables/static-table.ts";
import { printLines } from "../../../../base/os/stdout.ts";
import { ClassicError, type ClassicInvocation, parseClassicFlags, withUsageStatus } from "../command.ts";
import {
  type EditableTable,
  formatTableEntry,
  isOwnDatabase,
  replaceEdits,
  readUneditedEntries,
} from "../table-database.ts";
import { Prompter, expandAbbreviation } from "../prompter.ts";

const COMMANDS = {
  print: { minArgs: 1, maxArgs: 2, usage: "print KEY [TABLE]" },
  add: { minArgs: 3, maxArgs: 3, usage: "add KEY TABLE VALUE" },
  delete: { minArgs: 1, maxArgs: 3, usage: "delete KEY [TABLE [VALUE]]" },
  change: { minArgs: 3, maxArgs: 4, usage: "change KEY TABLE [OLD] NEW" },
  help: { minArgs: 0, maxArgs: Infinity, usage: "help" },
  quit: { minArgs: 0, maxArgs: Infinity, usage: "quit" },
};
const COMMAND_NAMES = ["print", "add", "delete", "change", "help", "quit"] as const;
const USAGES = COMMAND_NAMES.map((name) => `  ${COMMANDS[name].usage}`);

export const HELP = `Usage: mmdf dbmedit [-v] [-d DATABASE] [command]

Change table entries immediately, without editing their files. "dbmbuild" discards all such changes.
With no command, commands are read from standard input. One letter of each is enough.

Commands:
${USAGES.join("\n")}

Flags:
  -v            show a key's values after each change
  -d DATABASE   must be the configured database (MDBM)

Example:
  mmdf dbmedit change staff aliases "ann, bob"
`;

const ClassicStatus = { unknownCommand: 1, locked: 1, wrongArguments: 9, badFlag: 255 };

/** Computes a key's new values from its current ones. Returns undefined if no value matches the one to edit. */
type ValueEdit = (values: string[]) => string[] | undefined;

const keyNotFoundError = (key: string): CommandError =>
  new CommandError(Exit.noInput, `key "${oneLine(key)}": not found`);

const valuesIn = (entries: TableEntry[], key: string): string[] =>
  entries.filter((entry) => entry.key.toLowerCase() === key).map(({ value }) => value);

const currentValues = (table: EditableTable, key: string): string[] =>
  valuesIn(readTableEntries(table, new Diagnostics()), key);

/** Returns the named table, or every editable table if there is no name. */
function selectTables(config: Config, name: string | undefined): EditableTable[] {
  const editable = config.tables.filter((table) => table.kind === "mmdf");
  if (name === undefined) return editable;
  const table = findTableSpec(config, name);
  if (table?.kind === "mmdf") return [table];
  const names = editable.map((candidate) => candidate.name);
  const problem = table
    ? `"${name}" is not a plain table`
    : `there is no table "${name}"${didYouMean(name, names)}`;
  throw new CommandError(Exit.noInput, oneLine(problem));
}

/** `given` holds the arguments after the key and the table. If it names no old value, any value matches. */
function createValueEdit(command: "add" | "delete" | "change", given: string[]): ValueEdit {
  const matches = (wanted: string | undefined, value: string): boolean =>
    wanted === undefined || wanted.toLowerCase() === value.toLowerCase();
  if (command === "add") return (values) => [...values, ...given];
  if (command === "delete") {
    return (values) => {
      const kept = values.filter((value) => !matches(given[0], value));
      return kept.length < values.length ? kept : undefined;
    };
  }
  const [replacement = "", old] = given.toReversed();
  return (values) => {
    const at = values.findIndex((value) => matches(old, value));
    if (at >= 0) return values.with(at, replacement);
    return old === undefined ? [replacement] : undefined;
  };
}

function applyEdit(config: Config, tables: EditableTable[], key: string, edit: ValueEdit): Promise<void> {
  return replaceEdits(config, ClassicStatus.locked, () => {
    const changes: { table: EditableTable; values: string[] }[] = [];
    for (const table of tables) {
      const values = edit(currentValues(table, key));
      if (values) changes.push({ table, values });
    }
    if (changes.length === 0) throw keyNotFoundError(key);
    const edits = readTableEdits(config.tableEdits);
    for (const { table, values } of changes) {
      const keys = edits.get(table.name.toLowerCase()) ?? new Map<string, string[]>();
      edits.set(table.name.toLowerCase(), keys);
      // An edit that only repeats the file is dropped, because it would hide later changes to the file.
      const valuesInFile = valuesIn(readUneditedEntries(table), key);
      if (JSON.stringify(values) === JSON.stringify(valuesInFile)) keys.delete(key);
      else keys.set(key, values);
    }
    return edits;
  });
}

async function executeCommand(
  [typed = "", ...words]: string[],
  config: Config,
  isVerbose: boolean,
): Promise<void> {
  const command = expandAbbreviation(typed, COMMAND_NAMES);
  if (!command) {
    throw new ClassicError(
      Exit.usage,
      ClassicStatus.unknownCommand,
      `unknown command "${oneLine(typed)}"; try "help"`,
    );
  }
  if (command === "quit") return;
  if (command === "help") return printLines(USAGES);
  const { minArgs, maxArgs, usage } = COMMANDS[command];
  // White space is normalized as it is when a table's file is read.
  const [written = "", name, ...given] = words.map((word) => oneLine(word, Infinity).replace(/\s+/g, " "));
  if (words.length < minArgs || words.length > maxArgs || written === "") {
    throw new ClassicError(Exit.usage, ClassicStatus.wrongArguments, `usage: ${usage}`);
  }
  const key = written.toLowerCase();
  const tables = selectTables(config, name);
  if (command !== "print") {
    await applyEdit(config, tables, key, createValueEdit(command, given));
    if (!isVerbose) return;
  }
  const lines = tables.flatMap((table) =>
    currentValues(table, key).map((value) => formatTableEntry(key, table.name, value)),
  );
  if (command === "print" && lines.length === 0) throw keyNotFoundError(key);
  await printLines(lines);
}

/** Splits at white space, except inside double quotes. There, a backslash makes the next character literal. */
function splitWords(line: string): string[] {
  const word = /"((?:[^"\\]|\\.)*)"(?=\s|$)|\S+/g;
  return [...line.matchAll(word)].map(([bare, quoted]) => quoted?.replace(/\\(.)/g, "$1") ?? bare);
}

export async function run({ args, file }: ClassicInvocation): Promise<void> {
  const { flags, operands } = withUsageStatus(ClassicStatus.badFlag, () =>
    parseClassicFlags(args, { switches: "v", withValue: "d" }),
  );
  const config = loadConfigOrThrow(file);
  const database = flags.get("d");
  if (database !== undefined && !isOwnDatabase(database, config)) {
    const own = databaseName(config.tableEdits);
    throw new CommandError(
      Exit.noInput,
      `cannot open ${oneLine(database)}: the only configured database is ${own}`,
    );
  }
  if (operands.length > 0) return executeCommand(operands, config, flags.has("v"));
  await new Prompter().runCommandLoop("dbmedit", (line) =>
    executeCommand(splitWords(line), config, flags.has("v")),
  );
}
