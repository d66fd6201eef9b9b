/** Reads the files that people write, whichever editor saved them. */

import { isUtf8 } from "node:buffer";
import { closeSync, constants, fstatSync, openSync, readFileSync, type Stats, statSync } from "node:fs";

function decode(bytes: Buffer): string {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return new TextDecoder("utf-16le").decode(bytes);
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return new TextDecoder("utf-16be").decode(bytes);
  return isUtf8(bytes) ? new TextDecoder().decode(bytes) : bytes.toString("latin1");
}

/** UTF-8, UTF-16 with a byte order mark, or else Latin-1; every line end becomes LF. */
const decodeText = (bytes: Buffer): string => decode(bytes).replace(/\r\n?/g, "\n");

export const readTextFile = (path: string): string => decodeText(readFileSync(path));

/** For a secret, in which even a carriage return counts. */
export const readVerbatim = (path: string): string => decode(readFileSync(path));

/** For a file that somebody else may have swapped for a FIFO or a device. `check` may throw, to refuse it too. */
export function readPlainFile(path: string, check?: (status: Stats) => void): string {
  if (path === "/dev/null") return "";
  const fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK | constants.O_NOCTTY);
  try {
    const status = fstatSync(fd);
    if (!status.isFile()) throw new Error("it is not a plain file");
    check?.(status);
    return decodeText(readFileSync(fd));
  } finally {
    closeSync(fd);
  }
}

/** A string that changes when the file does; "" if there is no such file. */
export function fileStamp(path: string): string {
  const status = statSync(path, { throwIfNoEntry: false });
  return status ? `${status.ino}:${status.size}:${status.ctimeMs}` : "";
}
