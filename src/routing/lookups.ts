/**
 * The lookups that apply to a local address: aliases, virtual addresses, catch-alls, `localMail`, `moved` and accounts.
 * Each gives undefined if nothing matches, and fails with LookupError if a table cannot be read.
 */

import { formatAddress, quoteLocalPart, tryParseAddress } from "../mail/address/address.ts";
import { addressKeys, mailboxKeys, MATCH_ANY, parsePattern } from "../mail/address/patterns.ts";
import { type AliasTable, KEEP_LOCAL, type TableEntry } from "../config/model/config.ts";
import { isMmdfTable } from "../config/model/table-kinds.ts";
import type { Account } from "../tables/accounts.ts";
import type { LocalAddress } from "./hosts.ts";
import { type LocalPart, namesFileOrPipe, suffixCharacters } from "./local-part.ts";
import { type AliasMember, parseMmdfMembers, parseSendmailMembers } from "./alias-members.ts";
import { applyAddressMapping, isEmptyTable } from "./rewriting.ts";
import type { RoutingContext } from "./types.ts";

/** A table entry that replaces an address by its members. */
export interface Redirection {
  /** Identifies the redirection, in lower case, so that it is expanded only once. */
  name: string;
  /** The words that introduce its routing step. */
  kind: "alias" | "canonical" | "virtual" | "unknown user" | "catch-all" | "local mail for";
  entry: TableEntry;
  members: AliasMember[];
  syntax: "mmdf" | "sendmail";
  /** True if its members may be files and commands. */
  trusted: boolean;
  /** The tag (address extension) to append to the member. */
  tag: string;
  /** The alias `owner-NAME`, which gets the list's bounces. */
  owner?: TableEntry | undefined;
  /** Set for an entry in the tables of `canonical` or `virtual`: the virtual aliases so far, including this one. */
  virtualPath?: readonly string[];
  isLocalMailRule?: boolean;
  /** True if a `localMail` rule names this user, and is not a wildcard. */
  matchesExactName?: boolean;
}

/**
 * Tells whether a value is one simple address.
 * A tag appended to anything else could name a host, a file or a command.
 */
function isPlainAddress(value: string): boolean {
  return !/[,|/]/.test(value) && /^[^%!@]+$/.test(tryParseAddress(value)?.local ?? "");
}

/** Gives the members that are files or commands, and the MMDF addresses that may turn out to be. */
export function possibleFileOrPipeMembers({ members, syntax }: Redirection): AliasMember[] {
  return members.filter(
    ({ kind, text }) =>
      kind === "pipe" || kind === "file" || (kind === "address" && syntax === "mmdf" && /[|/]/.test(text)),
  );
}

/** Parsed members are cached, because a long list may be reached many times through the lists that name it. */
const memberCache = new WeakMap<TableEntry, AliasMember[]>();

/** Matches a value that is one address in both syntaxes. Most aliases are, and need neither parsing nor caching. */
const SINGLE_ADDRESS = /^[\w.+-]+(?:@[\w.-]+)?$/;

function membersOf(entry: TableEntry, syntax: Redirection["syntax"]): AliasMember[] {
  if (SINGLE_ADDRESS.test(entry.value)) return [{ kind: "address", text: entry.value }];
  let members = memberCache.get(entry);
  if (!members) {
    members = syntax === "mmdf" ? parseMmdfMembers(entry.value) : parseSendmailMembers(entry.value);
    memberCache.set(entry, members);
  }
  return members;
}

export function createAliasRedirection(
  { table, trusted }: AliasTable,
  entry: TableEntry,
  tag = "",
): Redirection {
  const syntax = isMmdfTable(table) ? "mmdf" : "sendmail";
  const members = membersOf(entry, syntax);
  return { name: entry.key.toLowerCase(), kind: "alias", entry, members, syntax, trusted, tag };
}

/** `parentAlias` is the alias that this address is a member of. An alias that lists itself means the account. */
export async function findAlias(
  { config, tables }: RoutingContext,
  part: LocalPart,
  parentAlias: string | undefined,
): Promise<Redirection | undefined> {
  const nameWithTag = part.name + part.suffix;
  if (namesFileOrPipe(part) || parentAlias === nameWithTag.toLowerCase()) return undefined;

  for (const aliasTable of config.routing.aliases) {
    const { table, bypassable } = aliasTable;
    if (part.bypass && bypassable) continue;
    const isSendmail = !isMmdfTable(table);
    let entry = isSendmail && part.suffix ? await tables.lookupFirst(table, nameWithTag) : undefined;
    if (!entry && parentAlias !== part.name.toLowerCase()) entry = await tables.lookupFirst(table, part.name);
    if (!entry) continue;
    if (isSendmail) {
      const owner = await tables.lookupFirst(table, `owner-${entry.key}`);
      return { owner, ...createAliasRedirection(aliasTable, entry) };
    }
    // MMDF passes a tag on to the member, so only an alias for one plain address can take a tag.
    if (part.suffix && !isPlainAddress(entry.value)) return undefined;
    return createAliasRedirection(aliasTable, entry, part.suffix);
  }
  return undefined;
}

