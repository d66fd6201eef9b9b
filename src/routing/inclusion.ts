/** Reads a file that an alias includes. Such a list often belongs to an ordinary user. */

import type { Config } from "../config/model.ts";
import { LookupError } from "../system/dns.ts";
import { errorCause } from "../system/errors.ts";
import { closedToOthers } from "../system/ownership.ts";
import { readPlainFile } from "../system/text-file.ts";
import { withoutComment } from "../tables/syntax.ts";
import { type Member, mmdfMembers, sendmailMembers } from "./members.ts";

const LARGEST = 16_000_000;

function readList(file: string, config: Config): string {
  return readPlainFile(file, ({ size, mode }) => {
    if (size > LARGEST) throw new Error(`it is larger than ${LARGEST} bytes`);
    // Or its owner could link it to somebody's queued mail, and read that in the notices.
    if (config.user !== undefined && (!(mode & 0o004) || closedToOthers(file) !== undefined)) {
      throw new Error("an included list must be readable by everybody");
    }
  });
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
