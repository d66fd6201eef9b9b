/**
 * Opens a mailbox file with both of the locks that mail readers use: fcntl, then BOX.lock.
 * Readers take the two in either order, so we never wait while holding one.
 */

import { constants, lstatSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { type FileHandle, open } from "node:fs/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { MailError } from "../../src/message/status.ts";
import { errorCode } from "../../src/system/errors.ts";
import { tryLock } from "../../src/system/posix.ts";

export interface LockedFile {
  file: FileHandle;
  release(): Promise<void>;
}

const PATIENCE = 20_000;
const STALE_AFTER = 5 * 60_000;
const OUR_MARK = " mmdf\n";

const { O_RDWR, O_APPEND, O_CREAT, O_NOFOLLOW, O_NONBLOCK, O_NOATIME } = constants;

async function openMailbox(path: string, mode: number): Promise<FileHandle> {
  const flags = O_RDWR | O_APPEND | O_CREAT | O_NOFOLLOW | O_NONBLOCK;
  try {
    // Readers take a modification time later than the access time to mean new mail.
    return await open(path, flags | O_NOATIME, mode);
  } catch (error) {
    if (errorCode(error) === "ELOOP") throw new MailError("4.2.0", `${path} is a symbolic link`);
    if (errorCode(error) === "EPERM") return open(path, flags, mode); // O_NOATIME is for the owner only
    throw error;
  }
}

function isStale(lock: string): boolean {
  const status = lstatSync(lock, { throwIfNoEntry: false });
  if (!status || Date.now() - status.mtimeMs > STALE_AFTER) return status !== undefined;
  try {
    // We hold the fcntl lock, which any living mmdf would have taken before this one.
    return status.isFile() && status.size < 64 && readFileSync(lock, "latin1").endsWith(OUR_MARK);
  } catch {
    return false;
  }
}

/** Undefined if somebody has it; else how to give it back. */
function takeDotLock(lock: string): (() => void) | undefined {
  const remove = (): void => rmSync(lock, { force: true });
  try {
    if (isStale(lock)) remove();
    writeFileSync(lock, `${process.pid}${OUR_MARK}`, { flag: "wx", mode: 0o644 });
    return remove;
  } catch (error) {
    const code = errorCode(error);
    if (code === "EEXIST") return undefined;
    // Where we may not create files, we can still respect the lock of a reader that may.
    if (code === "EACCES") return lstatSync(lock, { throwIfNoEntry: false }) ? undefined : () => {};
    if (code === "ENOSPC" || code === "EDQUOT") remove();
    throw error;
  }
}

async function tryOpenLocked(path: string, mode: number): Promise<LockedFile | undefined> {
  const file = await openMailbox(path, mode);
  let releaseDotLock: (() => void) | undefined;
  const release = async (): Promise<void> => {
    try {
      releaseDotLock?.();
    } finally {
      await file.close();
    }
  };
  try {
    const opened = await file.stat();
    if (!opened.isFile()) throw new MailError("4.2.0", `${path} is not a plain file`);
    if (opened.nlink > 1) throw new MailError("4.2.0", `${path} has more than one name`);
    releaseDotLock = tryLock(file.fd) ? takeDotLock(`${path}.lock`) : undefined;
    // A reader may have renamed a new file into place since we opened this one.
    if (releaseDotLock && lstatSync(path, { throwIfNoEntry: false })?.ino === opened.ino)
      return { file, release };
  } catch (error) {
    await release();
    throw error;
  }
  await release();
  return undefined;
}

export async function openLocked(path: string, mode: number, signal: AbortSignal): Promise<LockedFile> {
  const deadline = Date.now() + PATIENCE;
  for (let pause = 5; Date.now() < deadline; pause = Math.min(pause * 2, 500)) {
    const locked = await tryOpenLocked(path, mode);
    if (locked) return locked;
    await sleep(pause * (0.5 + Math.random()), undefined, { signal });
  }
  throw new MailError("4.2.0", `${path} is locked by another program`);
}
