/** Who an SMTP client is, going by DNS and the tables and never by its own word. */

import { isDomain } from "../address/address.ts";
import { channelNamed, type Config, hasPolicies, type TableSpec } from "../config/model.ts";
import type { Via } from "../message/envelope.ts";
import type { Reason } from "../message/status.ts";
import { Router } from "../routing/router.ts";
import type { Dns } from "../system/dns.ts";
import { reversedAddress } from "../system/network.ts";
import { Tables } from "../tables/tables.ts";

export interface Identity {
  /** The name that its address points to, if that name points back. */
  name?: string | undefined;
  via?: Via | undefined;
  refusal?: Reason | undefined;
}

type Lookups = { config: Config; dns: Dns; tables: Tables; router: Router };

const MOST_NAMES = 5;

async function confirmedName(address: string, dns: Dns): Promise<string | undefined> {
  for (const name of (await dns.pointers(address)).filter(isDomain).slice(0, MOST_NAMES)) {
    if ((await dns.addresses(name)).some((each) => reversedAddress(each) === reversedAddress(address))) {
      return name;
    }
  }
  return undefined;
}

async function isIn(table: TableSpec | undefined, keys: string[], tables: Tables): Promise<boolean> {
  for (const key of table?.kind === "rbl" ? keys.slice(-1) : keys) {
    if (table && (await tables.first(table, key))) return true;
  }
  return false;
}

/** Asks DNS only if some setting needs the answer. Rejects with LookupError if a rule cannot do without it. */
export async function identifyClient(
  address: string,
  { config, dns, tables, router }: Lookups,
): Promise<Identity> {
  const { clientChannels, refusedClients } = config.authorization;
  const isPoliced = hasPolicies(config);
  const needsName = isPoliced || refusedClients.some(({ kind }) => kind !== "rbl");
  const asking = needsName || config.lookUpClients ? confirmedName(address, dns) : undefined;
  const name = await (needsName ? asking : asking?.catch(() => undefined));
  const host = (name && isPoliced ? await router.officialName(name) : undefined) ?? name ?? `[${address}]`;
  const keys = [...new Set([host, name ?? host, `[${address}]`, address])];
  for (const table of refusedClients) {
    if (!(await isIn(table, keys, tables))) continue;
    const why =
      table.kind === "rbl" ? `: it is listed in ${table.zone}${table.link ? `; see ${table.link}` : ""}` : "";
    return { name, refusal: { status: "5.7.1", text: `mail from ${name ?? address} is refused${why}` } };
  }
  if (!isPoliced) return { name };
  for (const channel of clientChannels.slice(0, -1)) {
    if (await isIn(channelNamed(config, channel)?.table, keys, tables)) {
      return { name, via: { channel, host } };
    }
  }
  return { name, via: { channel: clientChannels.at(-1) ?? "smtp", host } };
}
