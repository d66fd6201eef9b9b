/**
 * Finds the name that a mistyped local address was meant to be. Only accounts and the entries of files are
 * candidates, because a database cannot be listed. Nothing here fails: a source that cannot be read is skipped.
 */

import { readFile } from "node:fs/promises";
import { TimeSlice } from "../base/async/time-slice.ts";
import { LookupError } from "../base/net/dns.ts";
import { findClosestMatch } from "../base/text-format.ts";
import { findChannelConfig, type TableSpec } from "../config/model/config.ts";
import { type Address, formatAddress, tryParseAddress } from "../mail/address/address.ts";
import { normalizeDomain } from "../mail/address/patterns.ts";
import { isStaticTable } from "../tables/static-table.ts";
import { findListedRoute } from "./domain-classes.ts";
import { isBareNameDomain, isDeliveredHere } from "./local-domains.ts";
import { splitLocalPart } from "./local-part.ts";
import type { RoutingContext, RoutingSource } from "./types.ts";

const MAX_LENGTH_DIFFERENCE = 2;
const NAMES_PER_BATCH = 200;
const PLAIN_NAME = /^[\p{L}\p{N}][\p{L}\p{N}._-]*$/u;

const isAccountDomain = async (context: RoutingContext, domain: string): Promise<boolean> =>
  isBareNameDomain(context.config, domain) || isDeliveredHere(context, domain);

/**
 * A trusted client or program may be passing on an outsider's mail, as a gateway or a content filter does, and the
 * bounce then goes to the outsider. So the envelope sender must be local too, or in the recipient's own domain.
 */
async function mayBeTold(context: RoutingContext, source: RoutingSource, domain: string): Promise<boolean> {
  const sender = tryParseAddress(source.sender);
  if (!source.mayRelay || source.isFromUntrustedClient || !sender) return false;
  // These forms have a local domain, but their bounces go on to another host.
  if (sender.route.length > 0 || /[%!@]/.test(sender.local) || context.srs?.reverse(sender)) return false;
  const senderDomain = normalizeDomain(sender.domain ?? context.config.origin).toLowerCase();
  return senderDomain === domain || isAccountDomain(context, senderDomain);
}

async function listKeys(context: RoutingContext, specs: (TableSpec | undefined)[]): Promise<string[]> {
  const keys: string[][] = [];
  for (const table of specs) {
    if (table?.kind === "sequence" || table?.kind === "union") {
      keys.push(await listKeys(context, table.tables));
    } else if (table && isStaticTable(table)) {
      const version = await context.tables.version(table).catch(() => undefined);
      for await (const entries of version?.batches() ?? []) {
        keys.push(entries.map(({ key }) => key.toLowerCase()));
      }
    }
  }
  return keys.flat();
}

async function listAccounts(context: RoutingContext): Promise<string[]> {
  const { accounts, routing } = context.config;
  if (routing.mailIds) return listKeys(context, [routing.mailIds]);
  if (accounts !== "system") return accounts;
  const passwd = await readFile("/etc/passwd", "utf8").catch(() => "");
  return passwd.match(/^[^:\n]+(?=:)/gm) ?? [];
}

async function listNames(context: RoutingContext, domain: string): Promise<string[]> {
  const { routing } = context.config;
  const channel = findChannelConfig(context.config, (await findListedRoute(context, domain))?.value ?? "");
  const addressTables = [
    routing.rules.virtual,
    routing.maps.virtual,
    channel?.knownRecipients,
    channel?.recipientTables,
  ];
  const suffix = `@${domain}`;
  const hosted = (await listKeys(context, addressTables))
    .filter((key) => key.endsWith(suffix))
    .map((key) => key.slice(0, -suffix.length));
  const hasAccounts = await isAccountDomain(context, domain);
  for (const list of context.config.lists) {
    if (list.domain === domain || (hasAccounts && list.isInEveryLocalDomain)) hosted.push(list.name);
  }
  if (!hasAccounts) return hosted;
  const aliases = await listKeys(
    context,
    routing.aliases.map(({ table }) => table),
  );
  // NAME-outbound is the inside of a list, to which nobody is meant to write.
  return (await listAccounts(context)).concat(
    aliases.filter((name) => !name.endsWith("-outbound")),
    hosted,
  );
}

/** A cheap test, which spares most names of a large table the count of edits. */
function isRoughlyAlike(typed: string, name: string): boolean {
  const sharesAnEnd = typed[0] === name[0] || typed.at(-1) === name.at(-1);
  return sharesAnEnd && Math.abs(typed.length - name.length) <= MAX_LENGTH_DIFFERENCE;
}

/** A large table is compared in batches, so that other clients do not wait for it. */
async function findClosestName(typed: string, names: string[]): Promise<string | undefined> {
  const slice = new TimeSlice();
  let closest: string | undefined;
  for (let start = 0; start < names.length; start += NAMES_PER_BATCH) {
    if (slice.isOver) await slice.next();
    const alike = names
      .slice(start, start + NAMES_PER_BATCH)
      .filter((name) => isRoughlyAlike(typed, name.toLowerCase()) && PLAIN_NAME.test(name));
    closest = findClosestMatch(typed, closest === undefined ? alike : [closest, ...alike]);
  }
  return closest;
}

/** Gives undefined if no name is close, or if this source may not learn the site's names. */
export async function suggestAddress(
  context: RoutingContext,
  address: Address,
  source: RoutingSource,
): Promise<string | undefined> {
  const { origin, routing } = context.config;
  const domain = normalizeDomain(address.domain ?? origin).toLowerCase();
  const typed = splitLocalPart(address.local, routing.tagCharacters).name.toLowerCase();
  try {
    if (address.route.length > 0 || !(await mayBeTold(context, source, domain))) return undefined;
    const local = await findClosestName(typed, await listNames(context, domain));
    return local === undefined || local.toLowerCase() === typed
      ? undefined
      : formatAddress({ ...address, local });
  } catch (error) {
    if (error instanceof LookupError) return undefined;
    throw error;
  }
}