/** Creates the redirection for a rule in mmdf.yaml. Such a rule lists only addresses. */
function createRuleRedirection(
  kind: Redirection["kind"],
  name: string,
  entry: TableEntry,
  part: LocalPart,
  tag = "",
  hostedDomain?: string,
): Redirection {
  function toMember(value: string): AliasMember {
    const address = hostedDomain === undefined ? undefined : tryParseAddress(value);
    if (address && address.domain?.toLowerCase() === hostedDomain) {
      return { kind: "address", text: formatAddress({ ...address, local: address.local + tag }) };
    }
    // Only a local name gets the tag, which may select a .forward file. Another host may not understand it.
    const isLocalName = /^[\w.-]+$/.test(value);
    const text = isLocalName
      ? quoteLocalPart(value + tag)
      : applyAddressMapping(value, part.name + part.suffix);
    return { kind: "address", text };
  }
  const members = entry.value.split(", ").map(toMember);
  return { name: name.toLowerCase(), kind, entry, members, syntax: "sendmail", trusted: false, tag: "" };
}

/** In a domain that `isHosted` on a channel, the members in the same domain are mailboxes, and keep the tag. */
export async function findVirtual(
  { config, tables }: RoutingContext,
  part: LocalPart,
  domain: string,
  { isHosted = false } = {},
): Promise<Redirection | undefined> {
  const { rules, tagCharacters } = config.routing;
  const local = part.name + part.suffix;
  const keys = mailboxKeys(local, domain, suffixCharacters(tagCharacters));
  const entry = await tables.lookupMostSpecific(rules.virtual, keys);
  if (!entry) return undefined;
  const address = `${local}@${domain}`;
  const isExact = entry.key.toLowerCase() === address.toLowerCase();
  const unmatchedTag = isExact || namesFileOrPipe(part) ? "" : part.suffix;
  return createRuleRedirection("virtual", address, entry, part, unmatchedTag, isHosted ? domain : undefined);
}

export async function findCatchAll(
  { config, tables }: RoutingContext,
  part: LocalPart,
  domain: string,
): Promise<Redirection | undefined> {
  const entry = await tables.lookupFirst(config.routing.rules.virtual, `@${domain}`);
  return entry && createRuleRedirection("catch-all", `@${domain} ${part.name}${part.suffix}`, entry, part);
}

/** Finds the `localMail` rule for a name that is not an alias: the user's own rule, or else a wildcard. */
export async function findLocalMailRedirection(
  { config, tables }: RoutingContext,
  part: LocalPart,
  hasNoDomain: boolean,
): Promise<Redirection | undefined> {
  const keys = hasNoDomain ? [part.name, "*", "@*"] : [part.name, "@*"];
  const entry = await tables.lookupMostSpecific(config.routing.rules.localMail, keys);
  if (!entry || entry.value === KEEP_LOCAL || namesFileOrPipe(part)) return undefined;
  // The leading space keeps this name apart from that of an alias.
  const name = ` ${part.name}${part.suffix}`;
  const rule = createRuleRedirection("local mail for", name, { ...entry, key: part.name }, part);
  return { ...rule, isLocalMailRule: true, matchesExactName: !entry.key.endsWith("*") };
}

/** Gives the redirection of `localMail.unknownTo`, for a name that is neither an alias nor an account. */
export function findUnknownUserRedirection(
  { config }: RoutingContext,
  { name, suffix }: LocalPart,
  domain: string,
): Redirection | undefined {
  const { unknownTo } = config.routing.maps.local;
  if (!unknownTo) return undefined;
  // What a client has sent must not add a route or another recipient to the address.
  const clean = (text: string): string => text.replaceAll(/[^\p{L}\p{N}_.+='-]/gu, "_");
  const values: Record<string, string> = { user: name, tag: suffix.slice(1), local: name + suffix, domain };
  const value = unknownTo.template.replaceAll(/\{(\w+)\}/g, (_all, word: string) =>
    clean(values[word] ?? ""),
  );
  return {
    name: `unknown user ${name}${suffix}`.toLowerCase(),
    kind: "unknown user",
    entry: { key: name + suffix, value, place: unknownTo.place },
    members: parseSendmailMembers(value),
    syntax: "sendmail",
    trusted: false,
    tag: "",
    isLocalMailRule: true,
  };
}

/** Finds the entry of `moved` for a local address. */
export async function findMoved(
  { config, tables }: RoutingContext,
  part: LocalPart,
  { domain, isVirtual }: LocalAddress,
): Promise<TableEntry | undefined> {
  const { rules, tagCharacters } = config.routing;
  if (isEmptyTable(rules.moved)) return undefined;
  const keys = addressKeys(
    { local: part.name + part.suffix, domain: domain ?? config.origin },
    { bareWord: "user", tagCharacters: suffixCharacters(tagCharacters), isLocalUser: !isVirtual },
  );
  // A domain that has moved keeps its postmaster (RFC 5321 §4.5.1), and the bare names that aliases lead to.
  const ignoresDomainEntries = domain === undefined || part.name.toLowerCase() === "postmaster";
  const applies = (key: string): boolean => {
    if (key === MATCH_ANY) return false;
    const { kind } = parsePattern(key, "user");
    return !ignoresDomainEntries || (kind !== "domain" && kind !== "subdomains");
  };
  return tables.lookupMostSpecific(rules.moved, keys.filter(applies));
}

/** Finds the account for a mail name. If Mail-IDs are on, only the names in their table have mailboxes. */
export async function findMailboxAccount(
  { config, tables, findAccount }: RoutingContext,
  name: string,
): Promise<Account | undefined> {
  const { mailIds } = config.routing;
  const login = mailIds ? (await tables.lookupFirst(mailIds, name))?.value : name;
  return login ? findAccount(login) : undefined;
}
