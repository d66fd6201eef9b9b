/**
 * Matches a domain, a client or a plain string against a list in Postfix's style, such as mynetworks or
 * relay_domains. Rejects with LookupError if a table fails before any entry has matched.
 */

import { isIP } from "node:net";
import { LookupError } from "../base/net/dns.ts";
import { ipAddressBits, parseNetwork } from "../base/net/network.ts";
import { formatLocation } from "../config/diagnostics.ts";
import type { TableEntry, TableSpec } from "../config/model/config.ts";
import {
  type MatchList,
  type MatchListItem,
  namesTableOrFile,
  splitNegation,
} from "../config/model/table-kinds.ts";
import type { Tables } from "./tables.ts";
import type { TableListing } from "./version.ts";

export interface MatchSubject {
  /** A domain, a host name, or any other string. Case is ignored. */
  name?: string | undefined;
  /**
   * Which entry matches the subdomains of example.org: `.example.org` with "dotted", and `example.org` itself with
   * "implied" (Postfix's parent_domain_matches_subdomains). Without this, only the whole name matches.
   */
  subdomains?: "dotted" | "implied" | undefined;
  ipAddress?: string | undefined;
}

/** Gives the name and then, from the longest, the keys that stand for its parent domains. */
export function parentDomainKeys(name: string, subdomains: MatchSubject["subdomains"]): string[] {
  const keys = [name];
  if (subdomains === undefined) return keys;
  for (let dot = name.indexOf(".", 1); dot > 0 && dot < name.length - 1; dot = name.indexOf(".", dot + 1)) {
    keys.push(name.slice(subdomains === "dotted" ? dot : dot + 1));
  }
  return keys;
}

interface PreparedSubject {
  names: string[];
  ipAddress: string | undefined;
  ipBits: string | undefined;
}

/** For each literal entry, the bits that an address in its network begins with, or "" if it is not a network. */
const networkBits = new WeakMap<MatchListItem, string>();

function matchesLiteral(
  item: MatchListItem & { pattern: string },
  { names, ipBits }: PreparedSubject,
): boolean {
  if (names.includes(item.pattern)) return true;
  if (ipBits === undefined) return false;
  let bits = networkBits.get(item);
  if (bits === undefined) {
    const network = parseNetwork(item.pattern);
    bits = network ? ipAddressBits(network.address).slice(0, "4/".length + network.prefix) : "";
    networkBits.set(item, bits);
  }
  return bits !== "" && ipBits.startsWith(bits);
}

const itemsOfFiles = new WeakMap<TableListing, MatchList>();

async function readListFile(tables: Tables, file: Extract<TableSpec, { kind: "words" }>): Promise<MatchList> {
  const version = await tables.version(file);
  const cached = itemsOfFiles.get(version);
  if (cached) return cached;
  const toItem = ({ key, place }: TableEntry): MatchListItem => {
    const { isNegated, text } = splitNegation(key);
    if (!namesTableOrFile(text)) return { isNegated, pattern: text.toLowerCase() };
    const table = file.references[text];
    if (!table) {
      throw new LookupError(`${formatLocation(place)}: a table was added to this list; run mmdf reload`);
    }
    return { isNegated, table };
  };
  const batches: MatchList[] = [];
  for await (const batch of version.batches()) batches.push(batch.map(toItem));
  const items = batches.flat();
  itemsOfFiles.set(version, items);
  return items;
}

async function matchesTable(
  tables: Tables,
  table: TableSpec,
  { names, ipAddress }: PreparedSubject,
): Promise<boolean> {
  if (await tables.search(table, names)) return true;
  return ipAddress !== undefined && (await tables.lookupFirst(table, ipAddress)) !== undefined;
}

/** Gives the decision of the first entry that matches, or undefined if none does. */
async function decide(
  tables: Tables,
  list: MatchList,
  subject: PreparedSubject,
): Promise<boolean | undefined> {
  for (const item of list) {
    if ("pattern" in item) {
      if (matchesLiteral(item, subject)) return !item.isNegated;
    } else if (item.table.kind === "words") {
      const decision = await decide(tables, await readListFile(tables, item.table), subject);
      if (decision !== undefined) return decision !== item.isNegated;
    } else if (await matchesTable(tables, item.table, subject)) {
      return !item.isNegated;
    }
  }
  return undefined;
}

export async function matchesList(
  tables: Tables,
  list: MatchList,
  { name, subdomains, ipAddress }: MatchSubject,
): Promise<boolean> {
  if (list.length === 0) return false;
  const names = name === undefined ? [] : parentDomainKeys(name.toLowerCase(), subdomains);
  const ipBits = ipAddress !== undefined && isIP(ipAddress) ? ipAddressBits(ipAddress) : undefined;
  return (await decide(tables, list, { names, ipAddress, ipBits })) ?? false;
}
