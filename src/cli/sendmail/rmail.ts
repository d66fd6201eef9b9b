/** rmail, which UUCP runs for incoming mail: sendmail with the sender taken from the text (RFC 976 §2.4). */

import { formatAddress, tryParseAddress } from "../../address/address.ts";
import { CommandError, Exit } from "../../system/errors.ts";
import { type Flags, parseFlags } from "./flags.ts";

/** Every argument is a recipient: they come from another host, which must not be able to give us flags. */
export function parseRmailFlags(args: readonly string[]): Flags {
  return { ...parseFlags(args.join() === "--help" ? args : ["-G", "-i", "--", ...args]), fromUucp: true };
}

/** Each "From user date remote from host" adds its host to the path; the last one names the user. */
export function uucpSender(fromLines: string[]): string {
  const hosts = fromLines.flatMap((line) => / remote from (\S+)\s*$/.exec(line)?.[1] ?? []);
  const user = /^>?From +(\S+)/.exec(fromLines.at(-1) ?? "")?.[1];
  if (user === undefined) {
    throw new CommandError(Exit.dataError, 'the message does not begin with a "From " line');
  }
  if (user === "MAILER-DAEMON" || user === "<>") return "";

  // An Internet address is good from anywhere. A bang path leads back by way of the neighbour.
  const [neighbour = "", ...onward] = [...hosts, ...user.split("!")];
  const domain = neighbour.includes(".") ? neighbour : `${neighbour}.uucp`;
  const address = tryParseAddress(
    user.includes("@") || onward.length === 0 ? user : `${onward.join("!")}@${domain}`,
  );
  if (!address) throw new CommandError(Exit.dataError, 'the "From " line does not name a sender');
  return formatAddress(address, "none");
}
