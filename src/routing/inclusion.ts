/** Reads a file that an alias includes. Such a list often belongs to an ordinary user. */

import { closeSync, constants, fstatSync, openSync, readFileSync } from "node:fs";
import type { Config } from "../config/model.ts";
import { LookupError } from "../system/dns.ts";
import { errorCause } from "../system/errors.ts";
import { openToOthers } from "../system/ownership.ts";
import { decodeText } from "../system/text-file.ts";
import { withoutComment } from "../tables/syntax.ts";
import { type Member, mmdfMembers, sendmailMembers } from "./members.ts";

const LARGEST = 16_000_000;

function readList(file: string, config: Config): string {
  const fd = openSync(file, constants.O_RDONLY | constants.O_NONBLOCK | constants.O_NOCTTY);
  try {
    const status = fstatSync(fd);
    if (!status.isFile()) throw new Error("it is not a plain file");
    if (status.size > LARGEST) throw new Error(`it is larger than ${LARGEST} bytes`);
    // Or its owner could link it to somebody's queued mail, and read that in the notices.
    if (config.user !== undefined && !(status.mode & 0o004) && openToOthers(file) !== undefined) {
      throw new Error("a list that is not root's must be readable by everybody");
    }
    return decodeText(readFileSync(fd));
  } finally {
    closeSync(fd);
  }
}

/** Throws LookupError. */
export function includedMembers(file: string, syntax: "mmdf" | "sendmail", config: Config): Member[] {
  const split = syntax === "mmdf" ? mmdfMembers : sendmailMembers;
  try {
    const lines = readList(file, config).split("\n");
    return lines.flatMap((text, index) =>
      split(withoutComment(text)).map((member) => ({ ...member, line: index + 1 })),
    );
  } catch (error) {
    throw new LookupError(`cannot read ${file}: ${errorCause(error)}`);
  }
}
