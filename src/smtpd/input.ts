/**
 * Line framing: splits the bytes that a client sends into command lines and message content.
 * The socket is piped into an SmtpInput, which takes the next chunk only when a caller needs more.
 *
 * Any read throws ClientTooSlowError if the client falls too far behind the minimum data rate.
 */

import { Writable } from "node:stream";
import type { LimitsConfig } from "../config/model/config.ts";
import { EMPTY_BUFFER, latin1ToBuffer, toCrlf } from "../mail/message/lines.ts";
import { paceBulkTransfer } from "../base/async/bulk-pacing.ts";
import { runningTime } from "../base/async/timeout.ts";

/** The client will not send the rest of the message that it began. */
export class ContentAbortedError extends Error {}

/** The client will send nothing more on this connection. */
export class ClientDisconnectedError extends ContentAbortedError {}

/** The client is sending below the minimum data rate, and must be disconnected. */
export class ClientTooSlowError extends ClientDisconnectedError {}

const MAX_COMMAND_BYTES = 16_384;
/** A message takes turns with other bulk transfers each time that this much of it has arrived. */
const PACING_BYTES = 65_536;
const CRLF = "\r\n";

/** How the lines of a message end, for the purpose of finding a leading dot and the final one. */
const CONTENT_SYNTAX = {
  // RFC 5321 §4.1.1.4: only CRLF.CRLF ends the content. Accepting a bare LF there would allow SMTP smuggling.
  crlf: { lineEnd: CRLF, endOfData: /\r\n\.\r\n/, unfinishedDotLine: /\r\n(\.\r?)$/ },
  any: { lineEnd: "\n", endOfData: /\n\.\r{0,2}\n/, unfinishedDotLine: /\n(\.\r{0,2})$/ },
};
const MAX_UNFINISHED_DOT_LINE_LENGTH = 4;

type ContentSyntax = (typeof CONTENT_SYNTAX)[keyof typeof CONTENT_SYNTAX];

const LF = 0x0a;
const CR = 0x0d;

/** Counts the bytes at the end whose meaning depends on the next ones: half a CRLF, or what may be the final dot. */
function countUndecidedBytes(text: string, { unfinishedDotLine }: ContentSyntax): number {
  const dotLine = unfinishedDotLine.exec(text.slice(-MAX_UNFINISHED_DOT_LINE_LENGTH))?.[1];
  if (dotLine) return dotLine.length;
  return text.endsWith("\r") ? 1 : 0;
}

export class SmtpInput extends Writable {
  /** A client may fall `idle` milliseconds behind `dataRate` (bytes a second) within one command or message. */
  rateLimits: Pick<LimitsConfig, "idle" | "dataRate"> = { idle: Infinity, dataRate: 1 };
  /** Called as bytes arrive, with the time that they would have taken at the minimum data rate. */
  onTimeCredit: ((creditMs: number) => void) | undefined;
  /** True if the last command ended in a bare LF, or had an extra CR. */
  hadIrregularLineEnd = false;

  #contentSyntax: ContentSyntax = CONTENT_SYNTAX.crlf;
  #unread: Buffer = EMPTY_BUFFER;
  /** The client has finished sending, but what it sent can still be read. */
  #hasEnded = false;
  #isClosed = false;
  #requestNextChunk: (() => void) | undefined;
  #wakeReader: (() => void) | undefined;
  #contentPosition: "outside" | "line-start" | "mid-line" = "outside";
  /** How far the client is behind the minimum data rate in the current command or message. */
  #lagMs = 0;
  #unpacedBytes = 0;
  /** True once the current message has been large enough to wait for a turn. */
  #isBulkTransfer = false;

