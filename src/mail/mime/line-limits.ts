/**
 * The two things that SMTP cannot carry: a line of over 998 bytes, and a CR that no LF follows. This file finds
 * them in a stream, and removes them by force where nothing better can be done. Chunks may be cut anywhere.
 */

import type { Chunks } from "../../base/os/durable.ts";
import { mapLineChunks } from "../message/lines.ts";

export const MAX_SMTP_LINE_BYTES = 998; // RFC 5321 §4.5.3.1.6

/** Inspects the chunks of one stream, in order. */
export class LineInspector {
  hasLongLine = false;
  #hasSeenBareCr = false;
  /** The length so far of a line that began in an earlier chunk. */
  #column = 0;
  #endsInCr = false;

  get hasBareCr(): boolean {
    return this.#hasSeenBareCr || this.#endsInCr;
  }

  get areAllValid(): boolean {
    return !this.hasLongLine && !this.hasBareCr;
  }

  inspect(chunk: Buffer): void {
    if (chunk.length === 0) return;
    // Searching a string is several times faster than searching a Buffer, when the matches are this close.
    const text = (this.#endsInCr ? "\r" : "") + chunk.toString("latin1");
    let lineStart = -this.#column;
    this.#endsInCr = text.endsWith("\r");
    const end = this.#endsInCr ? text.length - 1 : text.length;
    for (let cr = text.indexOf("\r"); cr >= 0 && cr < end; cr = text.indexOf("\r", cr + 1)) {
      if (text[cr + 1] === "\n") {
        if (cr - lineStart > MAX_SMTP_LINE_BYTES) this.hasLongLine = true;
        lineStart = cr + 2;
      } else {
        this.#hasSeenBareCr = true;
      }
    }
    this.#column = end - lineStart;
    if (this.#column > MAX_SMTP_LINE_BYTES) this.hasLongLine = true;
  }
}

export async function hasOnlyValidLines(chunks: Chunks): Promise<boolean> {
  const lines = new LineInspector();
  for await (const chunk of chunks) lines.inspect(chunk);
  return lines.areAllValid;
}

/** RFC 5321 §2.3.8 forbids a bare CR. It becomes a space, since a line end could end the header section or DATA. */
export const replaceBareCr = (text: string): string => text.replace(/\r(?!\n)/g, " ");

/** The last resort: breaks each long line at the limit, continues it after a space, and replaces each bare CR. */
export function forceValidLines(chunks: Chunks): AsyncIterable<Buffer> {
  /** The length so far of the current output line, which may have begun in an earlier chunk. */
  let column = 0;

  function breakLine(line: string, indexInChunk: number): string {
    if (indexInChunk > 0) column = 0;
    let broken = "";
    let start = 0;
    while (column + line.length - start > MAX_SMTP_LINE_BYTES) {
      const end = start + MAX_SMTP_LINE_BYTES - column;
      broken += `${line.slice(start, end)}\r\n `;
      start = end;
      column = 1; // the space that begins the continuation line
    }
    column += line.length - start;
    return broken + line.slice(start);
  }

  return mapLineChunks(chunks, ({ text }) => replaceBareCr(text).split("\r\n").map(breakLine).join("\r\n"));
}
