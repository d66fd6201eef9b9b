/**
 * Converts a configuration that was loaded from a tailor file into an equivalent mmdf.yaml.
 * The table files are not converted: the YAML names them where they are.
 */

import { isDeepStrictEqual } from "node:util";
import { stringify } from "yaml";
import { channelDrivers } from "../../../../channels/index.ts";
import type { ChannelConfig, Config, RetryConfig, TableSpec } from "../../../config/model/config.ts";
import { UNRESTRICTED_POLICY, DEFAULT_ADDRESS_STYLE } from "../../../config/model/defaults.ts";
import type { LogSettings } from "../../../base/log/log.ts";
import { oneLine } from "../../../base/text-format.ts";
import { formatValue } from "../../../config/yaml/key.ts";

type YamlMap = Record<string, unknown>;

/** Returns undefined for zero or no duration. */
const formatDuration = (milliseconds: number | undefined): string | undefined =>
  milliseconds ? formatValue(milliseconds, "time") : undefined;

/** Returns a table's name, by which the YAML refers to it, and any other value unchanged. */
function replaceTableWithName(value: unknown): unknown {
  const isTable = value instanceof Object && "place" in value && "name" in value;
  return isTable ? value.name : value;
}

/** Returns the settings that differ from their defaults, or undefined if none does. */
function omitDefaults<T extends object>(settings: T, defaults: Partial<T> = {}): YamlMap | undefined {
  const differing = Object.entries(settings)
    .filter(([key, value]) => value !== undefined && !isDeepStrictEqual(value, Reflect.get(defaults, key)))
    .map(([key, value]) => [key, replaceTableWithName(value)] as const);
  return differing.length > 0 ? Object.fromEntries(differing) : undefined;
}

const toYamlMap = (value: unknown): YamlMap => Object.fromEntries(Object.entries(value ?? {}));

function convertTable(spec: TableSpec): unknown {
  const description = spec.description === spec.name ? undefined : spec.description;
  if (spec.kind === "mmdf") return description === undefined ? spec.file : { file: spec.file, description };
  if (spec.kind === "regexp") return { type: "regexp", file: spec.file, options: spec.options, description };
  if (spec.kind === "rbl") return { type: "rbl", zone: spec.zone, link: spec.link, description };
  return spec.kind === "dns" ? { type: "dns", description } : undefined;
}

/**
 * Returns a channel's `program` and its settings.
 * A channel that YAML cannot express holds its mail instead.
 */
function convertDriver({ name: channelName, program: name, traits, settings }: ChannelConfig): YamlMap {
  if (traits.holdsUnrouted && channelName.toLowerCase() !== "delay") {
    return { program: "hold", reason: "only the channel named delay can have that program" };
  }
  const { error } = channelDrivers[name]?.settings.safeParse(settings) ?? {};
  if (channelDrivers[name] && !error) return { program: name, ...settings };
  return {
    program: "hold",
    reason: error ? `its settings for ${name} are not valid` : `there is no program "${name}"`,
  };
}

function convertLog(settings: LogSettings, inherited: LogSettings): YamlMap | undefined {
  // A log without a file must name its destination, or it would inherit the file.
  const wouldInheritFile = inherited.file && !settings.file;
  const to = settings.to ?? (wouldInheritFile ? "stdout" : undefined);
  return omitDefaults({ ...settings, to }, inherited);
}

function convertRetry(retry: RetryConfig, inherited?: RetryConfig): YamlMap | undefined {
  const formatTimes = (times: RetryConfig | undefined): YamlMap => ({
    warn: formatDuration(times?.warn),
    fail: formatDuration(times?.fail),
  });
  return omitDefaults(formatTimes(retry), formatTimes(inherited));
}

/** `written` holds the channel's settings from the existing YAML, which override the tailor file's. */
function convertChannel(channel: ChannelConfig, written: YamlMap, config: Config): YamlMap {
  const { name, description, queue, ownName, peerLogin, mode, table, relay } = channel;
  const driver = convertDriver(channel);
  const defaults = { queue: name, ownName: config.hostname, runs: "regular", host: driver.relay } as const;
  return {
    ...driver,
    ...omitDefaults<YamlMap>(
      { description, table, host: relay, queue, ownName, peerLogin, runs: mode },
      defaults,
    ),
    style: omitDefaults(channel.style, DEFAULT_ADDRESS_STYLE),
    policy: omitDefaults(channel.policy, UNRESTRICTED_POLICY),
    longestRest: formatDuration(channel.longestRest),
    ...written,
    retry: omitDefaults({ ...toYamlMap(written.retry), ...convertRetry(channel.retry, config.retry) }),
    log: convertLog(channel.log, config.logs.message),
  };
}

function convertChannels(config: Config, writtenChannels: YamlMap): Map<string, YamlMap> {
  const converted = new Map<string, YamlMap>();
  for (const channel of config.channels) {
    if (channel.name === "delay" && !config.routing.hasDelayChannel) continue;
    const writtenName = Object.keys(writtenChannels).find(
      (name) => name.toLowerCase() === channel.name.toLowerCase(),
    );
    const written = writtenName === undefined ? {} : toYamlMap(writtenChannels[writtenName]);
    converted.set(channel.name, convertChannel(channel, written, config));
  }
  return converted;
}

/**
 * `written` holds the settings of the YAML file that named the tailor file, if there was one.
 * They are kept.
 */
export function convertTailor(config: Config, written: YamlMap): string {
  const { routing, authorization, notices, logs } = config;
  const { tailor: _, channels: writtenChannels, ...kept } = written;
  const settings = {
    hostname: config.hostname,
    ...kept,
    ...omitDefaults({ machineName: config.machineName }, { machineName: config.hostname }),
    ownNames: routing.ownNames,
    state: config.state,
    user: config.user,
    accounts: config.accounts,
    trustedUsers: config.trustedUsers,
    tags: routing.tagCharacters,
    ...omitDefaults(
      { addMessageId: config.addMessageId, lookUpClients: config.lookUpClients },
      { addMessageId: false, lookUpClients: false },
    ),
    commandDirectory: config.commandDirectory,
    retry: { ...toYamlMap(kept.retry), ...convertRetry(config.retry) },
    limits: { ...toYamlMap(kept.limits), hops: config.limits.hops, messageSize: config.limits.messageSize },
    notices: { ...notices, orphanage: notices.orphanage ?? "" },
    log: { ...logs.message, authorization: convertLog(logs.authorization, logs.message) },
    tables: new Map(config.tables.map((table) => [table.name, convertTable(table)])),
    tableEdits: config.tableEdits,
    hostTables: routing.domainTables.map((hostTable) =>
      omitDefaults(hostTable, { suffix: "", route: false, partial: false, abort: false }),
    ),
    aliases: routing.aliases.map(({ isPublic, ...source }) =>
      source.table.kind === "aliases"
        ? source.table.file
        : omitDefaults({ ...source, public: isPublic }, { trusted: false, bypassable: true, public: false }),
    ),
    mailIds: omitDefaults({ logins: routing.mailIds, names: routing.mailNames }),
    authorization: {
      ...omitDefaults(authorization),
      refusedClients: authorization.refusedClients
        .filter((table) => config.tables.includes(table))
        .map(({ name }) => name),
    },
    localChannel: routing.localChannel,
    channels: convertChannels(config, toYamlMap(writtenChannels)),
  };
  const yaml = stringify(settings, { aliasDuplicateObjects: false, lineWidth: 0 });
  return `# Converted from ${oneLine(config.file ?? "")}. The order of hostTables, aliases and channels is the order of search.\n${yaml}`;
}
