/** Runs a command, with no shell, for each recipient. An address can never become an option. */

import { formatAddress, quote, tryParseAddress } from "../../src/address/address.ts";
import { fillTemplate } from "../../src/config/yaml/values.ts";
import {
  type Channel,
  type ChannelContext,
  type Delivery,
  failed,
  type Outcome,
} from "../../src/deliver/channel.ts";
import { lfLines } from "../../src/message/lines.ts";
import { commandCapacity, deliverToCommand } from "./command.ts";
import type { PipeSettings } from "./program.ts";

/** `"-x"@host` is the same mailbox as `-x@host`, and no program takes it for a flag. */
function inert(address: string): string {
  const parsed = address.startsWith("-") ? tryParseAddress(address) : undefined;
  if (!parsed) return address;
  return quote(parsed.local) + formatAddress({ ...parsed, local: "" }, "none");
}

export function open({ command, timeout, concurrency }: PipeSettings, { config }: ChannelContext): Channel {
  async function deliver({ id, sender, nextHop, recipients, text, signal }: Delivery): Promise<Outcome[]> {
    const [{ address }] = recipients;
    const { local = address, domain = "" } = tryParseAddress(address) ?? {};
    const values = {
      sender: inert(sender) || "MAILER-DAEMON",
      recipient: inert(address),
      user: local,
      domain,
      nextHop,
      id,
    };
    const argv = command.map((argument) => fillTemplate(argument, values));
    if (argv.some((argument, index) => argument.startsWith("-") && !command[index]?.startsWith("-"))) {
      return [failed("5.1.3", 'a name that begins with "-" cannot be delivered here')];
    }
    const input = lfLines(text.read());
    return [await deliverToCommand({ argv, input, timeout, signal, handover: "silent" }, config)];
  }
  return { capacity: commandCapacity({ timeout, concurrency }, 1), deliver };
}
