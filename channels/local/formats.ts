/** A message as each kind of mailbox holds it. */

import { fromLine } from "../../src/message/dates.ts";
import { concatenate, lfLines, mapPieces, prefixLines, utf8Bytes, withLf } from "../../src/message/lines.ts";
import { bodyOf, fieldsOf, type Text } from "../../src/message/text.ts";

export type FileFormat = "mbox" | "mmdf";

export interface Letter {
  sender: string;
  deliveredTo: string;
  text: Text;
}

const DELIMITER = "\x01\x01\x01\x01\n";

/** A wrong Content-Length makes mutt hide the next message. */
const DROPPED_FIELDS = ["return-path", "content-length"];

/** With the fields of final delivery on top (RFC 5321 §4.4, RFC 9228). Lines still end in CRLF. */
async function* stamped({ sender, deliveredTo, text }: Letter): AsyncGenerator<Buffer> {
  const fields = await fieldsOf(text);
  const kept = fields.filter(({ name }) => !DROPPED_FIELDS.includes(name)).map(({ raw }) => raw);
  const stamp = utf8Bytes(`Return-Path: <${sender}>\r\nDelivered-To: ${deliveredTo}\r\n`);
  yield* concatenate(`${stamp}${kept.join("")}\r\n`, bodyOf(text));
}

export function plainEntry(letter: Letter): AsyncIterable<Buffer> {
  return lfLines(stamped(letter));
}

export function fileEntry(format: FileFormat, letter: Letter, time: number): AsyncIterable<Buffer> {
  const from = utf8Bytes(`${fromLine(letter.sender, time)}\n`);
  const escaped = (line: RegExp, prefix: string): AsyncIterable<Buffer> =>
    mapPieces(stamped(letter), (piece) => prefixLines({ ...piece, text: withLf(piece.text) }, line, prefix));
  return format === "mbox"
    ? concatenate(from, escaped(/\n>*From /g, ">"), "\n")
    : concatenate(DELIMITER + from, escaped(/\n\x01{4}(?=\r?\n)/g, " "), DELIMITER);
}

/** What must be added to a file that ends in `tail`, so that a new entry does not run into the last. */
export function separatorAfter(format: FileFormat, tail: string): string {
  const ending = format === "mbox" ? "\n\n" : `\n${DELIMITER}`;
  if (tail === "" || tail.endsWith(ending)) return "";
  if (format === "mmdf" && tail.endsWith(ending.slice(0, -1))) return "\n";
  return tail.endsWith("\n") ? ending.slice(1) : ending;
}
