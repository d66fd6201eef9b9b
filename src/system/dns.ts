/** DNS questions. Each has three answers: found, absent, or a LookupError. */

import { lookup, Resolver } from "node:dns/promises";
import { errorCode } from "./errors.ts";
import { reversedAddress } from "./network.ts";

/** A lookup that gave no answer either way. Mail that depends on it waits. */
export class LookupError extends Error {}

export interface MailExchanger {
  /** "" in a null MX. */
  exchange: string;
  priority: number;
}

export interface Dns {
  /** Undefined if the domain does not exist; empty if it has no MX records. */
  exchangers(domain: string): Promise<MailExchanger[] | undefined>;
  addresses(name: string): Promise<string[]>;
  /** For a name that the administrator wrote, which may be in /etc/hosts. */
  configuredAddresses(name: string): Promise<string[]>;
  canonicalName(name: string): Promise<string>;
  /** What the owner of an IP address calls it, which proves nothing. */
  pointers(address: string): Promise<string[]>;
}

const FAILURES: Record<string, string> = {
  ETIMEOUT: "the name server did not answer",
  ECONNREFUSED: "no name server could be reached",
  ESERVFAIL: "the name server reported a failure",
  EREFUSED: "the name server refused the question",
};

async function ask<T>(type: string, name: string, question: Promise<T[]>): Promise<T[] | undefined> {
  try {
    return await question;
  } catch (error) {
    const code = errorCode(error) ?? String(error);
    if (code === "ENODATA") return [];
    if (code === "ENOTFOUND" || code === "EBADNAME") return undefined;
    throw new LookupError(`DNS lookup of ${type} for ${name} failed: ${FAILURES[code] ?? code}`);
  }
}

/** With no `servers`, the system's are asked. */
export function createDns(servers: readonly string[]): Dns {
  const resolver = new Resolver({ timeout: 3000, tries: 3 });
  if (servers.length > 0) resolver.setServers(servers);

  async function addresses(name: string): Promise<string[]> {
    const answers = await Promise.allSettled([
      ask("A", name, resolver.resolve4(name)),
      ask("AAAA", name, resolver.resolve6(name)),
    ]);
    const found = answers.flatMap((answer) => (answer.status === "fulfilled" ? (answer.value ?? []) : []));
    const failed = answers.find((answer) => answer.status === "rejected");
    if (failed && found.length === 0) throw failed.reason;
    return found;
  }

  return {
    addresses,
    exchangers: (domain) => ask("MX", domain, resolver.resolveMx(domain)),
    canonicalName: async (name) => (await ask("CNAME", name, resolver.resolveCname(name)))?.[0] ?? name,
    async pointers(address) {
      const name = `${reversedAddress(address)}.${address.includes(":") ? "ip6" : "in-addr"}.arpa`;
      return (await ask("PTR", name, resolver.resolvePtr(name))) ?? [];
    },
    async configuredAddresses(name) {
      if (name.toLowerCase() === "localhost") return ["127.0.0.1", "::1"]; // RFC 6761 §6.3
      if (servers.length > 0) return addresses(name);
      const found = await ask("addresses", name, lookup(name, { all: true }));
      return (found ?? []).map(({ address }) => address);
    },
  };
}
