/** `mmdf config show` prints the effective settings, and where each was set. */

import { resolve } from "node:path";
import type { Command } from "commander";
import { channelDrivers } from "../../channels/index.ts";
import {
  type EffectiveSetting,
  listEffectiveSettings,
  type SettingSource,
  toSettingsObject,
  type WrittenSettings,
} from "../admin/effective-settings.ts";
import { CommandError, Exit } from "../base/errors.ts";
import { printJson, printLines } from "../base/os/stdout.ts";
import { readTextFile } from "../base/os/text-file.ts";
import { didYouMean, oneLine } from "../base/text-format.ts";
import { convertTailor } from "../compat/mmdf/import/convert.ts";
import { BUILT_IN_DEFAULTS, Diagnostics, formatLocation } from "../config/diagnostics.ts";
import { isTailorFile } from "../config/load.ts";
import { type Config, findChannelConfig, findTableSpec } from "../config/model/config.ts";
import { parseYaml, type YamlDocument, type YamlPath } from "../config/yaml/document.ts";
import { postfixNameHint } from "../config/yaml/postfix-names.ts";
import { addSubcommand, type CliContext } from "./subcommand.ts";

interface ShowFlags {
  json?: true;
  sources?: true;
  defaults: boolean;
}

function parseOrThrow(file: string, text: string): YamlDocument {
  const diagnostics = new Diagnostics();
  const document = parseYaml(file, text, channelDrivers, diagnostics);
  if (!document) throw diagnostics.toCommandError();
  return document;
}

function hasPath(content: unknown, path: YamlPath): boolean {
  let value = content;
  for (const key of path) value = value instanceof Object ? Reflect.get(value, key) : undefined;
  return value !== undefined;
}

/** A tailor file's settings are shown under the keys that `mmdf config convert` would give them. */
function readWrittenSettings(config: Config): WrittenSettings {
  const { file = BUILT_IN_DEFAULTS } = config;
  const text = config.file === undefined ? "" : readTextFile(file);
  const isTailorOnly = isTailorFile(file, text);
  const document = parseOrThrow(file, isTailorOnly ? "" : text);
  const settings: Record<string, unknown> = { ...(document.content as object) };

  function sourceInYaml(path: YamlPath): SettingSource {
    const { variable, file: valueFile } = document.originOf(path) ?? {};
    return { ...document.locationOf(path), variable, valueFile };
  }
  if (!isTailorOnly && typeof settings.tailor !== "string") {
    return { content: settings, hasTailorFile: false, sourceOf: sourceInYaml };
  }

  const tailorFile = isTailorOnly ? file : resolve(config.directory, String(settings.tailor));
  const converted = parseOrThrow(file, convertTailor(config, settings));
  return {
    content: { ...(converted.content as object), tailor: settings.tailor },
    hasTailorFile: true,
    sourceOf(path) {
      if (hasPath(settings, path)) return sourceInYaml(path);
      const [section, name = ""] = path.map(String);
      const channel = section === "channels" ? findChannelConfig(config, name) : undefined;
      const table = section === "tables" ? findTableSpec(config, name) : undefined;
      const { place } = channel ?? table ?? {};
      return place?.file === tailorFile ? place : { file: tailorFile };
    },
  };
}

/** Gives a key as the reference writes it, such as `listen[0].tls`. */
const formatKey = (path: YamlPath): string =>
  path
    .map((key) => (typeof key === "number" ? `[${key}]` : `.${String(key)}`))
    .join("")
    .slice(1);

function formatShownValue(value: unknown): string {
  if (Array.isArray(value)) return `[${value.map(formatShownValue).join(", ")}]`;
  const isPlain = typeof value === "string" && /^[^\p{C}\s,#]+(?: [^\p{C}\s,#]+)*$/u.test(value);
  return isPlain ? value : JSON.stringify(value);
}

function formatSetting({ path, value, source, rule }: EffectiveSetting): string {
  const key = oneLine(formatKey(path));
  if (rule !== undefined) return `${key}:  # default: ${rule.replaceAll("`", "")}`;
  const origins = source
    ? [source.variable && `$${source.variable}`, source.valueFile, formatLocation(source)]
    : ["default"];
  return `${key}: ${formatShownValue(value)}  # ${origins.filter((origin) => origin !== undefined).join(", ")}`;
}

/** A key also selects the keys inside it. Throws CommandError for one that selects nothing. */
function selectSettings(all: EffectiveSetting[], keys: string[]): EffectiveSetting[] {
  const isWithin = ({ path }: EffectiveSetting, key: string): boolean =>
    path.some((_, index) => formatKey(path.slice(0, index + 1)) === key);
  for (const key of keys) {
    if (all.some((setting) => isWithin(setting, key))) continue;
    const known = all.flatMap(({ path }) => [formatKey(path), formatKey(path.slice(0, 1))]);
    const hint = postfixNameHint(key, channelDrivers) ?? didYouMean(key, known);
    throw new CommandError(Exit.usage, `no setting "${oneLine(key)}" has a value${hint}`);
  }
  return keys.length === 0 ? all : all.filter((setting) => keys.some((key) => isWithin(setting, key)));
}

async function showConfig(
  config: Config,
  keys: string[],
  { json, sources, defaults }: ShowFlags,
): Promise<void> {
  const all = await listEffectiveSettings(config, readWrittenSettings(config));
  const settings = selectSettings(all, keys).filter(({ source }) => defaults || source);
  if (sources) {
    for (const { path, value, source, rule } of settings) {
      await printJson({ key: formatKey(path), value, isDefault: !source, rule, ...source });
    }
  } else if (json) {
    await printJson(toSettingsObject(settings));
  } else {
    await printLines(settings.map(formatSetting));
  }
}

export function addConfigShowCommand(parent: Command, context: CliContext): void {
  addSubcommand(
    parent,
    "show [key...]",
    "print the effective settings, and where each was set",
    "mmdf config show limits channels.smtp",
  )
    .option("--no-defaults", "print only the settings that were set")
    .option("--json", "print one JSON object, with the keys of mmdf.yaml")
    .option("--sources", "print JSON, one object per setting, with where it was set")
    .action((keys: string[], flags: ShowFlags) => showConfig(context.loadConfig(), keys, flags));
}
