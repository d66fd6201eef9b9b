/** Builds the list of channels from mmdf.yaml, the tailor file, and the channels that always exist. */

import type { LogSettings } from "../../base/log/log.ts";
import { type ChannelTraits, DEFAULT_TRAITS } from "../model/channel-traits.ts";
import { type ChannelConfig, type RetryConfig, type TableSpec } from "../model/config.ts";
import type { TailorChannel } from "../tailor/tailor-config.ts";
import { mergeLayers, type ConfigLayers, mergeLogSettings } from "./layers.ts";
import { type YamlChannelEntry, COMMON_CHANNEL_KEYS } from "../yaml/channel-schema.ts";
import { buildAccessTable } from "./smtpd.ts";
import { hasKnownTableType } from "./table-references.ts";
import { LISTS_CHANNEL } from "../model/lists.ts";
import { DISCARD_CHANNEL } from "../model/routing-maps.ts";
import { buildChannelChecks } from "./message-filters.ts";
import type { NamedTables } from "./tables.ts";
import {
  DEFAULT_ADDRESS_STYLE,
  DEFAULT_CALLOUT,
  DEFAULT_CHANNEL_MODE,
  UNRESTRICTED_POLICY,
} from "../model/defaults.ts";
import { describeNextHop } from "../../mail/address/next-hop.ts";

export const isSameChannelName = (a: string, b: string): boolean => a.toLowerCase() === b.toLowerCase();

/** Returns a channel's driver-specific keys, unparsed, as they were written in mmdf.yaml. */
function writtenSettings({ document }: ConfigLayers, name: string): Record<string, unknown> {
  const { channels } = document.content as { channels?: Record<string, object> }; // The schema has validated this.
  const entries = Object.entries(channels?.[name] ?? {});
  return Object.fromEntries(
    entries.filter(([key, value]) => value !== undefined && !COMMON_CHANNEL_KEYS.includes(key)),
  );
}

/** A tailor file may name a program that does not exist. Such a channel has the default traits. */
function traitsOf(
  { drivers }: ConfigLayers,
  program: string,
  written: Record<string, unknown>,
): ChannelTraits {
  return drivers[program]?.traits(written) ?? DEFAULT_TRAITS;
}

export const traitsOfChannelEntry = (
  layers: ConfigLayers,
  name: string,
  { program }: YamlChannelEntry,
): ChannelTraits => traitsOf(layers, program, writtenSettings(layers, name));

/** Returns the name of the channel that delivers mail for this host. */
export function localChannelName(layers: ConfigLayers): string {
  const { settings, tailor } = layers;
  const configured = settings.localChannel ?? tailor?.localChannel;
  if (configured !== undefined) return configured;
  for (const [name, entry] of Object.entries(settings.channels ?? {})) {
    if (traitsOfChannelEntry(layers, name, entry).deliversToAccounts && !entry.domains) return name;
  }
  return "local";
}

/** Lists the channels of mmdf.yaml in file order. They need sorting because an object puts numeric keys first. */
export function listChannelEntries({
  settings,
  document,
  tailor,
}: ConfigLayers): [string, YamlChannelEntry][] {
  const lineOf = (name: string): number => document.locationOf(["channels", name]).line ?? 0;
  const defaultChannels = tailor ? {} : { smtp: { program: "smtp" } };
  const entries = Object.entries(settings.channels ?? defaultChannels);
  return entries.sort(([a], [b]) => lineOf(a) - lineOf(b));
}

/** Lists every channel before mmdf.yaml's keys are applied: the tailor file's, then local, mmdf.yaml's and delay. */
function inheritedChannels(layers: ConfigLayers): TailorChannel[] {
  const channels = [...(layers.tailor?.channels ?? [])];
  const entries = listChannelEntries(layers);
  const local = localChannelName(layers);
  const add = (name: string, program: string): void => {
    if (channels.some((channel) => isSameChannelName(channel.name, name))) return;
    channels.push({ name, program, settings: {}, place: layers.document.locationOf(["channels", name]) });
  };
  if (!entries.some(([name]) => isSameChannelName(name, local))) add(local, "local");
  for (const [name, { program }] of entries) add(name, program);
  const { routes, senderRoutes, localMail } = layers.settings;
  if (routes ?? senderRoutes ?? localMail?.route ?? localMail?.mailboxRoute ?? localMail?.fallbackRoute) {
    add(DISCARD_CHANNEL, "discard");
  }
  if (Object.keys(layers.settings.lists ?? {}).length > 0) add(LISTS_CHANNEL, "list");
  add("delay", "delay");
  return channels;
}

/** Whether the configuration lists the delay channel. The channel exists regardless, for this host's own mail. */
export function declaresDelayChannel(layers: ConfigLayers): boolean {
  const names = [
    ...listChannelEntries(layers).map(([name]) => name),
    ...(layers.tailor?.channels ?? []).map(({ name }) => name),
  ];
  return names.some((name) => isSameChannelName(name, "delay"));
}

function markFilesSecret(table: TableSpec): TableSpec {
  if ("tables" in table) return { ...table, tables: table.tables.map(markFilesSecret) };
  return table.kind === "text" || table.kind === "patterns" ? { ...table, isSecret: true } : table;
}

