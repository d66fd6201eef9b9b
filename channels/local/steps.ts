/** Carries out one step of a local delivery: the mailbox, a file or a command. */

import { existsSync } from "node:fs";
import { resolve } from "node:path";
import {
  type ChannelContext,
  deferred,
  failed,
  type Outcome,
  type Spool,
} from "../../src/deliver/channel.ts";
import { coalesced } from "../../src/message/lines.ts";
import { isTemporary, MailError } from "../../src/message/status.ts";
import { writeAll } from "../../src/system/durable.ts";
import { errorCode, errorText } from "../../src/system/errors.ts";
import type { Account } from "../../src/tables/accounts.ts";
import { deliverToCommand } from "../pipe/command.ts";
import { appendToFile } from "./append.ts";
import { fileEntry, type Letter, plainEntry } from "./formats.ts";
import type { Step } from "./forward.ts";
import { formatOf, type Mailbox, mailboxOf } from "./mailbox.ts";
import { deliverToMaildir } from "./maildir.ts";
import type { LocalSettings } from "./program.ts";

export interface Errand {
  settings: LocalSettings;
  context: ChannelContext;
  account: Account | undefined;
  tag: string;
  letter: Letter;
  signal: AbortSignal;
  checkpoint: string | undefined;
  saveCheckpoint: (checkpoint: string) => Promise<void>;
}

const WRITE_FAILURES: Record<string, string> = { EDQUOT: "4.2.2", EFBIG: "4.2.2", ENOSPC: "4.3.1" };

export const delivered = (text: string): Outcome => ({
  kind: "delivered",
  reason: { status: "2.0.0", text },
  handover: "final",
});

export function outcomeOfError(error: unknown): Outcome {
  if (error instanceof MailError && !isTemporary(error.reason)) return failed(error.status, error.message);
  const status = error instanceof MailError ? error.status : WRITE_FAILURES[errorCode(error) ?? ""];
  return deferred(status ?? "4.2.0", `cannot deliver: ${errorText(error)}`);
}

async function store(
  { path, format, mode, share }: Mailbox,
  errand: Errand,
  spool?: Spool,
  owner?: number,
): Promise<Outcome> {
  const { letter, signal, checkpoint, saveCheckpoint } = errand;
  if (path === "/dev/null") return delivered("discarded, as configured");
  if (format !== "maildir") {
    const keeper = spool?.file || share === path ? spool : undefined;
    if (!keeper) await spool?.create();
    await appendToFile({
      path,
      format,
      mode,
      owner,
      spool: keeper,
      letter,
      signal,
      checkpoint,
      saveCheckpoint,
    });
    return delivered(`appended to ${path}`);
  }
  if (spool?.file) {
    await writeAll(spool.file, coalesced(plainEntry(letter)));
    await spool.file.sync();
    return delivered(`stored as ${await spool.publish()}`);
  }
  if (!existsSync(path)) await spool?.create();
  return delivered(`stored as ${await deliverToMaildir(path, plainEntry(letter), mode, owner)}`);
}

function run(command: string, { settings, context, account, tag, letter, signal }: Errand): Promise<Outcome> {
  const user = account && {
    HOME: account.home,
    USER: account.login,
    LOGNAME: account.login,
    SHELL: account.shell ?? "/bin/sh",
  };
  const job = {
    // The command is its owner's own text. Nothing from the message is added to it.
    argv: ["/bin/sh", "-c", command],
    name: "the recipient's command",
    input: fileEntry("mbox", letter, Date.now()),
    directory: account?.home,
    environment: { SENDER: letter.sender, RECIPIENT: letter.deliveredTo, EXTENSION: tag.slice(1), ...user },
  };
  return deliverToCommand({ ...job, timeout: settings.timeout, signal, handover: "final" }, context.config);
}

export async function takeStep(step: Exclude<Step, { kind: "forward" }>, errand: Errand): Promise<Outcome> {
  const { settings, account, context } = errand;
  if (step.kind === "pipe") return run(step.command, errand);
  if (step.kind === "file") {
    const format = step.path.endsWith("/")
      ? "maildir"
      : formatOf(settings, context.config) === "mmdf"
        ? "mmdf"
        : "mbox";
    return store(
      {
        path: resolve(account?.home ?? "/", step.path),
        format,
        mode: settings.mode ?? 0o600,
        share: undefined,
      },
      errand,
    );
  }
  if (!account) throw new Error("a mailbox needs an account");
  const mailbox = mailboxOf(settings, context.config, account);
  // Where others can create files, one of them may have got there first.
  return store(mailbox, errand, context.spool, mailbox.share === undefined ? undefined : account.uid);
}
