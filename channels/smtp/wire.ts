/** A delivery as the server will read it: its commands and its text. */

import type { Delivery, DeliveryRecipient } from "../../src/deliver/channel.ts";
import { encodeXtext } from "../../src/message/envelope.ts";
import { mapPieces, type Piece, prefixLines } from "../../src/message/lines.ts";
import type { Text } from "../../src/message/text.ts";

/** By keyword in upper case, each with its parameters. */
export type Extensions = ReadonlyMap<string, string>;

const LONGEST_LINE = 998; // RFC 5321 §4.5.3.1.6

export const isAscii = (text: string): boolean => !/[^\0-\x7f]/.test(text);

export function mailCommand(
  delivery: Delivery,
  recipients: readonly DeliveryRecipient[],
  offered: Extensions,
): string {
  const { sender, text, options } = delivery;
  const isInternational = !isAscii(sender) || recipients.some(({ address }) => !isAscii(address));
  const parameters: [extension: string, parameter: string | false | undefined][] = [
    ["SIZE", `SIZE=${text.size}`],
    // A server that lacks 8BITMIME gets the bytes all the same: nearly all pass them, and a bounce helps nobody.
    ["8BITMIME", text.eightBit && "BODY=8BITMIME"],
    ["SMTPUTF8", isInternational && "SMTPUTF8"],
    ["REQUIRETLS", options.requireTls && "REQUIRETLS"],
    ["DSN", options.returnContent && `RET=${options.returnContent === "full" ? "FULL" : "HDRS"}`],
    ["DSN", options.envelopeId && `ENVID=${encodeXtext(options.envelopeId)}`],
  ];
  const usable = parameters.flatMap(([extension, parameter]) =>
    parameter && offered.has(extension) ? [parameter] : [],
  );
  return [`MAIL FROM:<${sender}>`, ...usable].join(" ");
}

export function rcptCommand(
  { address, notify, originalRecipient }: DeliveryRecipient,
  offered: Extensions,
): string {
  let command = `RCPT TO:<${address}>`;
  if (!offered.has("DSN")) return command;
  if (notify) command += ` NOTIFY=${notify.join(",").toUpperCase() || "NEVER"}`; // RFC 3461 §5.2.1
  if (originalRecipient) command += ` ORCPT=${encodeXtext(originalRecipient)}`;
  return command;
}

function hasLongLine(text: string): boolean {
  for (let start = 0; start + LONGEST_LINE + 2 < text.length;) {
    const end = text.lastIndexOf("\n", start + LONGEST_LINE + 1);
    if (end < start) return true;
    start = end + 1;
  }
  return false;
}

function broken(line: string): string {
  let folded = line.slice(0, LONGEST_LINE);
  for (let at = LONGEST_LINE; at < line.length; at += LONGEST_LINE - 1) {
    folded += `\r\n ${line.slice(at, at + LONGEST_LINE - 1)}`;
  }
  return folded;
}

function encode({ text, continued }: Piece): string {
  // RFC 5321 §2.3.8: no bare CR. Made into a line end, it could forge the end of the header or of the text.
  let wire = text.replace(/\r(?!\n)/g, " ");
  // The middle of an endless line: break it where the last piece stopped.
  if (continued && !wire.startsWith("\r\n")) wire = ` ${wire}`;
  if (continued || hasLongLine(wire) || !wire.endsWith("\n")) {
    wire = wire.split("\r\n").map(broken).join("\r\n");
  }
  if (continued && wire.startsWith(" ")) wire = `\r\n${wire}`;
  // RFC 5321 §4.5.2: the sender doubles a leading dot.
  return prefixLines({ text: wire, continued }, /\n\./g, ".");
}

/** All that follows 354, but for the final dot. */
export function wireText(text: Text): AsyncIterable<Buffer> {
  return mapPieces(text.read(), encode);
}
