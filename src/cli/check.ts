/**
 * `mmdf check` and `newaliases` report mistakes in the configuration. An error gives the status EX_CONFIG.
 */

import { resolve } from "node:path";
import type { Command } from "commander";
import { compareByLocation, Diagnostics, formatDiagnostic } from "../config/diagnostics.ts";
import type { Config, TableSpec } from "../config/model/config.ts";
import { loadAndAuditConfig } from "../admin/configure.ts";
import { Exit } from "../base/errors.ts";
import { plural } from "../base/text-format.ts";
import { readTableWithDiagnostics } from "../tables/static-table.ts";
import { printLines } from "../base/os/stdout.ts";
import { addSubcommand, type CliContext } from "./subcommand.ts";

function exitStatusFor({ errors }: Diagnostics): number {
  return errors.length > 0 ? Exit.config : Exit.ok;
}

function formatCount({ all }: Diagnostics, severity: "error" | "warning"): string {
  return plural(all.filter((diagnostic) => diagnostic.severity === severity).length, severity);
}

async function runCheck(configFile: string | undefined): Promise<number> {
  const diagnostics = new Diagnostics();
  await loadAndAuditConfig(configFile, diagnostics);
  const checked = configFile ?? "default configuration (no file found)";
  await printLines([
    ...diagnostics.all.toSorted(compareByLocation).map(formatDiagnostic),
    `${checked}: ${formatCount(diagnostics, "error")}, ${formatCount(diagnostics, "warning")}`,
  ]);
  return exitStatusFor(diagnostics);
}

/**
 * Checks `aliasFile`, or else every configured alias table, and prints only the problems. This is all that
 * newaliases does, because mmdf has no alias database to rebuild.
 */
export function checkAliases(config: Config, aliasFile?: string): number {
  const diagnostics = new Diagnostics();
  const tables: TableSpec[] =
    aliasFile === undefined
      ? config.routing.aliases.map(({ table }) => table)
      : [{ name: "aliases", kind: "aliases", file: resolve(aliasFile), place: { file: aliasFile } }];
  for (const table of tables) readTableWithDiagnostics(table, diagnostics);
  for (const diagnostic of diagnostics.all) process.stderr.write(`${formatDiagnostic(diagnostic)}\n`);
  return exitStatusFor(diagnostics);
}

export function addCheckCommand(program: Command, context: CliContext): void {
  addSubcommand(
    program,
    "check",
    "check the configuration for errors",
    "mmdf --config mmdf.yaml check",
  ).action(async () => context.setExitStatus(await runCheck(context.configFile())));
}

export function addNewaliasesCommand(program: Command, context: CliContext): void {
  addSubcommand(
    program,
    "newaliases",
    "check the aliases (edits take effect without it)",
    "mmdf newaliases",
  ).action(() => context.setExitStatus(checkAliases(context.loadConfig())));
}
