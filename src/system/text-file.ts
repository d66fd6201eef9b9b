/** Reads the files that people write, whichever editor saved them. */

import { isUtf8 } from "node:buffer";
import { readFileSync, statSync } from "node:fs";

function decode(bytes: Buffer): string {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return new TextDecoder("utf-16le").decode(bytes);
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return new TextDecoder("utf-16be").decode(bytes);
  return isUtf8(bytes) ? new TextDecoder().decode(bytes) : bytes.toString("latin1");
}

/** UTF-8, UTF-16 with a byte order mark, or else Latin-1; every line end becomes LF. */
export const decodeText = (bytes: Buffer): string => decode(bytes).replace(/\r\n?/g, "\n");

export const readTextFile = (path: string): string => decodeText(readFileSync(path));

/** A string that changes when the file does; "" if there is no such file. */
export function fileStamp(path: string): string {
  const status = statSync(path, { throwIfNoEntry: false });
  return status ? `${status.ino}:${status.size}:${status.ctimeMs}` : "";
}
