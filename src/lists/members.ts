/**
 * The one interface to a list's members. They are the addresses in its file or table, as amended by MEMBER_RECORDS.
 *
 * A file is read as a stream, so a list of any length takes the same memory. Every function rejects with LookupError
 * if the file or the table cannot be read, and as the state store does if that fails.
 */

import { createReadStream } from "node:fs";
import { stat } from "node:fs/promises";
import { errorCause } from "../base/errors.ts";
import { LookupError } from "../base/net/dns.ts";
import { waitUntilSettled } from "../base/os/edited-file.ts";
import { fileStamp } from "../base/os/text-file.ts";
import type { Config, TableSpec } from "../config/model/config.ts";
import { findList, type MailingList } from "../config/model/lists.ts";
import { memberTables } from "../config/model/table-kinds.ts";
import { formatAddress, tryParseAddress } from "../mail/address/address.ts";
import { normalizeDomain } from "../mail/address/patterns.ts";
import { StateNamespace, type StateStore } from "../queue/state.ts";
import { parseSendmailMembers } from "../routing/alias-members.ts";
import { stripTrailingComment } from "../tables/syntax.ts";
import type { Tables } from "../tables/tables.ts";
import { isStaticTable } from "../tables/static-table.ts";

export interface MembersContext {
  config: Config;
  tables: Tables;
  state: StateStore;
}

/** "subscribed" adds an address to the configured ones, and "unsubscribed" removes it. A suspended member gets no posts. */
export interface MemberRecord {
  address: string;
  status: "subscribed" | "unsubscribed" | "suspended";
  /** When the status was set. */
  at?: number | undefined;
  /** For a suspended member: its last bounce, and whether it had a "subscribed" record before. */
  reason?: string | undefined;
  wasSubscribed?: boolean | undefined;
}

export const MEMBER_RECORDS = new StateNamespace<MemberRecord>("list-members");

export const memberRecordKey = (list: MailingList, address: string): string =>
  `${list.address} ${address.toLowerCase()}`;

/** Nearly every line of a file matches this, and is then already in the form of `toMemberAddress`. */
const PLAIN_ADDRESS = /^[\w+=-]+(?:\.[\w+=-]+)*@[a-z\d.-]*[a-z\d]$/;
const MAX_LINE_LENGTH = 1_000_000;
/** `generate > file` empties the file at once, and may take this long to write its first line. */
const EMPTY_FILE_GRACE_MS = 60_000;

/** Gives the bare address, with its domain in lower-case A-labels. Gives undefined if the text is no address. */
export function toMemberAddress(text: string, { origin }: Pick<Config, "origin">): string | undefined {
  const address = tryParseAddress(text);
  if (!address) return undefined;
  return formatAddress({ ...address, domain: normalizeDomain(address.domain ?? origin).toLowerCase() });
}

/** Gives the addresses on one line. Files, commands and includes are not members. */
export function parseMemberLine(line: string, config: Pick<Config, "origin">): string[] {
  if (PLAIN_ADDRESS.test(line)) return [line];
  return parseSendmailMembers(stripTrailingComment(line)).flatMap(({ kind, text }) =>
    kind === "address" ? (toMemberAddress(text, config) ?? []) : [],
  );
}

async function* readMemberFile(file: string, config: Config): AsyncGenerator<string[]> {
  try {
    await waitUntilSettled(file);
    const stamp = fileStamp(file);
    const status = await stat(file);
    if (!status.isFile()) throw new Error("it is not a regular file");
    let unfinishedLine = "";
    for await (const chunk of createReadStream(file, "utf8")) {
      const lines = `${unfinishedLine}${chunk}`.split(/[\r\n]/);
      unfinishedLine = lines.pop() ?? "";
      if (unfinishedLine.length > MAX_LINE_LENGTH) throw new Error("a line is too long");
      yield lines.flatMap((line) => parseMemberLine(line.trim(), config));
    }
    yield parseMemberLine(unfinishedLine.trim(), config);
    if (fileStamp(file) !== stamp) throw new Error("it changed while it was being read");
  } catch (error) {
    throw new LookupError(`cannot read ${file}: ${errorCause(error)}`, "unreadable-file");
  }
}

