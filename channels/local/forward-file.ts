/** Reads a user's .forward, if nobody else could have written it. */

import { closeSync, constants, fstatSync, openSync, readFileSync, type Stats, statSync } from "node:fs";
import { join } from "node:path";
import { errorCause, errorCode } from "../../src/system/errors.ts";
import { decodeText } from "../../src/system/text-file.ts";

const LARGEST = 65_536;

function objection(file: Stats, home: Stats, uid: number): string | undefined {
  if (!file.isFile()) return "it is not a plain file";
  if (file.uid !== uid && file.uid !== 0) return "it belongs to somebody else";
  if (file.mode & 0o022) return "others can write it";
  if (home.mode & 0o002) return "others can write the directory that it is in";
  return file.size > LARGEST ? `it is larger than ${LARGEST} bytes` : undefined;
}

/** Undefined if there is none, or if it must be ignored, in which case `note` is told why. */
export function readForwardFile(
  home: string,
  name: string,
  uid: number,
  note: (text: string) => void,
): string | undefined {
  const path = join(home, name);
  let fd: number | undefined;
  try {
    fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK | constants.O_NOCTTY);
    const why = objection(fstatSync(fd), statSync(home), uid);
    if (why === undefined) return decodeText(readFileSync(fd));
    note(`ignoring ${path}: ${why}`);
  } catch (error) {
    const code = errorCode(error) ?? "";
    // Anything else may pass, as when a file server is down, and then the mail should wait.
    if (["EACCES", "ELOOP", "ENXIO"].includes(code)) note(`ignoring ${path}: ${errorCause(error)}`);
    else if (!["ENOENT", "ENOTDIR", "ENAMETOOLONG"].includes(code)) throw error;
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
  return undefined;
}
