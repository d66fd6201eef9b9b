/**
 * A mailbox as v6mail reads it. No lock is held while its reader thinks, and no mail is ever moved
 * within it: a file is emptied in one step, and only once all that it holds has been seen.
 */

import { createHash } from "node:crypto";
import { createReadStream } from "node:fs";
import { readdir, rm, stat } from "node:fs/promises";
import { join } from "node:path";
import type { FileFormat } from "../../../channels/local/formats.ts";
import { openLocked } from "../../../channels/local/locks.ts";
import type { Mailbox } from "../../../channels/local/mailbox.ts";
import { fromLine } from "../../message/dates.ts";
import { concatenate, mapPieces, pieces, prefixLines } from "../../message/lines.ts";
import type { OpenFile } from "../../system/descriptor.ts";
import type { Chunks } from "../../system/durable.ts";
import { CommandError, Exit, ignoring } from "../../system/errors.ts";

export const DELIMITER = "\x01\x01\x01\x01\n";

/** Reads one message, as a file of the inbox's format holds it, less the delimiters. */
export type Stored = () => Chunks;

export interface Inbox {
  format: FileFormat;
  /**
   * Gives the messages that no earlier call has given. If there are none, it calls `save`, and then
   * removes all the others.
   */
  next(save: () => Promise<void>): Promise<Stored[]>;
}

/** Undefined for any other kind of file, and for an empty one. */
export async function formatIn(file: OpenFile): Promise<FileFormat | undefined> {
  const start = (await file.read(Buffer.alloc(5), 0, 5, 0)).buffer.toString("latin1");
  return start === DELIMITER ? "mmdf" : start === "From " ? "mbox" : undefined;
}

export async function withMailFile<T>(mailbox: Mailbox, work: (file: OpenFile) => Promise<T>): Promise<T> {
  const locked = await openLocked({ ...mailbox, signal: new AbortController().signal });
  try {
    return await work(locked.file);
  } finally {
    await locked.release();
  }
}

const range = (path: string, start: number, stop: number): Chunks =>
  start < stop ? createReadStream(path, { start, end: stop - 1 }) : [];

async function digest(chunks: Chunks): Promise<string> {
  const hash = createHash("sha256");
  for await (const chunk of chunks) hash.update(chunk);
  return hash.digest("hex");
}

/** The messages between two offsets. */
async function entriesIn(path: string, format: FileFormat, from: number, to: number): Promise<Stored[]> {
  const entries: Stored[] = [];
  let [start, at, hasText, followsBlank] = [from, from, false, true];
  function cut(next: number): void {
    const [first, last] = [start, at];
    if (hasText) entries.push(() => range(path, first, last));
    [start, hasText] = [next, false];
  }
  for await (const { text, continued } of pieces(range(path, from, to))) {
    for (const [index, line] of text.split(/(?<=\n)/).entries()) {
      const isWhole = index > 0 || !continued;
      const isDelimiter = format === "mmdf" && isWhole && line === DELIMITER;
      if (isDelimiter) cut(at + line.length);
      else if (format === "mbox" && followsBlank && line.startsWith("From ")) cut(at);
      followsBlank = isWhole && /^\r?\n$/.test(line);
      hasText ||= !isDelimiter && !followsBlank;
      at = Math.min(at + line.length, to);
    }
  }
  cut(at);
  return entries;
}

function fileInbox(mailbox: Mailbox, format: FileFormat): Inbox {
  const { path } = mailbox;
  let seen: { size: number; digest: string } | undefined;
  async function next(file: OpenFile, save: () => Promise<void>): Promise<Stored[]> {
    const { size } = await file.stat();
    if (seen && seen.digest !== (await digest(range(path, 0, seen.size)))) {
      throw new CommandError(
        Exit.tempFail,
        `another program has changed ${path}; nothing is saved or discarded`,
      );
    }
    if (size > 0 && (await formatIn(file)) !== format) {
      throw new CommandError(
        Exit.dataError,
        `${path} does not begin as a mailbox of the format ${format} does`,
      );
    }
    const entries = await entriesIn(path, format, seen?.size ?? 0, size);
    if (entries.length > 0) seen = { size, digest: await digest(range(path, 0, size)) };
    else if (seen) {
      await save();
      await file.truncate(0);
      await file.sync();
    }
    return entries;
  }
  return { format, next: (save) => withMailFile(mailbox, (file) => next(file, save)) };
}

async function* asMboxEntry(path: string): AsyncGenerator<Buffer> {
  const { mtimeMs } = await stat(path);
  const text = mapPieces(createReadStream(path), (piece) => prefixLines(piece, /\n>*From /g, ">"));
  yield* concatenate(`${fromLine("", mtimeMs)}\n`, text, "\n");
}

function maildirInbox(maildir: string): Inbox {
  let seen: string[] | undefined;
  async function filesIn(part: string): Promise<string[]> {
    const names = (await readdir(join(maildir, part)).catch(ignoring("ENOENT"))) ?? [];
    return names
      .filter((name) => !name.startsWith("."))
      .sort()
      .map((name) => join(maildir, part, name));
  }
  async function next(save: () => Promise<void>): Promise<Stored[]> {
    if (!seen) {
      seen = [...(await filesIn("cur")), ...(await filesIn("new"))];
      return seen.map((path) => () => asMboxEntry(path));
    }
    await save();
    for (const path of seen) await rm(path, { force: true });
    return [];
  }
  return { format: "mbox", next };
}

export const openInbox = (mailbox: Mailbox): Inbox =>
  mailbox.format === "maildir" ? maildirInbox(mailbox.path) : fileInbox(mailbox, mailbox.format);
