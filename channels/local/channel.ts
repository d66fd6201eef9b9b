/** Delivers to an account's mailbox, or to a file or command that an alias names. */

import { join, resolve } from "node:path";
import { fillTemplate } from "../../src/config/yaml/values.ts";
import {
  type Channel,
  type ChannelContext,
  deferred,
  type Delivery,
  type Outcome,
} from "../../src/deliver/channel.ts";
import { MailError } from "../../src/message/status.ts";
import { makeDirectory } from "../../src/system/durable.ts";
import { errorCode, errorText } from "../../src/system/errors.ts";
import { type Account, accountFinder } from "../../src/tables/accounts.ts";
import { deliverToCommand } from "../pipe/command.ts";
import { appendToFile } from "./append.ts";
import { fileEntry, type Letter, plainEntry } from "./formats.ts";
import { deliverToMaildir } from "./maildir.ts";
import type { LocalSettings } from "./program.ts";

const WRITE_FAILURES: Record<string, string> = { EDQUOT: "4.2.2", EFBIG: "4.2.2", ENOSPC: "4.3.1" };

const delivered = (text: string): Outcome => ({
  kind: "delivered",
  reason: { status: "2.0.0", text },
  handover: "final",
});

export function open(settings: LocalSettings, { config }: ChannelContext): Channel {
  const { format = "maildir", mode = 0o600, timeout } = settings;
  const findAccount = accountFinder(config);

  function mailboxOf({ login, home }: Account): string {
    if (settings.path === undefined) return join(config.state, "mail", login);
    return resolve(config.directory, fillTemplate(settings.path, { user: login, home }));
  }

  async function store(
    path: string,
    kind: typeof format,
    letter: Letter,
    delivery: Delivery,
  ): Promise<Outcome> {
    if (path === "/dev/null") return delivered("discarded, as configured");
    if (kind === "maildir")
      return delivered(`stored as ${await deliverToMaildir(path, plainEntry(letter), mode)}`);
    const [recipient] = delivery.recipients;
    const saveCheckpoint = (checkpoint: string): Promise<void> =>
      delivery.saveCheckpoint(recipient, checkpoint);
    const { checkpoint } = recipient;
    await appendToFile({
      path,
      format: kind,
      mode,
      letter,
      signal: delivery.signal,
      checkpoint,
      saveCheckpoint,
    });
    return delivered(`appended to ${path}`);
  }

  async function run(
    command: string,
    account: Account | undefined,
    letter: Letter,
    signal: AbortSignal,
  ): Promise<Outcome> {
    if (account) await makeDirectory(account.home);
    const user = account ? { HOME: account.home, USER: account.login, LOGNAME: account.login } : undefined;
    const job = {
      // The command is the administrator's own text. Nothing from the message is added to it.
      argv: ["/bin/sh", "-c", command],
      name: "the alias's command",
      input: fileEntry("mbox", letter, Date.now()),
      directory: account?.home,
      environment: { SENDER: letter.sender, RECIPIENT: letter.deliveredTo, ...user },
    };
    return deliverToCommand({ ...job, timeout, signal, handover: "final" }, config);
  }

  async function deliver(delivery: Delivery): Promise<Outcome> {
    const [{ address, account: login, target }] = delivery.recipients;
    const account = login === undefined ? undefined : await findAccount(login);
    const deliveredTo = `${target?.alias ?? address}@${config.hostname}`;
    const letter = { sender: delivery.sender, deliveredTo, text: delivery.text };

    if (account && !target) return store(mailboxOf(account), format, letter, delivery);
    // It existed when the message was accepted, and may only be missing by mistake.
    if (!target || (login !== undefined && !account))
      return deferred("4.1.1", `there is no account ${login ?? address}`);
    if (target.kind === "pipe") return run(target.command, account, letter, delivery.signal);
    const kind = target.path.endsWith("/") ? "maildir" : format === "mmdf" ? "mmdf" : "mbox";
    return store(resolve(account?.home ?? "/", target.path), kind, letter, delivery);
  }

  return {
    // A file takes one writer at a time.
    capacity: { perDestination: format === "maildir" ? 16 : 1, total: 64, recipients: 1 },
    async deliver(delivery) {
      try {
        return [await deliver(delivery)];
      } catch (error) {
        if (delivery.signal.aborted) throw error;
        const status = error instanceof MailError ? error.status : WRITE_FAILURES[errorCode(error) ?? ""];
        return [deferred(status ?? "4.2.0", `cannot deliver: ${errorText(error)}`)];
      }
    },
  };
}
