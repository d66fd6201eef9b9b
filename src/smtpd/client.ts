/** Identifies an SMTP client from its IP address, reverse DNS and the tables. Its HELO name is never trusted. */

import { isIP } from "node:net";
import { isDomain } from "../mail/address/address.ts";
import { findChannelConfig, type Config, hasChannelPolicies } from "../config/model/config.ts";
import { restrictionsOfListener } from "../config/model/restrictions.ts";
import type { ClientList, ListenerPolicy } from "../config/model/smtpd.ts";
import type { Via } from "../mail/message/envelope.ts";
import { type Dns, LookupError } from "../base/net/dns.ts";
import { ipAddressBits, createNetworkMatcher } from "../base/net/network.ts";
import { type ClientCertificate, isCertificateTrusted } from "../policy/client-certificate.ts";
import { isClientListed, UNIX_SOCKET_CLIENT_IP } from "../policy/client-lists.ts";
import type { PolicyClient, PolicyLogin } from "../policy/filter.ts";
import { matchesList } from "../tables/match-list.ts";
import type { SmtpdContext } from "./context.ts";
import type { ConnectionEndpoints } from "./proxy.ts";

/** The line of the password file that a client has logged in with, as it was then. */
export interface CheckedPasswordEntry {
  file: string;
  username: string;
  hash: string;
}

export interface AuthenticatedUser {
  name: string;
  passwordEntry?: CheckedPasswordEntry;
}

/** An SMTP client. The session keeps `helo`, `tls` and `login` up to date. */
export interface SmtpdClient extends PolicyClient {
  login: (AuthenticatedUser & PolicyLogin) | undefined;
}

/** A connection, and the listener that it came to. */
export interface IncomingConnection extends ConnectionEndpoints {
  policy: ListenerPolicy;
  /** The names that a proxy has given with XCLIENT, which are then not looked up. */
  names?: ClientNames | undefined;
}

export interface ClientNames {
  /** The client's reverse DNS name, if that name resolves back to its IP address. */
  name?: string | undefined;
  /** Its reverse DNS name, whether or not that resolves back. */
  reverseName?: string | undefined;
  /** A lookup failed, so the client may have a name that we do not know. */
  hasNameLookupFailed?: boolean;
}

export interface ClientIdentity extends ClientNames {
  /** The channel and host that its mail arrives from. This is set only if the configuration needs it. */
  via?: Via | undefined;
  /** A lookup failed, and the channels' policies cannot be applied without its result. */
  mustDefer?: boolean;
}

const MAX_PTR_NAMES = 5;

/** The members that name a client in a log record. */
export function clientLogFields({ address, name }: SmtpdClient): {
  client: string;
  clientName: string | undefined;
} {
  return { client: address, clientName: name };
}

/** What the lists of clients allow one client to do. */
export interface ClientRights {
  inNetworks: boolean;
  XCLIENT: boolean;
  XFORWARD: boolean;
  mayLogInWithoutTls: boolean;
}

export const NO_CLIENT_RIGHTS: ClientRights = {
  inNetworks: false,
  XCLIENT: false,
  XFORWARD: false,
  mayLogInWithoutTls: false,
};

/** Rejects with LookupError if a table fails. */
export async function findClientRights(
  { remoteAddress, policy }: IncomingConnection,
  { config, tables }: SmtpdContext,
  certificate?: ClientCertificate,
): Promise<ClientRights> {
  const ipAddress = remoteAddress || UNIX_SOCKET_CLIENT_IP;
  const isIn = (list: ClientList): boolean | Promise<boolean> =>
    Array.isArray(list)
      ? createNetworkMatcher(list)(ipAddress)
      : matchesList(tables, list.ordered, { ipAddress });
  const mayRelayByCertificate = async (): Promise<boolean> =>
    certificate?.policy.grantsRelay === true && isCertificateTrusted(certificate, tables);
  return {
    inNetworks: (await isIn(policy.networks ?? config.networks)) || (await mayRelayByCertificate()),
    mayLogInWithoutTls: policy.plaintextLogin !== undefined && (await isIn(policy.plaintextLogin)),
    XCLIENT: policy.xclient !== undefined && (await isIn(policy.xclient)),
    XFORWARD: policy.xforward !== undefined && (await isIn(policy.xforward)),
  };
}

/** Finds the forward-confirmed reverse DNS name. */
async function confirmClientName(
  ipAddress: string,
  ptrNames: string[],
  dns: Dns,
): Promise<string | undefined> {
  for (const name of ptrNames.slice(0, MAX_PTR_NAMES)) {
    const forwardAddresses = await dns.addresses(name);
    if (forwardAddresses.map(ipAddressBits).includes(ipAddressBits(ipAddress))) return name;
  }
  return undefined;
}

/** Mail arrives on the first client channel whose table lists the client, or else on the last. */
async function findArrivalChannel(
  { remoteAddress, policy }: IncomingConnection,
  name: string | undefined,
  { config, tables, router }: SmtpdContext,
): Promise<Via> {
  const ipAddress = remoteAddress || UNIX_SOCKET_CLIENT_IP;
  const officialName = name && (await router.officialName(name));
  const host = officialName ?? name ?? `[${ipAddress}]`;
  const channels = policy.channel === undefined ? config.authorization.clientChannels : [policy.channel];
  for (const channel of channels.slice(0, -1)) {
    const table = findChannelConfig(config, channel)?.table;
    if (table && (await isClientListed(table, ipAddress, [host, name], tables))) return { channel, host };
  }
  return { channel: channels.at(-1) ?? "smtp", host };
}

function filtersNeedClientName({ milters, restrictions, authorization }: Config): boolean {
  const hasHostTable = authorization.refusedClients.some(({ kind }) => kind !== "rbl");
  const hasClientTable = restrictions.access
    .flat()
    .some((rule) => "subject" in rule && rule.subject === "client");
  return milters.length > 0 || hasClientTable || hasHostTable;
}

/** Looks the client up in DNS only if some setting needs its name. A failed lookup is reported in the result. */
export async function identifyClient(
  connection: IncomingConnection,
  smtpd: SmtpdContext,
): Promise<ClientIdentity> {
  const { config, dns } = smtpd;
  const { remoteAddress, policy, names } = connection;
  const hasPolicies = hasChannelPolicies(config);
  const needsName =
    hasPolicies ||
    config.lookUpClients ||
    restrictionsOfListener(config.restrictions, policy.name)?.needsClientName ||
    (policy.isFiltered && filtersNeedClientName(config));
  const needsChannel = hasPolicies || policy.channel !== undefined;
  if (names?.hasNameLookupFailed) return { ...names, mustDefer: hasPolicies };
  let ptrNames: string[] = [];
  try {
    if (needsName && !names && isIP(remoteAddress)) {
      ptrNames = (await dns.ptrNames(remoteAddress)).filter(isDomain);
    }
    const name = names ? names.name : await confirmClientName(remoteAddress, ptrNames, dns);
    const via = needsChannel ? await findArrivalChannel(connection, name, smtpd) : undefined;
    return { name, reverseName: names?.reverseName ?? name ?? ptrNames[0], via };
  } catch (error) {
    if (!(error instanceof LookupError)) throw error;
    return { reverseName: ptrNames[0], hasNameLookupFailed: true, mustDefer: hasPolicies };
  }
}
