/**
 * Changes a stream of bytes line by line, in bounded memory.
 *
 * Text here is a "byte string": a Latin-1 string with one character for each byte. Regular expressions work on
 * it, and no byte is altered, whatever the message's character set.
 */

import type { Chunks } from "../../base/os/durable.ts";

export interface LineChunk {
  /** One or more whole lines, or part of a line that is too long to buffer. A CRLF is never split. */
  text: string;
  /** The text begins in the middle of a line. */
  continued: boolean;
}

export type ChunkIterator = AsyncIterator<Buffer> | Iterator<Buffer>;

export const LF = 0x0a;
export const CR = 0x0d;
export const EMPTY_BUFFER: Buffer = Buffer.alloc(0);
export const MIN_WRITE_BYTES = 32_768;
const MAX_BUFFERED_LINE_BYTES = 65_536;

export const latin1ToBuffer = (text: string): Buffer => Buffer.from(text, "latin1");

/** Encodes Unicode text as UTF-8, and gives the result as a byte string. */
export const toUtf8ByteString = (text: string): string => Buffer.from(text).toString("latin1");

/** Gives an iterator, with which a stream can be read in several stages. */
export const iteratorOf = (chunks: Chunks): ChunkIterator =>
  Symbol.asyncIterator in chunks ? chunks[Symbol.asyncIterator]() : chunks[Symbol.iterator]();

/** Works like Buffer.concat, but does not copy a single chunk. */
export function joinBuffers(chunks: Buffer[]): Buffer {
  const first = chunks[0];
  return first && chunks.length === 1 ? first : Buffer.concat(chunks);
}

/** Reads chunks until the stream ends or they add up to more than `maxBytes`. */
export async function readChunkBatch(
  source: ChunkIterator,
  maxBytes: number,
): Promise<{ chunks: Buffer[]; isLast: boolean }> {
  const chunks: Buffer[] = [];
  for (let size = 0; size <= maxBytes;) {
    const next = await source.next();
    if (next.done) return { chunks, isLast: true };
    chunks.push(next.value);
    size += next.value.length;
  }
  return { chunks, isLast: false };
}

/**
 * Yields the chunks that have already been read from `source`, and then the rest of it. It empties `alreadyRead`, so
 * that those chunks do not stay in memory until the end of a long stream.
 */
export async function* prependChunks(alreadyRead: Buffer[], source: ChunkIterator): AsyncGenerator<Buffer> {
  try {
    for (let chunk = alreadyRead.shift(); chunk; chunk = alreadyRead.shift()) {
      if (chunk.length > 0) yield chunk;
    }
    for (let next = await source.next(); !next.done; next = await source.next()) yield next.value;
  } finally {
    await source.return?.();
  }
}

/** Splits a stream at line endings, and yields what `transform` makes of each chunk. */
async function* transformLineChunks<T>(
  chunks: Chunks,
  transform: (chunk: LineChunk, bytes: Buffer) => T,
): AsyncGenerator<T> {
  let buffered = EMPTY_BUFFER;
  let continued = false;
  const transformBytes = (bytes: Buffer): T =>
    transform({ text: bytes.toString("latin1"), continued }, bytes);
  for await (const chunk of chunks) {
    buffered = buffered.length === 0 ? chunk : Buffer.concat([buffered, chunk]);
    let end = buffered.lastIndexOf(LF) + 1;
    // A very long line is passed on in parts. Its last byte is kept back, in case it is the CR of a CRLF.
    if (end === 0 && buffered.length > MAX_BUFFERED_LINE_BYTES) end = buffered.length - 1;
    if (end === 0) continue;
    const isWholeBuffer = end === buffered.length;
    yield transformBytes(isWholeBuffer ? buffered : buffered.subarray(0, end));
    continued = buffered[end - 1] !== LF;
    buffered = isWholeBuffer ? EMPTY_BUFFER : buffered.subarray(end);
  }
  // An unterminated last line gets a line ending.
  if (buffered.length > 0) yield transformBytes(Buffer.concat([buffered, Buffer.of(LF)]));
}

export const splitLineChunks = (chunks: Chunks): AsyncGenerator<LineChunk> =>
  transformLineChunks(chunks, (chunk) => chunk);

/** Applies `change` to each chunk of lines. Most chunks come back unchanged, and are passed on without a copy. */
export function mapLineChunks(chunks: Chunks, change: (chunk: LineChunk) => string): AsyncGenerator<Buffer> {
  return transformLineChunks(chunks, (chunk, bytes) => {
    const changed = change(chunk);
    return changed === chunk.text ? bytes : latin1ToBuffer(changed);
  });
}

/** Puts `prefix` before each line that `lineStart` matches. That must be a global pattern that begins with `\n`. */
export function prefixLines({ text, continued }: LineChunk, lineStart: RegExp, prefix: string): string {
  // A temporary newline lets the pattern match the first line too.
  const newline = continued ? "" : "\n";
  const changed = (newline + text).replace(lineStart, (match) => `\n${prefix}${match.slice(1)}`);
  const isUnchanged = changed.length === newline.length + text.length;
  return isUnchanged ? text : changed.slice(newline.length);
}

export const toLf = (text: string): string => text.replaceAll("\r\n", "\n");

export const streamWithLf = (chunks: Chunks): AsyncGenerator<Buffer> =>
  mapLineChunks(chunks, ({ text }) => toLf(text));

export function toCrlf(text: string): string {
  // Nearly all text has no bare LF, and this loop finds that out twice as fast as the regular expression.
  for (let index = text.indexOf("\n"); index >= 0; index = text.indexOf("\n", index + 1)) {
    if (text.charCodeAt(index - 1) !== CR) return text.replace(/(?<!\r)\n/g, "\r\n");
  }
  return text;
}

/** Joins streams and byte strings into one stream. */
export async function* concatStreams(...parts: (string | Chunks)[]): AsyncGenerator<Buffer> {
  for (const part of parts) {
    if (typeof part !== "string") yield* part;
    else if (part !== "") yield latin1ToBuffer(part);
  }
}

/** Joins small chunks, so that a small message needs only one write. */
export async function* coalesceChunks(chunks: Chunks, minBytes = MIN_WRITE_BYTES): AsyncGenerator<Buffer> {
  let buffered: Buffer[] = [];
  let size = 0;
  for await (const chunk of chunks) {
    buffered.push(chunk);
    size += chunk.length;
    if (size < minBytes) continue;
    yield joinBuffers(buffered);
    buffered = [];
    size = 0;
  }
  if (size > 0) yield joinBuffers(buffered);
}
