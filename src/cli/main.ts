/**
 * The entry point. Submitting with sendmail is handled here and in ./sendmail, which load next to
 * nothing; all else is in ./program.ts.
 */

import { basename } from "node:path";
import { locateConfig } from "../config/locate.ts";
import { errorText, Exit, exitStatusOf } from "../system/errors.ts";
import { parseRmailFlags } from "./sendmail/rmail.ts";
import { sendmail } from "./sendmail/sendmail.ts";

/** A link with one of these names is sendmail with these flags. */
const SENDMAIL_NAMES = new Map([
  ["sendmail", []],
  ["mmdf-sendmail", []],
  ["mailq", ["-bp"]],
  ["newaliases", ["-bi"]],
]);

/** A link with one of these names is the subcommand of that name. */
const OTHER_NAMES = ["rmail", "postqueue", "postsuper"];

async function run(name: string, args: string[]): Promise<number> {
  if (OTHER_NAMES.includes(name)) return run("mmdf", [name, ...args]);
  const implied = SENDMAIL_NAMES.get(name);
  if (implied) return sendmail([...implied, ...args], undefined);

  // sendmail's flags follow rules of their own, so they are kept from the general parser.
  const attached = /^--config=(.*)$/s.exec(args[0] ?? "")?.[1];
  const skip = args[0] === "--config" ? 2 : attached === undefined ? 0 : 1;
  const config = skip === 2 ? args[1] : attached;
  if (args[skip] === "sendmail") return sendmail(args.slice(skip + 1), config);
  if (args[skip] === "rmail") return sendmail(args.slice(skip + 1), config, parseRmailFlags);
  // Nor does the keeper, which is root, load that parser.
  const rest = args.slice(skip);
  if (rest[0] === "serve" && (rest.length === 1 || (rest.length === 3 && rest[1] === "--config"))) {
    return (await import("./serve.ts")).serve(locateConfig(rest[2] ?? config));
  }
  return (await import("./program.ts")).runProgram(args);
}

function report(name: string, error: unknown): number {
  const status = exitStatusOf(error);
  const isBug = status === undefined && error instanceof Error && !("errno" in error);
  const text = isBug ? `internal error: ${error.stack}` : errorText(error);
  // A line that begins with a place in a file is left so, for editors to jump to.
  process.stderr.write(status === Exit.config ? `${text}\n` : `${name}: ${text}\n`);
  return status ?? (isBug ? Exit.software : Exit.osError);
}

export async function main(path: string, args: string[]): Promise<void> {
  process.on("SIGUSR1", () => {}); // or it would open Node's debugger
  const name = basename(path);
  process.exitCode = await run(name, args).catch((error: unknown) => report(name, error));
}
