/**
 * Appends to an mbox or MMDF file, in place and under its locks.
 *
 * If a write fails, the file is cut back. If we die instead, the next attempt finds in its checkpoint
 * where the entry began: a torn one is cut off, and a whole one is not written twice.
 */

import { dirname } from "node:path";
import type { Quota } from "../../src/config/tailor/local.ts";
import { coalesced, concatenate } from "../../src/message/lines.ts";
import type { OpenFile } from "../../src/system/descriptor.ts";
import { type Chunks, makeDirectory, syncDirectory, writeAll } from "../../src/system/durable.ts";
import { type Delimiters, fileEntry, type FileFormat, type Letter, separatorAfter } from "./formats.ts";
import { type MailFile, openLocked } from "./locks.ts";
import { checkQuota } from "./quota.ts";

export interface Append extends MailFile {
  format: FileFormat;
  delimiters?: Delimiters | undefined;
  quota?: Quota | undefined;
  letter: Letter;
  checkpoint: string | undefined;
  saveCheckpoint(checkpoint: string): Promise<void>;
}

/** More than any delimiter. */
const TAIL = 100;

const entryOf = ({ format, letter, delimiters }: Append, time: number): Chunks =>
  fileEntry(format, letter, time, delimiters);

async function readAt(file: OpenFile, position: number, length: number): Promise<Buffer> {
  const { buffer, bytesRead } = await file.read(Buffer.alloc(length), 0, length, position);
  return buffer.subarray(0, bytesRead);
}

/** "torn" only if the file ends within the entry, so that nothing but our own bytes is ever cut. */
async function findEntry(file: OpenFile, start: number, entry: Chunks): Promise<"whole" | "torn" | "absent"> {
  let position = start;
  for await (const chunk of entry) {
    const stored = await readAt(file, position, chunk.length);
    if (!stored.equals(chunk.subarray(0, stored.length))) return "absent";
    position += stored.length;
    if (stored.length < chunk.length) return position > start ? "torn" : "absent";
  }
  return "whole";
}

async function isAlreadyThere(file: OpenFile, append: Append): Promise<boolean> {
  const [start, time] = append.checkpoint?.split(" ").map(Number) ?? [];
  if (start === undefined || time === undefined) return false;
  const found = await findEntry(file, start, entryOf(append, time));
  if (found === "torn") await file.truncate(start);
  return found === "whole";
}

async function appendEntry(file: OpenFile, append: Append): Promise<void> {
  const { size } = await file.stat();
  const tail = await readAt(file, Math.max(size - TAIL, 0), TAIL);
  const separator = separatorAfter(append.format, tail.toString("latin1"), append.delimiters);
  const time = Date.now();
  if (append.quota) await checkQuota(append.quota, size, concatenate(separator, entryOf(append, time)));
  await append.saveCheckpoint(`${size + separator.length} ${time}`);
  try {
    await writeAll(file, coalesced(concatenate(separator, entryOf(append, time))));
    await file.sync();
    if (size === 0 && !append.spool) await syncDirectory(dirname(append.path));
  } catch (error) {
    await file.truncate(size);
    throw error;
  }
}

export async function appendToFile(append: Append): Promise<void> {
  if (!append.spool) await makeDirectory(dirname(append.path));
  const locked = await openLocked(append);
  try {
    if (await isAlreadyThere(locked.file, append)) await locked.file.sync();
    else await appendEntry(locked.file, append);
  } finally {
    await locked.release();
  }
}
