/**
 * The configuration as the rest of the program sees it, whichever syntax it was written in.
 * Defaults are filled in and paths are absolute. It is plain JSON, so that processes can pass it on.
 */

import type { RouteStyle } from "../address/address.ts";
import type { LogSettings } from "../system/log.ts";
import type { Network } from "../system/network.ts";
import type { Place } from "./diagnostics.ts";

export interface TableEntry {
  key: string;
  value: string;
  place: Place;
}

export type TableSpec = { name: string; place: Place } & (
  | { kind: "mmdf"; file: string }
  | { kind: "aliases"; file: string }
  | { kind: "inline"; entries: TableEntry[] }
  | { kind: "dns" }
  | { kind: "unsupported"; type: string }
);

/** MDMN: the hosts under one suffix. */
export interface DomainTable {
  suffix: string;
  table: TableSpec;
  /** An entry is also a gateway to the names below it. */
  route: boolean;
  /** DNS tables only: also asked about short names. */
  partial: boolean;
  /** DNS tables only: a failure ends the search at once. */
  abort: boolean;
}

export interface AliasTable {
  table: TableSpec;
  /** May name files and commands. */
  trusted: boolean;
  /** Skipped for `~name`. */
  bypassable: boolean;
}

export interface AddressStyle {
  routes: RouteStyle;
  /** Cut the first host to its first label. */
  noDots: boolean;
  /** Write known domains with their labels reversed. */
  bigEndian: boolean;
}

/** In milliseconds. */
export interface Retry {
  first: number;
  max: number;
  warn: number;
  fail: number;
}

export interface ChannelConfig {
  name: string;
  program: string;
  /** As written in YAML; the program's own schema gives them meaning. */
  settings: Record<string, unknown>;
  /** The hosts that it reaches, and how. */
  table: TableSpec | undefined;
  /** The one host that it hands everything to. */
  relay: string | undefined;
  /** Those that it tries when all else has failed. */
  fallbacks: string[];
  style: AddressStyle;
  retry: Retry;
  /** The longest that a dead destination is left alone, if less than the back-off. */
  longestRest: number | undefined;
  /** Anybody may send to its domains. */
  inbound: boolean;
  /** Its mail waits for a queue run. */
  onDemand: boolean;
  log: LogSettings;
  place: Place;
}

/** As a value in Rules.localMail: leave this name as it is. */
export const KEEP = "";

/** Tables made from mmdf.yaml. Where a value is an address, it may also be `@domain`, which keeps the name. */
export interface Rules {
  /** From `name@domain`, or `@domain` for the rest, to addresses. */
  virtual: TableSpec;
  /** From a name or an address to what its senders are told. */
  moved: TableSpec;
  /** From a name, `*` for any written bare, or `@*` for any, to an address. */
  localMail: TableSpec;
  /** From domain to domain. */
  renames: TableSpec;
  /** These three have the keys of Rewriter.match. The first gives a channel; the others, an address. */
  senderRoutes: TableSpec;
  senders: TableSpec;
  shownRecipients: TableSpec;
}

/** As a value in the table of routes: the domain is ours, but has only the names in Rules.virtual. */
export const VIRTUAL = "(virtual)";

export interface RoutingConfig {
  /** Names that mean this host with no table consulted, in lower case. */
  ownNames: string[];
  /** There are no mailboxes: what no alias claims is sent on. */
  relayOnly: boolean;
  /** Keys are `host`, `.suffix` or `*`; values are channel names. */
  routes: TableSpec;
  rules: Rules;
  domains: DomainTable[];
  aliases: AliasTable[];
  /** The channel that means "this host". */
  localChannel: string;
  tagCharacters: string;
  /** Mail names to logins, where the two differ. */
  mailIds: TableSpec | undefined;
}

export interface Listener {
  host: string;
  port: number;
  startTls: boolean;
  place: Place;
}

export interface Limits {
  messageSize: number;
  headerSize: number;
  recipients: number;
  hops: number;
  connections: number;
  workers: number;
  /** Below this many bytes, or above this load average, SMTP clients are told to come back. */
  freeSpace: number;
  load: number | undefined;
}

export interface Config {
  /** Undefined when running on the built-in defaults. */
  file: string | undefined;
  /** Where relative paths start. */
  directory: string;
  /** Every file that was read to make this model, with its stamp at the time. */
  sources: Record<string, string>;
  /** Our public name, in notices. */
  hostname: string;
  /** This machine's name, in greetings, Received and Message-ID. */
  machineName: string;
  /** The domain given to bare addresses. */
  origin: string;
  /** The domains in which our own users' addresses appear, in lower case. */
  ownDomains: string[];
  state: string;
  /** The daemon's account in system mode. */
  user: string | undefined;
  /** In system mode, who runs the commands of aliases and channels. */
  commandUser: string;
  accounts: "system" | string[];
  listen: Listener[];
  networks: Network[];
  tls: { key: string; certificate: string; place: Place } | undefined;
  dnsServers: string[];
  limits: Limits;
  routing: RoutingConfig;
  /** In search order. */
  channels: ChannelConfig[];
  /** For mail whose channel has left the configuration. */
  retry: Retry;
  notices: {
    signature: string;
    /** Hears of bad members in MMDF alias tables. */
    support: string;
    /** Gets mail that cannot be returned; undefined to go straight to `deadLetter`. */
    orphanage: string | undefined;
    deadLetter: string;
  };
  logs: { message: LogSettings; authorization: LogSettings };
}

export function logFilesOf({ logs, channels }: Config): string[] {
  const all = [logs.message, logs.authorization, ...channels.map(({ log }) => log)];
  return [...new Set(all.flatMap(({ file }) => file ?? []))];
}
