/** Queues mail for a UUCP neighbour's rmail, by way of uux (RFC 976). */

import { formatAddress, takeHost, tryParseAddress } from "../../src/address/address.ts";
import {
  type Channel,
  type ChannelContext,
  type Delivery,
  failed,
  type Outcome,
} from "../../src/deliver/channel.ts";
import { fromLine } from "../../src/message/dates.ts";
import { concatenate, lfLines, utf8Bytes } from "../../src/message/lines.ts";
import { commandCapacity, deliverToCommand } from "../pipe/command.ts";
import type { UucpSettings } from "./program.ts";

/** uux gives these a meaning of its own, and the far side may hand them to a shell. */
const isUnsafe = (word: string): boolean => /^-|[\s()<>;&|^`$"\\]/.test(word);

/** The address as the next hop itself should read it. */
function beyond(nextHop: string, address: string): string {
  const parsed = tryParseAddress(address);
  const [host, rest] = parsed ? takeHost(parsed) : [];
  return rest && host?.toLowerCase() === nextHop.toLowerCase() ? formatAddress(rest, "733") : address;
}

export function open(settings: UucpSettings, { config, channel, tables }: ChannelContext): Channel {
  const { uux = ["uux", "-", "-r"], messageSize = Infinity, recipients = 10, timeout } = settings;
  const ourName = settings.name ?? config.hostname.split(".")[0];

  /** A channel table gives a path such as `fir!oak!%s`. */
  async function pathTo(hop: string): Promise<[node: string, onward: string]> {
    const listed = channel.table && (await tables.first(channel.table, hop))?.value;
    const [node = "", ...onward] = (listed || hop.replace(/\.uucp$/i, "")).split("!");
    return [node, [...onward.filter((step) => step !== "%s" && step !== ""), ""].join("!")];
  }

  async function deliver(delivery: Delivery): Promise<Outcome[]> {
    const { sender, nextHop, text, signal } = delivery;
    const [node, onward] = await pathTo(settings.relay ?? nextHop);
    const isDirect = settings.relay === undefined || settings.relay.toLowerCase() === nextHop.toLowerCase();
    const names = delivery.recipients.map(
      ({ address }) => onward + (isDirect ? beyond(nextHop, address) : address),
    );
    if (text.size > messageSize) {
      return names.map(() => failed("5.3.4", `UUCP takes at most ${messageSize} bytes`));
    }

    const refusal = failed("5.1.3", "the address holds characters that UUCP cannot carry");
    const safe = isUnsafe(node) ? [] : names.filter((name) => !isUnsafe(name));
    if (safe.length === 0) return names.map(() => refusal);
    const requester = sender === "" || isUnsafe(sender) ? "MAILER-DAEMON" : sender;
    const argv = [...uux, "-z", `-a${requester}`, "-gC", `${node}!rmail`, ...safe.map((name) => `(${name})`)];
    const input = concatenate(
      utf8Bytes(`${fromLine(sender, Date.now())} remote from ${ourName}\n`),
      lfLines(text.read()),
    );
    const outcome = await deliverToCommand({ argv, input, timeout, signal, handover: "silent" }, config);
    return names.map((name) => (isUnsafe(name) ? refusal : outcome));
  }
  return { capacity: commandCapacity(settings, recipients), deliver };
}
