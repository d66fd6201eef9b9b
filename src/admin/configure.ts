/** Loads and checks the configuration, and builds the resolver, tables and router that depend only on it. */

import { channelDrivers } from "../../channels/index.ts";
import { Diagnostics, type FileLocation, formatDiagnostic } from "../config/diagnostics.ts";
import { loadConfig } from "../config/load.ts";
import type { Config } from "../config/model/config.ts";
import { writeConfigSummary } from "../config/summary.ts";
import { Router } from "../routing/router.ts";
import { createDns, type Dns } from "../base/net/dns.ts";
import type { LogSettings } from "../base/log/log.ts";
import { tablesInUse } from "../config/model/tables-in-use.ts";
import type { StateTableReader } from "../tables/backend.ts";
import { Tables } from "../tables/tables.ts";
import { reportImportMarks } from "../config/import-marks.ts";
import { readTextFile } from "../base/os/text-file.ts";
import { auditOpenRelay } from "./audit-open-relay.ts";
import { auditAddressRules, auditAliases, auditRedirect } from "./audit-routing.ts";
import { auditConfig, readSecrets } from "./audit.ts";
import { findUnsetSecretVariables } from "./secret-variables.ts";
import { storeIdentity } from "./store.ts";

/** Throws one CommandError that lists all the configuration's errors. */
export function loadConfigOrThrow(
  file: string | undefined,
  diagnostics = new Diagnostics(),
  unsavedYaml?: string,
): Config {
  const config = loadConfig(file, channelDrivers, diagnostics, unsavedYaml);
  if (!config) throw diagnostics.toCommandError();
  return config;
}

/**
 * Everything that the daemon needs in order to run. In system mode the master reads it and passes it on, so
 * the daemon needs no permission to read the files.
 */
export interface LoadedConfig {
  config: Config;
  secrets: Record<string, string>;
  warnings: string[];
  /** The daemon exists for one queue run. It serves no SMTP, and delivers only what a command asks for. */
  isOneShot?: boolean;
}

function reportChangesNeedingRestart(
  config: Config,
  running: Config,
  place: FileLocation,
  diagnostics: Diagnostics,
): void {
  for (const key of ["state", "user"] as const) {
    if (config[key] !== running[key]) diagnostics.error(place, `a change of ${key} needs a restart`);
  }
  if (storeIdentity(config) !== storeIdentity(running)) {
    diagnostics.error(place, "a change of the queue's database, node or lease needs a restart");
  }
}

/**
 * Throws CommandError if the configuration has errors. On a reload, `running` is the one now in use. `unsavedYaml` is
 * used in place of the file's content.
 */
export async function loadForDaemon(
  file: string | undefined,
  running?: Config,
  unsavedYaml?: string,
): Promise<LoadedConfig> {
  const diagnostics = new Diagnostics();
  const config = loadConfigOrThrow(file, diagnostics, unsavedYaml);
  await auditConfig(config, diagnostics);
  // A site that has always run this way must still start after an upgrade.
  auditOpenRelay(config, "warning", diagnostics);
  const secrets = readSecrets(config, diagnostics);
  // The daemon starts all the same, so that the other channels' mail keeps moving.
  for (const { place, text } of findUnsetSecretVariables(config)) {
    diagnostics.warning(place, `${text}; its mail will be deferred`);
  }
  if (running) reportChangesNeedingRestart(config, running, { file: file ?? "" }, diagnostics);
  if (diagnostics.errors.length > 0) throw diagnostics.toCommandError();
  if (unsavedYaml === undefined) writeConfigSummary(config);
  return {
    config,
    secrets,
    warnings: diagnostics.all.filter(({ severity }) => severity === "warning").map(formatDiagnostic),
  };
}

export function createLookups(
  config: Config,
  secrets?: LoadedConfig["secrets"],
  dns = createDns(config.dnsServers, config.dnssec),
  readState?: StateTableReader,
): { dns: Dns; tables: Tables; router: Router } {
  const tables = new Tables(dns, tablesInUse(config), { secrets, readState });
  return { dns, tables, router: new Router(config, tables, secrets) };
}

export const createRouter = (config: Config): Router => createLookups(config).router;

export function mapLogSettings(config: Config, change: (log: LogSettings) => LogSettings): Config {
  return {
    ...config,
    logs: { message: change(config.logs.message), authorization: change(config.logs.authorization) },
    channels: config.channels.map((channel) => ({ ...channel, log: change(channel.log) })),
  };
}

/** Turns off logging to standard output, where it would mix with the output of a command that opens the queue. */
export const withQuietLogs = (config: Config): Config =>
  mapLogSettings(config, (log) => (log.file !== undefined || log.to === "syslog" ? log : { level: "fatal" }));

/** Runs every check of `mmdf check`. Returns undefined if the configuration cannot be loaded at all. */
export async function loadAndAuditConfig(
  file: string | undefined,
  diagnostics: Diagnostics,
): Promise<Config | undefined> {
  const config = loadConfig(file, channelDrivers, diagnostics);
  if (!config) return undefined;
  await auditConfig(config, diagnostics);
  readSecrets(config, diagnostics);
  if (diagnostics.errors.length === 0) {
    const router = createRouter(config);
    await auditAliases(config, router, diagnostics);
    await auditAddressRules(config, router, diagnostics);
    await auditRedirect(router, diagnostics);
    if (config.lists.length > 0) {
      const { auditLists } = await import("./audit-lists.ts");
      await auditLists(config, router, diagnostics);
    }
  }
  for (const { place, text } of findUnsetSecretVariables(config)) {
    diagnostics.error(place, `${text}; set it for the daemon and for this check, or use a file`);
  }
  auditOpenRelay(config, "error", diagnostics);
  if (file !== undefined) reportImportMarks(file, readTextFile(file), diagnostics);
  return config;
}
