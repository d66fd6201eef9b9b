/** Standard input, made into lines that end in CRLF. */

import { readSync } from "node:fs";
import { pieces, toBytes } from "../../message/lines.ts";
import type { Chunks } from "../../system/durable.ts";
import { CommandError, errorCause, errorCode, Exit } from "../../system/errors.ts";

/** Reads on from wherever descriptor 0 stands, be it a file, a terminal or a pipe that does not block. */
export async function* standardInput(): AsyncGenerator<Buffer> {
  for (;;) {
    const buffer = Buffer.allocUnsafe(65_536);
    let length = 0;
    try {
      length = readSync(0, buffer);
      if (length === 0) return;
    } catch (error) {
      const mustWait = errorCode(error) === "EAGAIN" || errorCode(error) === "EINTR";
      if (!mustWait) throw new CommandError(Exit.dataError, `cannot read the message: ${errorCause(error)}`);
      await new Promise((resolve) => setTimeout(resolve, 10));
    }
    if (length > 0) yield buffer.subarray(0, length);
  }
}

/** Drops mbox "From " lines from the top, into `dropped`, and, if `dotEnds`, stops at a line that is a lone dot. */
export async function* messageText(
  input: Chunks,
  dotEnds: boolean,
  dropped: string[] = [],
): AsyncGenerator<Buffer> {
  let atTop = true;
  for await (const piece of pieces(input)) {
    let text = piece.text.replace(/(?<!\r)\r*\n/g, "\r\n");
    if (atTop) {
      text = text.replace(
        /^(?:>?From (?![ \t]*:)[^\n]*\n)+/,
        (lines) => (dropped.push(...lines.split("\r\n").slice(0, -1)), ""),
      );
    }
    atTop &&= text === "";
    const lead = piece.continued ? "-" : "\n";
    const dot = dotEnds ? (lead + text).indexOf("\n.\r\n") : -1;
    yield toBytes(dot < 0 ? text : text.slice(0, dot));
    if (dot >= 0) return;
  }
}
