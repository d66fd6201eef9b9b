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
import type { LocalMailbox } from "./mailboxes.ts";

const DELIMITER = "\x01\x01\x01\x01\n";

export interface Layout {
  format: FileFormat;
  /** The lines around each message; "" in an mbox. */
  prefix: string;
  suffix: string;
}

const MBOX: Layout = { format: "mbox", prefix: "", suffix: "" };

/** Reads one message, as a file of the inbox's layout holds it, less the delimiters. */
export type Stored = () => Chunks;

export interface Inbox {
  layout: Layout;
  /**
   * Gives the messages that no earlier call has given. If there are none, it calls `save`, and then
   * removes all the others.
   */
  next(save: () => Promise<void>): Promise<Stored[]>;
}

export async function beginsAs(file: OpenFile, { prefix }: Layout): Promise<boolean> {
  const start = prefix || "From ";
  return (
    (await file.read(Buffer.alloc(start.length), 0, start.length, 0)).buffer.toString("latin1") === start
  );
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
async function entriesIn(
  path: string,
  { format, prefix, suffix }: Layout,
  from: number,
  to: number,
): Promise<Stored[]> {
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
      const isDelimiter = isWhole && (line === prefix || line === suffix);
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

function fileInbox(mailbox: Mailbox, layout: Layout): Inbox {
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
    if (size > 0 && !(await beginsAs(file, layout))) {
      throw new CommandError(
        Exit.dataError,
        `${path} does not begin as a mailbox of the format ${layout.format} does`,
      );
    }
    const entries = await entriesIn(path, layout, seen?.size ?? 0, size);
    if (entries.length > 0) seen = { size, digest: await digest(range(path, 0, size)) };
    else if (seen) {
      await save();
      await file.truncate(0);
      await file.sync();
    }
    return entries;
  }
  return { layout, next: (save) => withMailFile(mailbox, (file) => next(file, save)) };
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
  return { layout: MBOX, next };
}

export function openInbox(mailbox: LocalMailbox): Inbox {
  const { path, format, prefix = DELIMITER, suffix = DELIMITER } = mailbox;
  if (format === "maildir") return maildirInbox(path);
  return fileInbox(mailbox, format === "mbox" ? MBOX : { format, prefix, suffix });
}
