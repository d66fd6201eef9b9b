/** Puts the model together from mmdf.yaml, the tailor file and the defaults. */

import { hostname as systemHostname } from "node:os";
import { join, resolve } from "node:path";
import { ownLogin } from "../system/identity.ts";
import type { LogSettings } from "../system/log.ts";
import { formatEndpoint } from "../system/network.ts";
import type { Diagnostics } from "./diagnostics.ts";
import { personalState } from "./locate.ts";
import type { AliasTable, Config, Limits, Listener, Retry, RoutingConfig } from "./model.ts";
import { buildChannels, buildRoutes, localChannelName } from "./yaml/channels.ts";
import { type Layers, layered, logSettings } from "./yaml/layers.ts";
import { buildRules } from "./yaml/rules.ts";

const MINUTE = 60_000;
const HOUR = 60 * MINUTE;

const RETRY: Retry = { first: MINUTE, max: HOUR, warn: 4 * HOUR, fail: 5 * 24 * HOUR };
const LIMITS: Limits = {
  messageSize: 25e6,
  headerSize: 1e6,
  recipients: 1000,
  hops: 50,
  connections: 1000,
  workers: 20,
  freeSpace: 0,
  load: undefined,
};
const LOOPBACK = [
  { address: "127.0.0.0", prefix: 8 },
  { address: "::1", prefix: 128 },
];

function listeners({ settings, document }: Layers, diagnostics: Diagnostics): Listener[] {
  const written = settings.listen ?? [
    { address: { host: "127.0.0.1", port: settings.user === undefined ? 2525 : 25 }, starttls: undefined },
  ];
  return written.map(({ address, starttls }, index) => {
    const place = document.placeOf(["listen", index]);
    const isSame = (other: (typeof written)[number]): boolean =>
      other.address.host === address.host && other.address.port === address.port;
    if (written.findIndex(isSame) < index) diagnostics.error(place, "this address is listed twice");
    if (starttls && !settings.tls) {
      diagnostics.error(place, 'STARTTLS needs a key and certificate under "tls"');
    }
    return { ...address, startTls: starttls ?? settings.tls !== undefined, place };
  });
}

function routing(
  layers: Layers,
  hostname: string,
  ownDomains: string[],
  diagnostics: Diagnostics,
): RoutingConfig {
  const { settings, document, directory, tailor } = layers;
  const relayOnly = settings.domains?.length === 0 && !tailor;
  const aliases = (settings.aliases ?? []).map((written, index): AliasTable => {
    const place = document.placeOf(["aliases", index]);
    const table = { name: "aliases", kind: "aliases", file: resolve(directory, written), place } as const;
    return { table, trusted: true, bypassable: false };
  });
  const ownNames = tailor
    ? [hostname, ...tailor.ownNames]
    : relayOnly
      ? [hostname, "localhost"]
      : ["localhost"];
  return {
    ownNames: ownNames.map((name) => name.toLowerCase()),
    relayOnly,
    routes: buildRoutes(layers, hostname, diagnostics),
    rules: buildRules(layers, ownDomains, diagnostics),
    domains: tailor?.domains ?? [],
    aliases: [...aliases, ...(tailor?.aliases ?? [])],
    localChannel: localChannelName(layers),
    tagCharacters: settings.tags ?? tailor?.tagCharacters ?? "+",
    mailIds: tailor?.mailIds,
  };
}

/** Bare names are meant for this host's users, so their domain must be one that is delivered here. */
function defaultOrigin({ settings: { domains = [] }, tailor }: Layers, hostname: string): string {
  const isLocal =
    tailor !== undefined || domains.some((domain) => domain.toLowerCase() === hostname.toLowerCase());
  return isLocal ? hostname : (domains[0] ?? hostname);
}

function logs(layers: Layers, name: "message" | "channel" | "authorization"): LogSettings {
  const { settings, tailor } = layers;
  const shared = logSettings(layers, tailor?.logs[name] ?? { level: "info" }, settings.log);
  return name === "message" ? shared : logSettings(layers, shared, settings.log?.[name]);
}

export function assemble(layers: Layers, diagnostics: Diagnostics): Omit<Config, "file" | "sources"> {
  const { settings, document, directory, tailor } = layers;
  const hostname = settings.hostname ?? tailor?.hostname ?? systemHostname();
  const defaultState = tailor?.state ?? (settings.user === undefined ? personalState() : "/var/lib/mmdf");
  const state = resolve(directory, settings.state ?? defaultState);
  const retry = layered(RETRY, tailor?.retry, settings.retry);
  const origin = settings.origin ?? defaultOrigin(layers, hostname);
  const ownDomains = [...new Set([hostname, origin, "localhost"].map((name) => name.toLowerCase()))];
  const support = tailor?.support ?? "postmaster";

  return {
    directory,
    hostname,
    machineName: settings.hostname ?? tailor?.machineName ?? hostname,
    origin,
    ownDomains,
    state,
    user: settings.user,
    commandUser: settings.commandUser ?? "nobody",
    accounts: settings.accounts ?? (tailor || settings.user !== undefined ? "system" : [ownLogin()]),
    listen: listeners(layers, diagnostics),
    networks: settings.networks ?? LOOPBACK,
    tls: settings.tls && {
      key: resolve(directory, settings.tls.key),
      certificate: resolve(directory, settings.tls.certificate),
      place: document.placeOf(["tls"]),
    },
    dnsServers: (settings.dns?.servers ?? []).map(({ host, port }) => formatEndpoint(host, port ?? 53)),
    limits: layered(LIMITS, tailor?.limits, settings.limits),
    routing: routing(layers, hostname, ownDomains, diagnostics),
    channels: buildChannels(layers, retry, logs(layers, "channel")),
    retry,
    notices: {
      signature: tailor?.signature ?? "Mail System",
      support,
      orphanage: (tailor?.orphanage ?? support) || undefined,
      deadLetter: tailor?.deadLetter ?? join(state, "dead-letters"),
    },
    logs: { message: logs(layers, "message"), authorization: logs(layers, "authorization") },
  };
}
