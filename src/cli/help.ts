/**
 * Helps a user to find a command: `mmdf help`, the end of the main help, and the equivalents of commands that
 * other systems have. An unknown name is a usage error.
 */

import type { Command } from "commander";
import { packageFile } from "../base/package.ts";
import { SYSTEM_CONFIG_PATH } from "../config/locate.ts";

const NEEDS_NO_REBUILD = "tables and aliases are read from their text files, and need no rebuild";

/** What to do in place of a command that a user of Postfix or of a service manager may try. */
const EQUIVALENTS = new Map([
  ["flush", 'use "mmdf queue flush"'],
  ["log", 'use "mmdf tail" or "mmdf search"'],
  ["logs", 'use "mmdf tail" or "mmdf search"'],
  ["pflogsumm", 'use "mmdf report"'],
  ["postalias", `${NEEDS_NO_REBUILD}; to query one, use "mmdf lookup --aliases TABLE KEY"`],
  ["postcat", 'use "mmdf queue show ID"'],
  ["postconf", 'use "mmdf config show", with --no-defaults for postconf -n'],
  ["postmap", `${NEEDS_NO_REBUILD}; to query one, use "mmdf lookup TABLE KEY"`],
  ["qshape", 'use "mmdf queue summary"'],
  ["restart", 'use "mmdf reload" to apply a new configuration, or "systemctl restart mmdf"'],
  ["version", 'use "mmdf --version"'],
]);

/** Ends with a usage error that names mmdf's equivalent, if `name` is one of those commands. */
export function rejectForeignCommand(program: Command, name: string): void {
  const advice = EQUIVALENTS.get(name);
  if (advice !== undefined) program.error(`error: unknown command '${name}'; ${advice}`);
}

/** Commander's own help command cannot reach a subcommand, as in `mmdf help queue hold`. */
export function addHelpCommand(program: Command): void {
  program
    .command("help [command...]")
    .description("show the help for a command")
    .action((names: string[]) => {
      rejectForeignCommand(program, names[0] ?? "");
      let command = program;
      for (const name of names) {
        const child = command.commands.find((candidate) => candidate.name() === name);
        command = child ?? program.error(`error: unknown command '${names.join(" ")}'`);
      }
      command.help();
    });
}

export function formatMainHelpFooter(): string {
  return `
Example:
  mmdf route postmaster

Without --config or $MMDF_CONFIG, the configuration is ${SYSTEM_CONFIG_PATH},
or else ~/.config/mmdf/mmdf.yaml.
The manual begins at ${packageFile("docs/README.md")}`;
}
