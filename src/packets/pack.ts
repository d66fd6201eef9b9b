/**
 * Makes one packet of the mail that a source offers.
 *
 * Mail leaves its source only once the packet and its name are synced. A crash before that leaves a
 * draft, which the next run removes; a crash after it means that the next packet repeats the mail.
 */

import { lstatSync } from "node:fs";
import { link, rename, rm } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { createFile, syncDirectory } from "../system/durable.ts";
import { CommandError, errorCause, errorCode, Exit } from "../system/errors.ts";
import { writeArchive } from "./archive.ts";
import type { Packer } from "./packet.ts";

export interface Waiting {
  /** For people: its place in a mailbox, or its queue id. */
  name: string;
  /** As it is stored, which is near enough. */
  size: number;
  /** With LF line ends. Undefined if somebody else has taken it meanwhile. */
  read(): Promise<Buffer | undefined>;
}

export interface Source<T extends Waiting> {
  /** Oldest first. */
  waiting: AsyncIterable<T> | Iterable<T>;
  remove(packed: T[]): Promise<void>;
}

export interface Order {
  path: string;
  /** Keeps this user's draft apart from another's. */
  login: string;
  packer: Packer;
  maxSize: number;
  maxMessages: number;
  isReadOnly: boolean;
}

export interface Packing {
  count: number;
  /** Those that would not fit even an empty packet. */
  tooLarge: string[];
  /** A limit was reached before the end. */
  isMoreWaiting: boolean;
}

/** A message is converted in memory. */
const LARGEST_MESSAGE = 250_000_000;

/** An earlier packet may hold the only copy of its mail. */
export function refuseToReplace(path: string): void {
  if (lstatSync(path, { throwIfNoEntry: false })) {
    throw new CommandError(
      Exit.cannotCreate,
      `${path} exists already, and may hold mail; move it away first`,
    );
  }
}

async function publish({ path, login }: Order, archive: Buffer): Promise<void> {
  const draft = join(dirname(path), `.${basename(path)}.${encodeURIComponent(login)}.draft`);
  try {
    await rm(draft, { force: true });
    await createFile(draft, [archive]);
    await link(draft, path).catch((error: unknown) => {
      refuseToReplace(path);
      // Packets travel on memory sticks, and FAT has no links.
      if (!["EPERM", "ENOTSUP", "ENOSYS"].includes(errorCode(error) ?? "")) throw error;
      return rename(draft, path);
    });
    await syncDirectory(dirname(path));
  } catch (error) {
    if (error instanceof CommandError) throw error;
    throw new CommandError(
      Exit.cannotCreate,
      `cannot write ${path}: ${errorCause(error)}; no mail is removed`,
    );
  } finally {
    await rm(draft, { force: true }).catch(() => {}); // the first error is the one to tell
  }
}

/** If nothing fits, there is no packet. */
export async function pack<T extends Waiting>(source: Source<T>, order: Order): Promise<Packing> {
  const { path, packer, maxSize, maxMessages, isReadOnly } = order;
  const packed: T[] = [];
  const tooLarge: string[] = [];
  let [room, isMoreWaiting] = [maxSize, false];
  for await (const waiting of source.waiting) {
    isMoreWaiting = packed.length >= Math.min(maxMessages, packer.mostMessages);
    if (isMoreWaiting) break;
    if (waiting.size > LARGEST_MESSAGE) {
      tooLarge.push(waiting.name);
      continue;
    }
    const message = await waiting.read();
    if (!message) continue;
    const converted = await packer.convert(message);
    if (converted.size > maxSize) {
      tooLarge.push(waiting.name);
      continue;
    }
    isMoreWaiting = converted.size > room;
    if (isMoreWaiting) break;
    await converted.add();
    room -= converted.size;
    packed.push(waiting);
  }

  if (packed.length > 0) {
    await publish(order, await writeArchive(await packer.finish()));
    try {
      if (!isReadOnly) await source.remove(packed);
    } catch (error) {
      const cause = errorCause(error);
      throw new CommandError(
        Exit.tempFail,
        `${path} is complete, but the next may repeat its mail: ${cause}`,
      );
    }
  }
  return { count: packed.length, tooLarge, isMoreWaiting };
}
