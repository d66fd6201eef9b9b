/** Reads the file of an alias's `:include:`. It often belongs to an ordinary user, so it is not trusted. */

import type { Config } from "../config/model/config.ts";
import { TimeSlice } from "../base/async/time-slice.ts";
import { errorCause } from "../base/errors.ts";
import { LookupError } from "../base/net/dns.ts";
import { EditedFile } from "../base/os/edited-file.ts";
import { findNotWorldReadable } from "../base/os/ownership.ts";
import { readRegularFile, requireMaxFileSize } from "../base/os/text-file.ts";
import { stripTrailingComment } from "../tables/syntax.ts";
import { readEditedFile } from "../tables/read-errors.ts";
import {
  checkMemberLimit,
  type AliasMember,
  parseMmdfMembers,
  parseSendmailMembers,
} from "./alias-members.ts";

const MAX_INCLUDE_FILE_BYTES = 16_000_000;
const WORLD_READABLE = 0o004;

function readIncludeFile(file: string, config: Config): string {
  return readRegularFile(file, (status) => {
    requireMaxFileSize(status, MAX_INCLUDE_FILE_BYTES);
    if (config.user === undefined) return;
    // In system mode, the file's owner could otherwise link it to somebody's queued mail and read that in the bounces.
    if (!(status.mode & WORLD_READABLE) || findNotWorldReadable(file) !== undefined) {
      throw new Error("an :include: file must be world-readable");
    }
  });
}

async function parseIncludeFile(text: string, syntax: "mmdf" | "sendmail"): Promise<AliasMember[]> {
  const slice = new TimeSlice();
  const parseMembers = syntax === "mmdf" ? parseMmdfMembers : parseSendmailMembers;
  const members: AliasMember[] = [];
  for (const [index, line] of text.split("\n").entries()) {
    if (slice.isOver) await slice.next();
    for (const member of parseMembers(stripTrailingComment(line))) {
      members.push({ kind: member.kind, text: member.text, line: index + 1 });
      checkMemberLimit(members.length);
    }
  }
  return members;
}

/** Rejects with LookupError if the file cannot be read, is still being written, or has too many members. */
export function readIncludedMembers(
  file: string,
  syntax: "mmdf" | "sendmail",
  config: Config,
): Promise<AliasMember[]> {
  // Nothing is cached, because a site may have thousands of large lists. So what an empty file held before is unknown.
  async function load(): Promise<AliasMember[]> {
    try {
      return await parseIncludeFile(readIncludeFile(file, config), syntax);
    } catch (error) {
      throw new LookupError(`cannot read ${file}: ${errorCause(error)}`, "unreadable-file");
    }
  }
  return readEditedFile(file, new EditedFile(file, { load, isNeverMeantEmpty: true }));
}
