/**
 * Line-by-line changes to a stream of bytes, in bounded memory.
 * Bytes are held in Latin-1 strings, one character each, so that patterns work and none is altered.
 */

import type { Chunks } from "../system/durable.ts";

export interface Piece {
  /** Whole lines, unless one is too long to hold. A CRLF is never split. */
  text: string;
  /** The text begins in the middle of a line. */
  continued: boolean;
}

const LONGEST_HELD_LINE = 65_536;

export const toBytes = (text: string): Buffer => Buffer.from(text, "latin1");

/** Real text, as the byte string that its UTF-8 form is. */
export const utf8Bytes = (text: string): string => Buffer.from(text).toString("latin1");

/** For reading a stream in more than one loop. */
export const iteratorOf = (chunks: Chunks): AsyncIterator<Buffer> | Iterator<Buffer> =>
  Symbol.asyncIterator in chunks ? chunks[Symbol.asyncIterator]() : chunks[Symbol.iterator]();

export async function* pieces(chunks: Chunks): AsyncGenerator<Piece> {
  let held = "";
  let continued = false;
  for await (const chunk of chunks) {
    held += chunk.toString("latin1");
    let end = held.lastIndexOf("\n") + 1;
    if (end === 0 && held.length > LONGEST_HELD_LINE) end = held.length - 1;
    if (end === 0) continue;
    const text = held.slice(0, end);
    held = held.slice(end);
    yield { text, continued };
    continued = !text.endsWith("\n");
  }
  if (held !== "") yield { text: `${held}\n`, continued }; // ends an unfinished last line
}

export async function* mapPieces(chunks: Chunks, change: (piece: Piece) => string): AsyncGenerator<Buffer> {
  for await (const piece of pieces(chunks)) yield toBytes(change(piece));
}

/** Puts `prefix` before each line that `start` matches. `start` is a global pattern beginning with `\n`. */
export function prefixLines({ text, continued }: Piece, start: RegExp, prefix: string): string {
  const lead = continued ? "" : "\n";
  return (lead + text).replace(start, (found) => `\n${prefix}${found.slice(1)}`).slice(lead.length);
}

export const withLf = (text: string): string => text.replaceAll("\r\n", "\n");

export const lfLines = (chunks: Chunks): AsyncGenerator<Buffer> =>
  mapPieces(chunks, ({ text }) => withLf(text));

export const withCrlf = (text: string): string => text.replace(/(?<!\r)\n/g, "\r\n");

export async function* concatenate(...parts: (string | Chunks)[]): AsyncGenerator<Buffer> {
  for (const part of parts) {
    if (typeof part !== "string") yield* part;
    else if (part !== "") yield toBytes(part);
  }
}

/** Joins small chunks, so that a small message is one write. */
export async function* coalesced(chunks: Chunks): AsyncGenerator<Buffer> {
  let held: Buffer[] = [];
  let size = 0;
  for await (const chunk of chunks) {
    held.push(chunk);
    if ((size += chunk.length) < LONGEST_HELD_LINE) continue;
    yield Buffer.concat(held);
    [held, size] = [[], 0];
  }
  if (size > 0) yield Buffer.concat(held);
}