/** Compiles the tables that a driver's own settings name. */
function buildDriverTables(
  { drivers }: ConfigLayers,
  tables: NamedTables,
  { name, program, settings }: Pick<ChannelConfig, "name" | "program" | "settings">,
): ChannelConfig["tables"] {
  const compiled: ChannelConfig["tables"] = {};
  for (const [key, kind] of Object.entries(drivers[program]?.tableKeys ?? {})) {
    const written = [settings[key]].flat().filter((reference) => typeof reference === "string");
    const table = tables.references(written, "channels", name, key);
    if (table) compiled[key] = kind === "secret" ? markFilesSecret(table) : table;
  }
  return compiled;
}

function buildCallout(written: YamlChannelEntry["verifyRecipients"]): ChannelConfig["callout"] {
  if (!written) return undefined;
  return written === true ? DEFAULT_CALLOUT : mergeLayers(DEFAULT_CALLOUT, written);
}

/** Tables are searched with Postfix's keys, and a file or a list of patterns with those of `access.recipients`. */
function buildKnownRecipients(
  layers: ConfigLayers,
  tables: NamedTables,
  written: string | string[] | undefined,
  path: string[],
): Pick<ChannelConfig, "knownRecipients" | "recipientTables"> {
  const references = [written ?? []].flat().filter(hasKnownTableType);
  if (references.length === 0) {
    return { knownRecipients: buildAccessTable(layers, written, ...path), recipientTables: undefined };
  }
  const patterns = [written ?? []].flat().filter((entry) => !hasKnownTableType(entry));
  return {
    knownRecipients: patterns.length > 0 ? buildAccessTable(layers, patterns, ...path) : undefined,
    recipientTables: tables.references(references, ...path),
  };
}

interface ChannelDefaults {
  hostname: string;
  retry: RetryConfig;
  log: LogSettings;
}

export function buildChannels(
  layers: ConfigLayers,
  tables: NamedTables,
  defaults: ChannelDefaults,
): ChannelConfig[] {
  return inheritedChannels(layers).map((inherited) => {
    const [name, entry] =
      listChannelEntries(layers).find(([written]) => isSameChannelName(written, inherited.name)) ?? [];
    const findTable = (written: string | undefined, ...path: string[]): TableSpec | undefined =>
      tables.find(written, "channels", name ?? "", ...path);
    const { style, policy } = entry ?? {};
    const program = entry?.program ?? inherited.program;
    // The tailor file's driver settings are dropped if mmdf.yaml changes the channel's program.
    const settings = {
      ...(program === inherited.program ? inherited.settings : {}),
      ...(name === undefined ? {} : writtenSettings(layers, name)),
    };
    const traits = traitsOf(layers, program, settings);
    return {
      name: inherited.name,
      description: entry?.description ?? inherited.description,
      program,
      traits,
      settings,
      queue: entry?.queue ?? inherited.queue ?? inherited.name,
      ownName: entry?.ownName ?? inherited.ownName ?? defaults.hostname,
      peerLogin: entry?.peerLogin ?? inherited.peerLogin,
      mode: traits.passive ? "passive" : (entry?.runs ?? inherited.mode ?? DEFAULT_CHANNEL_MODE),
      table: findTable(entry?.table, "table") ?? inherited.table,
      relay:
        entry?.host ??
        traits.fixedNextHop ??
        (typeof settings.relay === "string" ? describeNextHop(settings.relay) : inherited.host),
      fallbacks: [settings.fallback].flat().filter((relay) => typeof relay === "string"),
      fallbackChannel:
        entry?.fallbackChannel === undefined
          ? undefined
          : {
              name: entry.fallbackChannel,
              place: layers.document.locationOf(["channels", name ?? "", "fallbackChannel"]),
            },
      largeMail: entry?.largeMail && {
        ...entry.largeMail,
        place: layers.document.locationOf(["channels", name ?? "", "largeMail"]),
      },
      style: mergeLayers(DEFAULT_ADDRESS_STYLE, inherited.style, {
        ...style,
        known: findTable(style?.known, "style", "known"),
      }),
      policy: mergeLayers(UNRESTRICTED_POLICY, inherited.policy, {
        ...policy,
        inSources: findTable(policy?.inSources, "policy", "inSources"),
        inDestinations: findTable(policy?.inDestinations, "policy", "inDestinations"),
        outSources: findTable(policy?.outSources, "policy", "outSources"),
        outDestinations: findTable(policy?.outDestinations, "policy", "outDestinations"),
      }),
      retry: mergeLayers(defaults.retry, inherited.retry, entry?.retry),
      longestRest: entry?.longestRest ?? inherited.longestRest,
      inbound: entry?.inbound ?? false,
      callout: buildCallout(entry?.verifyRecipients),
      tables: buildDriverTables(layers, tables, { name: name ?? inherited.name, program, settings }),
      onDemand: entry?.onDemand ?? false,
      ...buildKnownRecipients(layers, tables, entry?.knownRecipients, [
        "channels",
        name ?? "",
        "knownRecipients",
      ]),
      senderRelays: tables.references(entry?.senderRelays, "channels", name ?? "", "senderRelays"),
      contentChecks: buildChannelChecks(layers, tables, entry?.contentChecks, name ?? ""),
      generic: tables.references(entry?.generic, "channels", name ?? "", "generic"),
      log: mergeLogSettings(layers, mergeLayers(defaults.log, inherited.log), entry?.log),
      place: name === undefined ? inherited.place : layers.document.locationOf(["channels", name]),
    };
  });
}
