/**
 * Opens a mailbox file with both of the locks that mail readers use: fcntl, then BOX.lock.
 * Readers take the two in either order, so we never wait while holding one.
 */

import { constants, lstatSync } from "node:fs";
import { open } from "node:fs/promises";
import { setTimeout as sleep } from "node:timers/promises";
import type { Spool } from "../../src/deliver/channel.ts";
import { MailError } from "../../src/message/status.ts";
import type { OpenFile } from "../../src/system/descriptor.ts";
import { takeDotLock } from "../../src/system/dot-lock.ts";
import { errorCode } from "../../src/system/errors.ts";
import { tryLock } from "../../src/system/posix.ts";

export interface MailFile {
  path: string;
  mode: number;
  /** Who must own it, if that matters. */
  owner?: number | undefined;
  /** Creates it and takes its dot lock, where we may not. */
  spool?: Spool | undefined;
  signal: AbortSignal;
}

export interface LockedFile {
  file: OpenFile;
  release(): Promise<void>;
}

const PATIENCE = 20_000;

const { O_RDWR, O_APPEND, O_CREAT, O_NOFOLLOW, O_NONBLOCK, O_NOATIME, O_NOCTTY } = constants;

async function openMailbox({ path, mode, spool }: MailFile): Promise<OpenFile> {
  if (spool?.file) return spool.file;
  // Some readers remove a mailbox that they have emptied.
  if (spool && !lstatSync(path, { throwIfNoEntry: false })) await spool.create();
  const flags = O_RDWR | O_APPEND | O_CREAT | O_NOFOLLOW | O_NONBLOCK | O_NOCTTY;
  try {
    // Readers take a modification time later than the access time to mean new mail.
    return await open(path, flags | O_NOATIME, mode);
  } catch (error) {
    if (errorCode(error) === "ELOOP") throw new MailError("4.2.0", `${path} is a symbolic link`);
    if (errorCode(error) === "EPERM") return open(path, flags, mode); // O_NOATIME is for the owner only
    throw error;
  }
}

async function tryOpenLocked(mailFile: MailFile): Promise<LockedFile | undefined> {
  const { path, owner, spool } = mailFile;
  const file = await openMailbox(mailFile);
  let releaseDotLock: (() => unknown) | undefined;
  const release = async (): Promise<void> => {
    try {
      await releaseDotLock?.();
    } finally {
      await file.close();
    }
  };
  try {
    const opened = await file.stat();
    if (!opened.isFile()) throw new MailError("4.2.0", `${path} is not a plain file`);
    if (opened.nlink > 1) throw new MailError("4.2.0", `${path} has more than one name`);
    if (owner !== undefined && opened.uid !== owner) {
      throw new MailError("4.2.0", `${path} belongs to somebody else`);
    }
    if (tryLock(file.fd)) releaseDotLock = spool ? await spool.lock() : takeDotLock(path);
    // A reader may have renamed a new file into place since we opened this one. For root's, the keeper has looked.
    const isCurrent = (): boolean =>
      spool?.file !== undefined || lstatSync(path, { throwIfNoEntry: false })?.ino === opened.ino;
    if (releaseDotLock && isCurrent()) return { file, release };
  } catch (error) {
    await release();
    throw error;
  }
  await release();
  return undefined;
}

export async function openLocked(mailFile: MailFile): Promise<LockedFile> {
  const deadline = Date.now() + PATIENCE;
  // Often, since a busy reader leaves only short gaps.
  for (let pause = 5; Date.now() < deadline; pause = Math.min(pause * 2, 50)) {
    const locked = await tryOpenLocked(mailFile);
    if (locked) return locked;
    await sleep(pause * (0.5 + Math.random()), undefined, { signal: mailFile.signal });
  }
  throw new MailError("4.2.0", `${mailFile.path} is locked by another program`);
}
