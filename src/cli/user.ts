/** `mmdf user` lists and edits the password file for SMTP AUTH. A running daemon sees each change at once. */

import { chmodSync, constants, statSync } from "node:fs";
import { chown, open } from "node:fs/promises";
import { text as readAll } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import type { Command } from "commander";
import type { Config } from "../config/model/config.ts";
import { Diagnostics, formatDiagnostic } from "../config/diagnostics.ts";
import { printJson, printLines } from "../base/os/stdout.ts";
import { oneLine } from "../base/text-format.ts";
import {
  isValidLogin,
  createPasswordLine,
  parsePasswords,
  readPasswordFile,
} from "../smtpd/auth/password-file.ts";
import { CommandError, errorCode, errorText, Exit } from "../base/errors.ts";
import { findUser, tryLock } from "../base/os/posix.ts";
import { prompt } from "./prompt.ts";
import { addSubcommand, type CliContext, JSON_LINES_HELP } from "./subcommand.ts";
import { replaceFile } from "../base/os/replace-file.ts";

type UserAction = "add" | "passwd" | "remove";

const SUBCOMMANDS: { action: UserAction; description: string }[] = [
  {
    action: "add",
    description: "add a user; the password is prompted for, or read from standard input",
  },
  { action: "passwd", description: "change a password" },
  { action: "remove", description: "remove a user" },
];

const LOCK_RETRY_INTERVAL_MS = 20;
/** Passed to chown, this leaves the owner unchanged. */
const SAME_OWNER = -1;

function passwordFilePath({ logins, file }: Config): string {
  if (logins?.backend && "file" in logins.backend) return logins.backend.file;
  const problem = logins?.backend
    ? "the passwords are managed by Dovecot"
    : 'no password file is configured; add "logins: { file: passwords }"';
  throw new CommandError(Exit.config, `${file ?? "the configuration"}: ${problem}`);
}

/** Reads from the terminal or standard input. A password is never an argument, which any user could see. */
async function readPassword(): Promise<string> {
  let password: string;
  if (process.stdin.isTTY) {
    password = await prompt("Password", { isSecret: true });
  } else {
    const input = await readAll(process.stdin);
    // A byte order mark and the final newline are not part of the password.
    password = input.replace(/^\ufeff|\r?\n$/g, "");
  }
  if (!/^[^\0\r\n]+$/.test(password)) {
    throw new CommandError(Exit.dataError, "the password must be a single, non-empty line");
  }
  if (process.stdin.isTTY && password !== (await prompt("Retype password", { isSecret: true }))) {
    throw new CommandError(Exit.dataError, "the passwords do not match");
  }
  return password;
}

/**
 * Replaces the file atomically, keeping its owner, group and mode. In system mode, a new file belongs to root
 * and is readable by the daemon's group.
 */
async function writePasswordFile(file: string, text: string, { user: daemonUser }: Config): Promise<void> {
  const existing = statSync(file, { throwIfNoEntry: false });
  let gid = existing?.gid;
  if (gid === undefined && daemonUser !== undefined) gid = (await findUser(daemonUser))?.gid;
  const defaultMode = daemonUser === undefined ? 0o600 : 0o640;

  await replaceFile(file, text, {
    async beforeRename(temporaryPath) {
      if (gid !== undefined) await chown(temporaryPath, existing?.uid ?? SAME_OWNER, gid);
      chmodSync(temporaryPath, existing?.mode ?? defaultMode);
    },
  });
}

const FILE_COMMENT = '# SMTP AUTH users. Change them with "mmdf user".';

/** Returns the file's lines without the user's. Only "add" requires that the user does not exist yet. */
function readOtherLines(file: string, action: UserAction, username: string): string[] {
  const text = readPasswordFile(file);
  const lines = text === "" ? [] : text.replace(/\n$/, "").split("\n");
  const otherLines = lines.filter(
    (line) => line.split(":")[0]?.trim().toLowerCase() !== username.toLowerCase(),
  );
  const userExists = otherLines.length < lines.length;
  if (action === "add" && userExists) {
    throw new CommandError(Exit.cannotCreate, `${username} is in ${file} already; see "mmdf user passwd"`);
  }
  if (action !== "add" && !userExists) throw new CommandError(Exit.noUser, `${username} is not in ${file}`);
  return otherLines;
}

async function withLock(file: string, update: () => Promise<void>): Promise<void> {
  const lock = await open(`${file}.lock`, constants.O_RDWR | constants.O_CREAT | constants.O_NOFOLLOW, 0o600);
  try {
    while (!tryLock(lock.fd)) await sleep(LOCK_RETRY_INTERVAL_MS);
    await update();
  } finally {
    await lock.close();
  }
}

async function changeUser(config: Config, action: UserAction, username: string): Promise<void> {
  const file = passwordFilePath(config);
  if (!isValidLogin(username)) {
    throw new CommandError(Exit.usage, "a username must not contain white space or a colon");
  }
  const newLine = action === "remove" ? undefined : await createPasswordLine(username, await readPassword());
  try {
    await withLock(file, async () => {
      const lines = readOtherLines(file, action, username);
      if (newLine !== undefined) lines.push(newLine);
      // For a minute, the daemon would take an empty file for one that is still being written.
      if (lines.length === 0) lines.push(FILE_COMMENT);
      await writePasswordFile(file, lines.map((line) => `${line}\n`).join(""), config);
    });
  } catch (error) {
    if (error instanceof CommandError) throw error;
    const status = errorCode(error) === "EACCES" ? Exit.noPermission : Exit.cannotCreate;
    throw new CommandError(status, `cannot change ${errorText(error)}`);
  }
}

/** Prints the users who can authenticate, and warns of each line that the daemon ignores. */
async function listUsers(config: Config, { json }: { json?: true }): Promise<void> {
  const file = passwordFilePath(config);
  let text: string;
  try {
    // A file that the caller cannot reach must not look like a missing one, which has no users.
    text = statSync(file, { throwIfNoEntry: false }) ? readPasswordFile(file) : "";
  } catch (error) {
    const status = errorCode(error) === "EACCES" ? Exit.noPermission : Exit.noInput;
    throw new CommandError(status, `cannot read ${errorText(error)}`);
  }
  const diagnostics = new Diagnostics();
  const logins = [...parsePasswords(file, text, diagnostics).values()].map(({ login }) => login).sort();
  for (const diagnostic of diagnostics.all) process.stderr.write(`${formatDiagnostic(diagnostic)}\n`);
  if (!json) return printLines(logins.map((login) => oneLine(login)));
  for (const login of logins) await printJson({ login });
}

export function addUserCommands(program: Command, context: CliContext): void {
  const user = addSubcommand(
    program,
    "user",
    "manage SMTP AUTH users and their passwords",
    "mmdf user add ann",
  );
  addSubcommand(user, "list", "list the users", "mmdf user list")
    .option("--json", JSON_LINES_HELP)
    .action((flags: { json?: true }) => listUsers(context.loadConfig(), flags));
  for (const { action, description } of SUBCOMMANDS) {
    addSubcommand(user, `${action} <login>`, description, `mmdf user ${action} ann`).action(
      (username: string) => changeUser(context.loadConfig(), action, username),
    );
  }
}
