/** `mmdf lookup` looks keys up in a table, as `postmap -q` does. It needs no daemon. */

import { createInterface } from "node:readline";
import type { Command } from "commander";
import { collectAdminResponses } from "../admin/admin-request.ts";
import { CommandError, Exit } from "../base/errors.ts";
import { createDns, LookupError } from "../base/net/dns.ts";
import { printJson, sanitizeForTerminal, writeStdout } from "../base/os/stdout.ts";
import { compileTableReference, TableReferenceError } from "../config/compile/table-references.ts";
import { Diagnostics, formatDiagnostic } from "../config/diagnostics.ts";
import { type Config, findTableSpec, type TableSpec } from "../config/model/config.ts";
import { tablesWithin } from "../config/model/tables-in-use.ts";
import { checkTableSource } from "../tables/check-table.ts";
import type { StateTableReader } from "../tables/backend.ts";
import { Tables } from "../tables/tables.ts";
import { addSubcommand, type CliContext } from "./subcommand.ts";

interface LookupFlags {
  json?: boolean;
  aliases?: boolean;
}

/** This is postmap's status when no key is found. */
const NOT_FOUND_STATUS = 1;

/** The configuration is read only if the reference names one of its tables. */
function resolveTable(
  written: string,
  flags: LookupFlags,
  context: CliContext,
): { table: TableSpec; config?: Config | undefined } {
  let config: Config | undefined;
  function findNamed(name: string): TableSpec | undefined {
    config ??= context.loadConfig();
    return findTableSpec(config, name);
  }
  try {
    const table = compileTableReference(written.includes(":") ? written : `table:${written}`, {
      directory: process.cwd(),
      place: { file: "(command line)" },
      fileSyntax: flags.aliases ? "aliases" : "text",
      findNamed,
    });
    return { table, config };
  } catch (error) {
    if (!(error instanceof TableReferenceError)) throw error;
    throw new CommandError(Exit.usage, `bad table: ${error.message}`);
  }
}

/** A script gets the exact text, as it does from postmap. */
function printFields(fields: string[]): Promise<void> {
  return writeStdout(`${(process.stdout.isTTY ? fields.map(sanitizeForTerminal) : fields).join("\t")}\n`);
}

async function runLookup(
  written: string,
  keyArgument: string,
  flags: LookupFlags,
  context: CliContext,
): Promise<number> {
  const { table, config } = resolveTable(written, flags, context);
  const dns = createDns(config?.dnsServers ?? []);
  const diagnostics = new Diagnostics();
  for (const member of tablesWithin(table)) await checkTableSource(member, dns, diagnostics);
  if (diagnostics.errors.length > 0) throw diagnostics.toCommandError();
  for (const diagnostic of diagnostics.all) process.stderr.write(`${formatDiagnostic(diagnostic)}\n`);

  const readState: StateTableReader = async (view, key) => {
    const [value] = await collectAdminResponses(context.configFile(), { op: "state-table", view, key });
    return value;
  };
  const tables = new Tables(dns, [], { readState });
  const readsInput = keyArgument === "-";
  let status: number = NOT_FOUND_STATUS;
  try {
    for await (const key of readsInput
      ? createInterface({ input: process.stdin, crlfDelay: Infinity })
      : [keyArgument]) {
      const entry = await tables.lookupFirst(table, key);
      if (entry) status = Exit.ok;
      if (flags.json) {
        await printJson({ key, found: entry !== undefined, value: entry?.value, ...entry?.place });
      } else if (entry) await printFields(readsInput ? [key, entry.value] : [entry.value]);
    }
    return status;
  } catch (error) {
    throw error instanceof LookupError ? new CommandError(Exit.tempFail, error.message) : error;
  } finally {
    await tables.close();
  }
}

export function addLookupCommand(program: Command, context: CliContext): void {
  addSubcommand(
    program,
    "lookup <table> <key>",
    "look a key up in a table; - reads keys from standard input",
    "mmdf lookup hash:/etc/postfix/virtual ann@example.org",
  )
    .option("--json", "print JSON, one object per key")
    .option("--aliases", "read a hash: or similar file in the syntax of /etc/aliases")
    .action(async (table: string, key: string, flags: LookupFlags) =>
      context.setExitStatus(await runLookup(table, key, flags, context)),
    );
}
