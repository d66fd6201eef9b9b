/** Collects the transport for each recipient domain, and turns them into channels. */

import * as is from "../../config/yaml/values.ts";
import { type ConfigDraft, matchesSchema, type SourceValue, type SettingOrigin } from "./config-draft.ts";

export interface RelayCredentials {
  user: string;
  password: SourceValue;
}

/** How mail is sent out. Without a relay, the next hop is the recipient's domain. */
export interface Transport {
  program: "smtp" | "uucp";
  relay?: string | undefined;
  login?: RelayCredentials | undefined;
}

export const DIRECT_TRANSPORT: Transport = { program: "smtp" };

/** Returns whether `pattern`, a domain or a `.suffix`, matches everything that `other` matches. */
export const domainPatternCovers = (pattern: string, other: string): boolean =>
  pattern === other || (pattern.startsWith(".") && other.endsWith(pattern));

const SERVICE_PORTS = new Map([
  ["smtp", "25"],
  ["submission", "587"],
  ["submissions", "465"],
  ["smtps", "465"],
]);

/** Returns the port number of a mail service's name, and any other value unchanged. */
export const portNumber = (written: string): string => SERVICE_PORTS.get(written.toLowerCase()) ?? written;

/** Matches `host`, `[host]` or `[ipv6:address]`, each with an optional `:port`. */
const RELAY_HOST = /^(?:\[(?:ipv6:)?([^\]]+)\]|([^:[]+))(?::(\w+))?$/i;

/** Converts a relay host to mmdf's syntax. Notes an invalid one, and returns undefined for it. */
export function parseRelayHost(draft: ConfigDraft, { value, origin }: SourceValue): string | undefined {
  const [, bracketed, bare, port] = RELAY_HOST.exec(value) ?? [];
  // mmdf uses brackets only around an IPv6 address.
  const host = bracketed?.includes(":") ? `[${bracketed}]` : (bracketed ?? bare ?? "");
  const relay = port === undefined ? host : `${host}:${portNumber(port)}`;
  if (!matchesSchema(is.endpoint, relay)) {
    draft.noteRisk("misroutes", origin, "mmdf needs one host, or host:port, here");
    return undefined;
  }
  // Postfix and sendmail look up MX records for a host name that has no brackets.
  if (bare !== undefined && !/^[\d.]+$/.test(bare)) {
    draft.noteDifference(origin, `mmdf connects to ${bare} itself, and does not look up its MX records`);
  }
  return relay;
}

interface ChannelDraft {
  transport: Transport;
  inbound?: true;
  domains?: string[];
}

export class RouteBuilder {
  /** The transport for mail that no domain route matches. */
  defaultTransport: Transport = DIRECT_TRANSPORT;
  /** The settings that every smtp channel gets. */
  readonly smtpSettings: {
    tls?: string;
    hello?: string;
    fallback?: string[];
    maxRecipients?: number;
    softBounce?: boolean;
  } = {};
  readonly #draft: ConfigDraft;
  readonly #ownDomains: string[];
  readonly #domains = new Map<string, Transport>();
  readonly #inbound = new Set<string>();

  /** `ownDomains` are the local and virtual domains, which no channel may list. */
  constructor(draft: ConfigDraft, ownDomains: string[]) {
    this.#draft = draft;
    this.#ownDomains = ownDomains;
  }

  /** Routes a domain or a `.suffix` to a transport. The first route for a pattern wins. */
  addDomain(written: string, transport: Transport, origin: SettingOrigin): void {
    const pattern = this.#parseDomainPattern({ value: written, origin });
    if (pattern === undefined || this.#domains.has(pattern)) return;
    if (this.#ownDomains.includes(pattern)) {
      this.#draft.noteOmitted(origin, "the domain is also local or virtual, which takes precedence");
      return;
    }
    const coveredDomain = this.#ownDomains.find((domain) => domainPatternCovers(pattern, domain));
    if (coveredDomain !== undefined) {
      this.#draft.noteDifference(
        origin,
        `${coveredDomain} is still delivered locally, although this pattern matches it`,
      );
    }
    this.#domains.set(pattern, transport);
  }

  /** Adds a relay domain, to which any client may send. */
  addInbound(item: SourceValue, withSubdomains: boolean): void {
    const pattern = this.#parseDomainPattern(item);
    if (pattern === undefined) return;
    if (!this.#ownDomains.includes(pattern)) this.#inbound.add(pattern);
    if (withSubdomains && !pattern.startsWith(".")) this.#inbound.add(`.${pattern}`);
  }

  /** Writes the channels into the draft, and returns the SMTP AUTH credentials that they use. */
  writeChannels(): Set<RelayCredentials> {
    const channels = this.#groupIntoChannels();
    this.#writeChannel(this.defaultTransport.program, { transport: this.defaultTransport });
    for (const [index, channel] of channels.entries()) {
      this.#writeChannel(`${channel.inbound ? "inbound" : "route"}${index + 1}`, channel);
    }
    const transports = [this.defaultTransport, ...channels.map(({ transport }) => transport)];
    return new Set(transports.map(({ login }) => login).filter((login) => login !== undefined));
  }

  /** Makes one channel for all the routes that have the same kind and the same transport. */
  #groupIntoChannels(): ChannelDraft[] {
    const channels = new Map<string, ChannelDraft>();
    const channelFor = (kind: string, transport: Transport): ChannelDraft => {
      const key = JSON.stringify([
        kind,
        transport.program,
        transport.relay,
        transport.login?.password.origin,
      ]);
      const channel = channels.get(key) ?? { transport };
      channels.set(key, channel);
      return channel;
    };
    for (const pattern of new Set([...this.#domains.keys(), ...this.#inbound])) {
      const keys = withParentPatterns(pattern);
      const inbound = keys.some((key) => this.#inbound.has(key));
      const [transport = this.defaultTransport] = keys.flatMap((key) => this.#domains.get(key) ?? []);
      const channel = channelFor(inbound ? "inbound" : "domains", transport);
      if (inbound) channel.inbound = true;
      channel.domains ??= [];
      channel.domains.push(pattern);
    }
    return [...channels.values()];
  }

  #parseDomainPattern(item: SourceValue): string | undefined {
    const isValid = this.#draft.validate(is.domainPattern, item, "a domain or .domain");
    return isValid ? is.domainPattern.parse(item.value) : undefined;
  }

  #writeChannel(name: string, { transport: { program, relay, login }, ...selection }: ChannelDraft): void {
    // Channels that share a login share its file, so that a new password is written once.
    const savedPassword = this.#draft.passwords.find(({ origin }) => origin === login?.password.origin);
    const file = savedPassword?.file ?? `${name}.password`;
    this.#draft.set(["channels", name], {
      program,
      ...selection,
      relay,
      ...(login && { login: { user: login.user, passwordFile: `./${file}` } }),
      ...(program === "smtp" && this.smtpSettings),
    });
    if (!login || savedPassword) return;
    this.#draft.passwords.push({ ...login.password, file });
    if (this.smtpSettings.tls === undefined) {
      this.#draft.noteDifference(
        login.password.origin,
        "mmdf uses SMTP AUTH only over TLS with a verified certificate",
      );
    }
  }
}

/** Lists a pattern and the `.domain` patterns that cover it, the most specific first. */
function withParentPatterns(pattern: string): string[] {
  return [pattern, ...[...pattern.matchAll(/\./g)].map(({ index }) => pattern.slice(index))];
}
