/** Finds the servers to try for a next hop, best first. Throws MailError or LookupError if there are none. */

import { isIP } from "node:net";
import { splitValue } from "../../src/config/tailor/lexer.ts";
import type { ChannelContext } from "../../src/deliver/channel.ts";
import { isTemporary, MailError } from "../../src/message/status.ts";
import { LookupError } from "../../src/system/dns.ts";
import { parseEndpoint } from "../../src/system/network.ts";
import type { SmtpSettings } from "./program.ts";

export interface Server {
  name: string;
  address: string;
  port: number;
  /** It is the relay, which alone may be shown our password. */
  isRelay?: boolean;
  isFallback?: boolean;
}

const MOST_EXCHANGERS = 10;
const MOST_ADDRESSES_EACH = 2;

/** RFC 5321 §5.1 */
async function exchangerNames(
  domain: string,
  { dns, config }: ChannelContext,
): Promise<string[] | undefined> {
  const records = await dns.exchangers(domain);
  if (!records) throw new MailError("5.1.2", `the domain ${domain} does not exist`);
  if (records.length === 0) return undefined;
  const real = records.filter(({ exchange }) => exchange !== "" && exchange !== ".");
  if (real.length === 0) throw new MailError("5.1.10", `the domain ${domain} says that it takes no mail`); // RFC 7505 §4.1

  // We are no closer to the goal by passing it to ourselves, or to anybody less preferred.
  const ours = real.filter(({ exchange }) => exchange.toLowerCase() === config.machineName.toLowerCase());
  const better = real.filter(({ priority }) => ours.every((own) => priority < own.priority));
  if (better.length === 0) {
    throw new MailError("5.4.6", `mail for ${domain} loops back to this host, which does not take it`);
  }
  return better
    .map((record) => ({ ...record, lot: Math.random() }))
    .sort((a, b) => a.priority - b.priority || a.lot - b.lot)
    .slice(0, MOST_EXCHANGERS)
    .map(({ exchange }) => exchange);
}

/** One host with many dead addresses must not use up the tries; nor one family, if ours lacks it. */
function someOf(addresses: string[]): string[] {
  return [4, 6].flatMap((family) =>
    addresses.filter((each) => isIP(each) === family).slice(0, MOST_ADDRESSES_EACH),
  );
}

/** A backup's addresses are asked for only when it is needed. */
async function* exchangers(domain: string, port: number, context: ChannelContext): AsyncGenerator<Server> {
  const names = await exchangerNames(domain, context);
  let failure: LookupError | undefined;
  let found = false;
  for (const name of names ?? [domain]) {
    let addresses: string[] = [];
    try {
      addresses = isIP(name) ? [name] : await context.dns.addresses(name);
    } catch (error) {
      if (!(error instanceof LookupError)) throw error;
      failure = error;
    }
    found ||= addresses.length > 0;
    for (const address of someOf(addresses)) yield { name, address, port };
  }
  if (found) return;
  if (failure) throw failure;
  if (names) throw new MailError("4.4.4", `no mail server of ${domain} has an address (${names.join(", ")})`);
  throw new MailError("5.1.2", `the domain ${domain} has no mail server and no address`);
}

async function* named(host: string, port: number, { dns }: ChannelContext): AsyncGenerator<Server> {
  const addresses = isIP(host) ? [host] : await dns.configuredAddresses(host);
  // The administrator chose this name, so the sender is not to blame.
  if (addresses.length === 0) throw new MailError("4.4.4", `the host ${host} has no address`);
  for (const address of addresses) yield { name: host, address, port };
}

async function* usualServers(
  nextHop: string,
  settings: SmtpSettings,
  context: ChannelContext,
): AsyncGenerator<Server> {
  const { channel, tables } = context;
  const hop = settings.relay ?? parseEndpoint(nextHop);
  if (!hop) throw new MailError("5.1.2", `${nextHop} is not a host name`);
  const port = hop.port ?? settings.port ?? 25;

  // An MMDF channel table gives addresses, and may repeat a key to give more.
  const entries =
    channel.table && channel.table.kind !== "dns" ? await tables.lookup(channel.table, hop.host) : [];
  const listed = entries.flatMap(
    ({ value }) => parseEndpoint(value) ?? parseEndpoint(splitValue(value)[0] ?? "") ?? [],
  );
  const addresses = listed.filter(({ host }) => isIP(host));
  if (addresses.length > 0) {
    for (const each of addresses) yield { name: hop.host, address: each.host, port: each.port ?? port };
  } else if (settings.relay || isIP(hop.host) || hop.port !== undefined) {
    yield* named(hop.host, port, context);
  } else {
    yield* exchangers(hop.host, port, context);
  }
}

export async function* findServers(
  nextHop: string,
  settings: SmtpSettings,
  context: ChannelContext,
): AsyncGenerator<Server> {
  let failure: unknown;
  async function* tolerating(servers: AsyncGenerator<Server>): AsyncGenerator<Server> {
    try {
      yield* servers;
    } catch (error) {
      // A domain that does not exist is no better off at a fallback.
      if (error instanceof MailError && !isTemporary(error.reason)) throw error;
      failure ??= error;
    }
  }
  for await (const server of tolerating(usualServers(nextHop, settings, context))) {
    yield { ...server, isRelay: settings.relay !== undefined };
  }
  for (const { host, port = 25 } of settings.fallback ?? []) {
    for await (const server of tolerating(named(host, port, context))) yield { ...server, isFallback: true };
  }
  if (failure) throw failure;
}