/** Tells whether the list's file has only just become empty, so that a script may be about to fill it. */
export async function isMemberFileJustEmptied({ members }: MailingList): Promise<boolean> {
  if (!("file" in members)) return false;
  const { size, mtimeMs } = await stat(members.file);
  return size === 0 && Math.abs(Date.now() - mtimeMs) < EMPTY_FILE_GRACE_MS;
}

/** The members are the value for the list's address or name. A file table without that key may list them as its keys. */
async function* readMemberTable(
  list: MailingList,
  table: TableSpec,
  { config, tables }: Omit<MembersContext, "state">,
): AsyncGenerator<string[]> {
  const match = await tables.search(table, [list.address, list.name], { wholeKeys: 2 });
  if (match) {
    yield parseMemberLine(match.entry.value, config);
    return;
  }
  for (const source of memberTables(table).filter(isStaticTable)) {
    for await (const entries of (await tables.version(source)).batches()) {
      // An entry that maps its key to addresses belongs to some other list.
      yield entries
        .filter(({ key, value }) => key.includes("@") && !/[@,]/.test(value))
        .flatMap(({ key }) => parseMemberLine(key, config))
        .filter((address) => !findList(config.lists, address.toLowerCase()));
    }
  }
}

/** Yields the addresses in the list's file or table, some at a time, with any duplicates. */
export function readConfiguredMembers(
  list: MailingList,
  context: Omit<MembersContext, "state">,
): AsyncGenerator<string[]> {
  const { members } = list;
  return "file" in members
    ? readMemberFile(members.file, context.config)
    : readMemberTable(list, members.table, context);
}

/** A suspended member is still a member, and may post. `address` is in the form of `toMemberAddress`. */
export async function isListMember(
  list: MailingList,
  address: string,
  context: MembersContext,
): Promise<boolean> {
  const record = await MEMBER_RECORDS.get(context.state, memberRecordKey(list, address));
  if (record && record.status !== "suspended") return record.status === "subscribed";
  if (record?.wasSubscribed) return true;
  const wanted = address.toLowerCase();
  for await (const members of readConfiguredMembers(list, context)) {
    if (members.some((member) => member.toLowerCase() === wanted)) return true;
  }
  return false;
}

export interface MemberPage {
  /** The members who get posts. There may be none, even if more pages follow. */
  members: string[];
  /** The `after` for the next page, or undefined if this is the last. */
  next: string | undefined;
}

/**
 * Gives the next members in alphabetical order, without duplicates. Start with an `after` of "". The position is an
 * address and not a line, so an edit between two pages neither skips nor repeats any other member.
 */
export async function readMemberPage(
  list: MailingList,
  { after, count }: { after: string; count: number },
  context: MembersContext,
): Promise<MemberPage> {
  let candidates = new Map<string, string>();
  let last: string | undefined;
  function keepFirstPage(): void {
    if (candidates.size <= count) return;
    const kept = [...candidates].sort(([a], [b]) => (a < b ? -1 : 1)).slice(0, count);
    candidates = new Map(kept);
    last = kept.at(-1)?.[0];
  }
  function consider(address: string): void {
    const key = address.toLowerCase();
    if (key <= after || (last !== undefined && key > last) || candidates.has(key)) return;
    candidates.set(key, address);
    if (candidates.size >= 2 * count) keepFirstPage();
  }

  for await (const members of readConfiguredMembers(list, context)) members.forEach(consider);
  for await (const { value } of MEMBER_RECORDS.list(context.state, memberRecordKey(list, ""))) {
    if (value.status === "subscribed") consider(value.address);
  }
  keepFirstPage();

  const addresses = [...candidates.keys()].sort().map((key) => candidates.get(key) ?? key);
  const keys = addresses.map((address) => memberRecordKey(list, address));
  const records = await MEMBER_RECORDS.getMany(context.state, keys);
  const members = addresses.filter(
    (address) => (records.get(memberRecordKey(list, address))?.status ?? "subscribed") === "subscribed",
  );
  return { members, next: last };
}
