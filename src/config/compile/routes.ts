/**
 * Compiles `domains`, `virtual` and each channel's `domains` into the table of routes, which is like Postfix's
 * transport table. Channels that are misnamed or that conflict are reported as errors.
 */

import { MATCH_ANY } from "../../mail/address/patterns.ts";
import { type Diagnostics, formatLocation } from "../diagnostics.ts";
import { type TableEntry, type TableSpec, VIRTUAL_DOMAIN_ROUTE } from "../model/config.ts";
import type { YamlPath } from "../yaml/document.ts";
import type { YamlChannelEntry } from "../yaml/channel-schema.ts";
import { isSameChannelName, listChannelEntries, localChannelName, traitsOfChannelEntry } from "./channels.ts";
import { splitDomainList } from "./domain-lists.ts";
import { type ConfigLayers, isOwnName } from "./layers.ts";
import { isContentFilterChannel } from "./content-filter.ts";
import { isFallbackEntry } from "./fallback.ts";
import { isLargeMailEntry } from "./large-mail.ts";

/** The router chooses the channels with these names itself, for addresses that it cannot route. */
const RESERVED_CHANNEL_NAME = /^(delay|badhosts|badusers)$/i;

class RouteTableBuilder {
  readonly entries = new Map<string, TableEntry>();
  readonly #layers: ConfigLayers;
  readonly #diagnostics: Diagnostics;
  readonly #localChannel: string;
  /** The names of the channels so far, in lower case. */
  readonly #channelNames = new Set<string>();

  constructor(layers: ConfigLayers, diagnostics: Diagnostics) {
    this.#layers = layers;
    this.#diagnostics = diagnostics;
    this.#localChannel = localChannelName(layers);
  }

  addLocalDomains(hostname: string): void {
    const { settings } = this.#layers;
    const defaultDomains = isOwnName(this.#layers, hostname) ? [] : [hostname];
    for (const [index, domain] of splitDomainList(settings.domains ?? defaultDomains).literals) {
      this.#addRoute(domain.toLowerCase(), this.#localChannel, ["domains", index]);
    }
  }

  /** A domain that is also local, or on a channel, stays there, so that it has mailboxes as well as aliases. */
  addVirtualDomains(): void {
    const { virtual = {} } = this.#layers.settings;
    for (const domain of Array.isArray(virtual) ? [] : Object.keys(virtual)) {
      const key = domain.toLowerCase();
      if (!this.entries.has(key)) this.#addRoute(key, VIRTUAL_DOMAIN_ROUTE, ["virtual", domain]);
    }
  }

  addChannel(name: string, entry: YamlChannelEntry): void {
    this.#checkName(name, entry);

    const { settings, tailor } = this.#layers;
    const path = ["channels", name];
    const local = this.#localChannel;
    const { deliversToAccounts } = traitsOfChannelEntry(this.#layers, name, entry);
    const hasOtherRoute = this.#hasOtherRoute(name, entry);
    if (deliversToAccounts && !hasOtherRoute) {
      this.#reportError(
        path,
        `there is already a local channel, "${local}"; list local domains in the top-level "domains"`,
      );
    } else if (isSameChannelName(name, local) && !deliversToAccounts && !tailor && !settings.localChannel) {
      this.#reportError(path, `the name "${local}" is reserved for the channel with "program: local"`);
    } else if (entry.domains) {
      for (const [index, pattern] of splitDomainList(entry.domains, entry.subdomains).literals) {
        this.#addRoute(pattern.toLowerCase(), name, [...path, "domains", index]);
      }
    } else if (entry.inbound) {
      this.#reportError(
        [...path, "inbound"],
        "inbound needs a list of domains; without one, this host would be an open relay",
      );
    } else if (!hasOtherRoute && !entry.senders) {
      this.#addRoute(MATCH_ANY, name, path);
    }
  }

  #checkName(name: string, entry: YamlChannelEntry): void {
    const path = ["channels", name];
    const { holdsUnrouted } = traitsOfChannelEntry(this.#layers, name, entry);
    // A channel with a table may come from a tailor file, which allows any name.
    const isValid = entry.table === undefined ? /^\w[\w.-]*$/.test(name) : name !== VIRTUAL_DOMAIN_ROUTE;
    if (isSameChannelName(name, "delay") !== holdsUnrouted) {
      this.#reportError(
        path,
        'the channel named "delay" must have "program: delay", and no other channel may',
      );
    } else if (!isValid || this.#channelNames.has(name.toLowerCase())) {
      this.#reportError(
        path,
        `the channel name "${name}" is a duplicate, or is invalid; use letters, digits, dots and hyphens`,
      );
    }
    this.#channelNames.add(name.toLowerCase());
  }

  /** Whether the router can reach the channel without this table, so that it must not become the default route. */
  #hasOtherRoute(name: string, entry: YamlChannelEntry): boolean {
    if (isSameChannelName(name, this.#localChannel) || entry.table !== undefined) return true;
    if (isContentFilterChannel(this.#layers, name) || isFallbackEntry(this.#layers, name)) return true;
    if (isLargeMailEntry(this.#layers, name)) return true;
    const { holdsUnrouted } = traitsOfChannelEntry(this.#layers, name, entry);
    if (RESERVED_CHANNEL_NAME.test(name) && (holdsUnrouted || entry.host !== undefined)) return true;
    const tailorChannels = this.#layers.tailor?.channels ?? [];
    return tailorChannels.some((channel) => isSameChannelName(channel.name, name));
  }

  #addRoute(pattern: string, channel: string, path: YamlPath): void {
    const earlier = this.entries.get(pattern);
    if (!earlier) {
      this.entries.set(pattern, {
        key: pattern,
        value: channel,
        place: this.#layers.document.locationOf(path),
      });
      return;
    }
    if (earlier.value === channel) return;
    const earlierChannel = `"${earlier.value}" (${formatLocation(earlier.place)})`;
    if (pattern === MATCH_ANY) {
      this.#reportError(
        path,
        `the default route is already channel ${earlierChannel}; give one of the two channels a list of domains`,
      );
    } else {
      this.#reportError(path, `${pattern} is already routed to channel ${earlierChannel}`);
    }
  }

  #reportError(path: YamlPath, message: string): void {
    this.#diagnostics.error(this.#layers.document.locationOf(path), message);
  }
}

/** Builds the table from domain patterns to channel names. */
export function buildRoutes(layers: ConfigLayers, hostname: string, diagnostics: Diagnostics): TableSpec {
  const builder = new RouteTableBuilder(layers, diagnostics);
  builder.addLocalDomains(hostname);
  for (const [name, entry] of listChannelEntries(layers)) builder.addChannel(name, entry);
  builder.addVirtualDomains();
  const place = layers.document.locationOf([]);
  return { name: "routes", kind: "inline", entries: [...builder.entries.values()], place };
}
