/** sendmail's main job: from standard input into the drop directory. */

import { AddressError, formatAddress, parseAddress } from "../../address/address.ts";
import { splitAddressList } from "../../address/list.ts";
import { statePaths } from "../../config/locate.ts";
import type { Summary } from "../../config/summary.ts";
import { type Field, fieldText, formatHeader, readHeader } from "../../message/header.ts";
import { coalesced, concatenate } from "../../message/lines.ts";
import { MailError } from "../../message/status.ts";
import { dropMessage } from "../../submit/drop.ts";
import { withinSize } from "../../submit/size-limit.ts";
import type { Chunks } from "../../system/durable.ts";
import { CommandError, errorCode, errorText, Exit } from "../../system/errors.ts";
import { oneLine } from "../../system/words.ts";
import type { Flags } from "./flags.ts";
import { messageText, standardInput } from "./input.ts";
import { uucpSender } from "./rmail.ts";

function envelopeSender(written: string): string {
  if (/^\s*(<\s*>)?\s*$/.test(written)) return "";
  try {
    return formatAddress(parseAddress(written), "none");
  } catch (error) {
    if (error instanceof AddressError) {
      throw new CommandError(Exit.usage, oneLine(`bad sender ${written}: ${error.message}`));
    }
    throw error;
  }
}

/** A message that is being resent goes to its new recipients only (RFC 5322 §3.6.6). */
function headerRecipients(fields: Field[]): string[] {
  const resent = fields.filter(({ name }) => /^resent-(to|cc|bcc)$/.test(name));
  const chosen = resent.length > 0 ? resent : fields.filter(({ name }) => /^(to|cc|bcc)$/.test(name));
  return chosen.flatMap((each) => splitAddressList(fieldText(each)));
}

function explained(error: unknown): unknown {
  if (error instanceof MailError) return new CommandError(Exit.unavailable, error.message);
  if (error instanceof CommandError || errorCode(error) === undefined) return error;
  const isDenied = errorCode(error) === "EACCES" || errorCode(error) === "EPERM";
  return new CommandError(
    isDenied ? Exit.noPermission : Exit.tempFail,
    `the message was not queued: ${errorText(error)}`,
  );
}

/** Resolves to the queue id once the message is safe on disk. */
export async function send(flags: Flags, { state, messageSize, headerSize }: Summary): Promise<string> {
  let sender = flags.sender === undefined ? undefined : envelopeSender(flags.sender);
  let addresses = flags.operands.flatMap(splitAddressList);
  const fromLines: string[] = [];
  let text: Chunks = messageText(standardInput(), flags.dotEnds, fromLines);
  if (flags.recipientsFromHeader || flags.fromUucp) {
    const { fields, overflowed, body } = await readHeader(text, headerSize);
    if (overflowed) {
      throw new CommandError(Exit.dataError, `the header is larger than the limit of ${headerSize} bytes`);
    }
    if (flags.fromUucp) sender = uucpSender(fromLines);
    else addresses = [...addresses, ...headerRecipients(fields)];
    text = concatenate(formatHeader(fields), body);
  }
  if (addresses.length === 0) {
    const remedy = flags.recipientsFromHeader
      ? "the message has no To, Cc or Bcc"
      : "name some, or use -t to take them from the message";
    throw new CommandError(Exit.usage, `no recipients: ${remedy}`);
  }

  const { options, relayed, verp, notify } = flags;
  const recipients = [...new Set(addresses)].map((address) => ({ address, notify }));
  const envelope = {
    sender,
    fullName: flags.fullName ?? (process.env.NAME || undefined),
    relayed,
    verp,
    options,
    recipients,
  };
  return dropMessage(statePaths(state).drop, envelope, coalesced(withinSize(text, messageSize))).catch(
    (error: unknown) => {
      throw explained(error);
    },
  );
}