  readonly #content: AsyncIterableIterator<Buffer> = {
    [Symbol.asyncIterator]: () => this.#content,
    next: () => this.#readContent(),
  };

  /** True while a read is waiting for the client. */
  get isWaiting(): boolean {
    return this.#wakeReader !== undefined;
  }

  /** True if the client has sent more than has been read. */
  get hasUnread(): boolean {
    return this.#unread.length > 0;
  }

  override _write(chunk: Buffer, _encoding: string, requestNextChunk: () => void): void {
    this.#unread = this.#unread.length === 0 ? chunk : Buffer.concat([this.#unread, chunk]);
    this.#requestNextChunk = requestNextChunk;
    this.#wakeReader?.();
  }

  override _final(done: () => void): void {
    this.#hasEnded = true;
    this.#wakeReader?.();
    done();
  }

  /** Stops reading. Commands that have arrived but have not been read are never returned. */
  close(): void {
    this.#isClosed = true;
    this.#wakeReader?.();
  }

  /**
   * Reads the next line without its line end, as one character for each byte.
   * Resolves to undefined at the end of the input, and rejects with RangeError if the line is too long.
   */
  readCommand(): Promise<string | undefined> {
    this.#lagMs = 0;
    this.#unpacedBytes = 0;
    this.#isBulkTransfer = false;
    return this.#readLine();
  }

  /**
   * Reads a line that continues a command (a SASL response, or the next BDAT), so the client's lag carries over.
   * Resolves to undefined at the end of the input, or if the line is too long.
   */
  readContinuationLine(): Promise<string | undefined> {
    return this.#readLine().catch((error: unknown) => {
      if (error instanceof RangeError) return undefined;
      throw error;
    });
  }

  /** Makes `line` the next one that readCommand returns. */
  putBack(line: string): void {
    this.#unread = Buffer.concat([latin1ToBuffer(line + CRLF), this.#unread]);
  }

  /** Reads at least one byte and at most `maxBytes`. Rejects with ClientDisconnectedError at the end of the input. */
  async readBytes(maxBytes: number): Promise<Buffer> {
    while (this.#unread.length === 0) {
      if (!(await this.#readMore())) throw new ClientDisconnectedError();
    }
    const bytes = this.#unread.subarray(0, maxBytes);
    this.#skip(maxBytes);
    return bytes;
  }

  /** Returns the content that follows DATA. Reading it throws ClientDisconnectedError if the final dot never comes. */
  beginContent(lineEnds: keyof typeof CONTENT_SYNTAX = "crlf"): AsyncIterable<Buffer> {
    this.#contentSyntax = CONTENT_SYNTAX[lineEnds];
    this.#contentPosition = "line-start";
    return this.#content;
  }

  /** Discards the content that the caller did not read, so that none of it is taken for commands. */
  async skipRemainingContent(): Promise<void> {
    while (this.#contentPosition !== "outside") await this.#readContent();
  }

  async #readLine(): Promise<string | undefined> {
    while (!this.#isClosed) {
      const lineFeed = this.#unread.length === 0 ? -1 : this.#unread.indexOf(LF);
      const lengthSoFar = lineFeed < 0 ? this.#unread.length : lineFeed;
      if (lengthSoFar > MAX_COMMAND_BYTES) throw new RangeError("the command is too long");
      if (lineFeed >= 0) {
        const end = this.#unread[lineFeed - 1] === CR ? lineFeed - 1 : lineFeed;
        const line = this.#unread.toString("latin1", 0, end);
        this.hadIrregularLineEnd = end === lineFeed || line.endsWith("\r");
        this.#skip(lineFeed + 1);
        return line;
      }
      if (!(await this.#readMore())) break;
    }
    return undefined;
  }

  async #readContent(): Promise<IteratorResult<Buffer>> {
    while (this.#contentPosition !== "outside") {
      const value = this.#unread.length === 0 ? undefined : this.#takeContent();
      if (value) return { value, done: false };
      if (!(await this.#readMore())) throw new ClientDisconnectedError();
    }
    return { value: undefined, done: true };
  }

  /** Takes the content that has arrived, with CRLF line ends and stuffed dots removed. Undefined means none yet. */
  #takeContent(): Buffer | undefined {
    const bytes = this.#unread;
    const syntax = this.#contentSyntax;
    const { lineEnd } = syntax;
    const leadingDot = `${lineEnd}.`;
    // The previous line end is put in front, so that a dot on the first line is found like any other.
    const prefix = this.#contentPosition === "line-start" ? lineEnd : "";
    const arrived = prefix + bytes.toString("latin1");
    // Base64 has no dot at all, and a search for one character is far faster than one that stops at each line end.
    const firstDot = arrived.includes(".") ? arrived.indexOf(leadingDot) : -1;
    const ending = firstDot < 0 ? null : syntax.endOfData.exec(arrived.slice(firstDot));
    const endOfData = ending ? firstDot + ending.index : -1;
    const textEnd = ending
      ? endOfData + lineEnd.length
      : arrived.length - countUndecidedBytes(arrived, syntax);
    const text = arrived.slice(0, textEnd);
    const byteCount = text.length - prefix.length;

    if (ending) {
      this.#skip(byteCount + ending[0].length - lineEnd.length);
      this.#contentPosition = "outside";
    } else {
      if (byteCount === 0) return undefined;
      this.#skip(byteCount);
      this.#contentPosition = text.endsWith(lineEnd) ? "line-start" : "mid-line";
    }

    // RFC 5321 §4.5.2: the receiver strips one leading dot.
    const hasStuffedDots = firstDot !== endOfData;
    const unstuffed = hasStuffedDots ? text.replaceAll(leadingDot, lineEnd) : text;
    const content = toCrlf(unstuffed.slice(prefix.length));
    const isUnchanged = !hasStuffedDots && content.length === byteCount;
    return isUnchanged ? bytes.subarray(0, byteCount) : latin1ToBuffer(content);
  }

  #skip(count: number): void {
    this.#unread = count >= this.#unread.length ? EMPTY_BUFFER : this.#unread.subarray(count);
  }

  /** Waits for another chunk or for the end of the input. Resolves to false if the input had already ended. */
  async #readMore(): Promise<boolean> {
    // A bulk transfer waits before it takes a chunk, which would otherwise stay in memory throughout the wait.
    if (this.#unpacedBytes >= PACING_BYTES) await this.#waitForTurn();
    if (this.#hasEnded || this.#isClosed) return false;
    if (this.#lagMs > this.rateLimits.idle) throw new ClientTooSlowError();
    const startedAt = runningTime();
    const bytesBefore = this.#unread.length;
    await new Promise<void>((resolve) => {
      // The request may call _write at once, so the fields are set first.
      const requestNextChunk = this.#requestNextChunk;
      this.#requestNextChunk = undefined;
      this.#wakeReader = resolve;
      requestNextChunk?.();
    });
    this.#wakeReader = undefined;
    const creditMs = ((this.#unread.length - bytesBefore) * 1000) / this.rateLimits.dataRate;
    this.onTimeCredit?.(creditMs);
    const waitedMs = runningTime() - startedAt;
    this.#lagMs = Math.max(this.#lagMs + waitedMs - creditMs, 0);
    this.#unpacedBytes += this.#unread.length - bytesBefore;
    // The first wait cannot be foreseen. Without it, a crowd's first chunks would delay the accepting of connections.
    if (!this.#isBulkTransfer && this.#unpacedBytes >= PACING_BYTES) await this.#waitForTurn();
    return true;
  }

  /** The client must not be timed during this wait, which is not its fault. */
  async #waitForTurn(): Promise<void> {
    this.#isBulkTransfer = true;
    await paceBulkTransfer(this.#unpacedBytes);
    this.#unpacedBytes = 0;
  }
}
