/** The file NAME.lock, by which mail programs tell each other to keep off a mailbox. */

import {
  closeSync,
  constants,
  linkSync,
  lstatSync,
  openSync,
  readSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { errorCode } from "./errors.ts";

const STALE_AFTER = 5 * 60_000;
const OUR_MARK = " mmdf\n";

function bearsOurMark(lock: string): boolean {
  let fd: number | undefined;
  try {
    fd = openSync(lock, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
    const buffer = Buffer.alloc(64);
    return buffer.toString("latin1", 0, readSync(fd, buffer)).endsWith(OUR_MARK);
  } catch {
    return false;
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}

function isStale(lock: string): boolean {
  const status = lstatSync(lock, { throwIfNoEntry: false });
  // The caller holds the fcntl lock, which any living mmdf would have taken before this one.
  return (
    status !== undefined &&
    (Date.now() - status.mtimeMs > STALE_AFTER || (status.isFile() && bearsOurMark(lock)))
  );
}

/** Undefined if somebody has it; else how to give it back. Take the mailbox's fcntl lock first. */
export function takeDotLock(mailbox: string): (() => void) | undefined {
  const lock = `${mailbox}.lock`;
  const draft = `${lock}.mmdf`;
  const remove = (): void => rmSync(lock, { force: true });
  try {
    if (isStale(lock)) remove();
    // By a link, so that we cannot die between making the lock and marking it.
    rmSync(draft, { force: true });
    writeFileSync(draft, `${process.pid}${OUR_MARK}`, { flag: "wx", mode: 0o644 });
    try {
      linkSync(draft, lock);
    } finally {
      rmSync(draft, { force: true });
    }
    return remove;
  } catch (error) {
    const code = errorCode(error);
    if (code === "EEXIST") return undefined;
    // Where we may not create files, we can still respect the lock of a reader that may.
    if (code === "EACCES") return lstatSync(lock, { throwIfNoEntry: false }) ? undefined : () => {};

    throw error;
  }
}
