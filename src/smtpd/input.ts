/**
 * Cuts what a client sends into command lines and message text. It stands in for smtp-server's own
 * parser, whose dot-unstuffing is inexact. Nothing is read from the socket until it is asked for.
 */

import { SMTPStream } from "smtp-server/lib/smtp-stream.js";
import type { Limits } from "../config/model.ts";
import { toBytes, withCrlf } from "../message/lines.ts";

/** The client will not be sending the rest of what it had begun. */
export class TextBrokenOff extends Error {}

/** For good. */
export class ClientGone extends TextBrokenOff {}

export class TooSlow extends ClientGone {}

const LONGEST_COMMAND = 16_384;
const LONGEST_HELD_LINE = 65_536;
const END_OF_TEXT = "\r\n.\r\n";

/** Whole lines can be passed on; so can a line too long to hold, all but a byte that may begin a CRLF. */
function usableLength(text: string): number {
  const lastEnd = text.lastIndexOf("\r\n");
  const wholeLines = lastEnd < 0 ? 0 : lastEnd + 2;
  return text.length - wholeLines > LONGEST_HELD_LINE ? text.length - 1 : wholeLines;
}

export class SmtpInput extends SMTPStream {
  /** Bytes, one character each. */
  #unread = "";
  #ended = false;
  #askForMore: (() => void) | undefined;
  #wake: (() => void) | undefined;
  #inText: "no" | "at-line-start" | "in-line" = "no";

  /** Milliseconds of the client's allowance that it has used on this command or text. */
  #debt = 0;
  pace: Pick<Limits, "idle" | "dataRate"> = { idle: Infinity, dataRate: 1 };
  /** Told how many milliseconds each arrival is worth, at the least pace. */
  onEarned: ((time: number) => void) | undefined;

  constructor() {
    super();
    this.on("unpipe", () => this.#end());
  }

  /** We are waiting for the client, and not it for us. */
  get isWaiting(): boolean {
    return this.#wake !== undefined;
  }

  override _write(chunk: Buffer, _encoding: string, next: () => void): void {
    this.#unread += chunk.toString("latin1");
    this.#askForMore = next;
    this.#wake?.();
  }

  override _final(done: () => void): void {
    this.#end();
    done();
  }

  /** The next line without its end; undefined when there will be no more. Throws RangeError if endless. */
  readCommand(): Promise<Buffer | undefined> {
    this.#debt = 0;
    return this.#readLine();
  }

  /** A line in the midst of a text or a login, which earns the client no fresh allowance. Undefined if endless, too. */
  readInterjection(): Promise<Buffer | undefined> {
    return this.#readLine().catch((error: unknown) => {
      if (error instanceof RangeError) return undefined;
      throw error;
    });
  }

  async #readLine(): Promise<Buffer | undefined> {
    while (!this.isClosed) {
      const end = this.#unread.indexOf("\n");
      if ((end < 0 ? this.#unread.length : end) > LONGEST_COMMAND) {
        throw new RangeError("the command is too long");
      }
      if (end >= 0) {
        const line = this.#unread.slice(0, this.#unread[end - 1] === "\r" ? end - 1 : end);
        this.#unread = this.#unread.slice(end + 1);
        return toBytes(line);
      }
      if (!(await this.#readMore())) break;
    }
    return undefined;
  }

  /** The text that follows DATA. It throws ClientGone if the final dot never comes. */
  beginText(): AsyncIterable<Buffer> {
    this.#inText = "at-line-start";
    const next = async (): Promise<IteratorResult<Buffer>> => {
      const value = await this.#readText();
      return value ? { value } : { value, done: true };
    };
    return { [Symbol.asyncIterator]: () => ({ next }) };
  }

  /** Up to `most` bytes, as they come. Throws ClientGone if none does. */
  async readBytes(most: number): Promise<Buffer> {
    while (this.#unread === "") if (!(await this.#readMore())) throw new ClientGone();
    const bytes = toBytes(this.#unread.slice(0, most));
    this.#unread = this.#unread.slice(most);
    return bytes;
  }

  /** So that readCommand gives it again. */
  putBack(line: string): void {
    this.#unread = `${line}\r\n${this.#unread}`;
  }

  /** Skips whatever of the text was not wanted, so that none of it is taken for commands. */
  async finishText(): Promise<void> {
    while (await this.#readText());
  }

  async #readText(): Promise<Buffer | undefined> {
    while (this.#inText !== "no") {
      const lead = this.#inText === "at-line-start" ? "\r\n" : "";
      const seen = lead + this.#unread;
      // RFC 5321 §4.1.1.4: only CRLF.CRLF ends the text. Taking a bare LF for it lets mail be smuggled.
      const end = seen.indexOf(END_OF_TEXT);
      const cut = end >= 0 ? end + 2 : usableLength(seen);
      if (end < 0 && cut <= lead.length) {
        if (await this.#readMore()) continue;
        throw new ClientGone();
      }
      const text = seen.slice(0, cut);
      this.#unread = seen.slice(end >= 0 ? end + END_OF_TEXT.length : cut);
      this.#inText = end >= 0 ? "no" : text.endsWith("\r\n") ? "at-line-start" : "in-line";
      // RFC 5321 §4.5.2: the receiver strips one leading dot.
      return toBytes(withCrlf(text.replaceAll("\r\n.", "\r\n").slice(lead.length)));
    }
    return undefined;
  }

  async #readMore(): Promise<boolean> {
    if (this.#ended || this.isClosed) return false;
    if (this.#debt > this.pace.idle) throw new TooSlow();
    const [since, had] = [performance.now(), this.#unread.length];
    await new Promise<void>((resolve) => {
      const ask = this.#askForMore;
      this.#askForMore = undefined;
      this.#wake = resolve;
      ask?.();
    });
    this.#wake = undefined;
    const earned = ((this.#unread.length - had) * 1000) / this.pace.dataRate;
    this.onEarned?.(earned);
    this.#debt = Math.max(this.#debt + performance.now() - since - earned, 0);
    return true;
  }

  #end(): void {
    this.#ended = true;
    this.#wake?.();
  }
}
