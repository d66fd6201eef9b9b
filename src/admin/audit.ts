/**
 * Checks the files, programs and accounts that a configuration names, and reads its keys and passwords.
 * Problems are added to a Diagnostics. `mmdf check` prints them, and an error stops a start or a reload.
 */

import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { driverOf } from "../../channels/index.ts";
import { BUILT_IN_DEFAULTS, type Diagnostics, type FileLocation } from "../config/diagnostics.ts";
import {
  type ChannelConfig,
  findChannelConfig,
  type Config,
  hasChannelPolicies,
  logFilesOf,
  type TableSpec,
} from "../config/model/config.ts";
import { tlsFilesOf } from "../config/model/smtpd.ts";
import { passwordInUrl } from "../config/model/queue.ts";
import { parseSigningKey } from "../mail/auth/dkim-keys.ts";
import { parseSrsSecrets } from "../routing/srs-secrets.ts";
import { errorCode, errorText } from "../base/errors.ts";
import { resolveModule } from "../base/resolve-module.ts";
import { findNotWorldReadable } from "../base/os/ownership.ts";
import { tablesInUse } from "../config/model/tables-in-use.ts";
import { fileStamp, readTextFile, readVerbatim } from "../base/os/text-file.ts";
import { createDns } from "../base/net/dns.ts";
import { parseWebhookSecrets } from "../base/net/webhook-signature.ts";
import { checkTableSource } from "../tables/check-table.ts";
import { auditAccounts } from "./accounts.ts";
import { auditRoutes } from "./audit-routing.ts";
import { auditSmtpd } from "./audit-smtpd.ts";
import { auditVolumeLimits } from "./audit-volume.ts";
import { alertSecretFiles, auditAlerts } from "./audit-alerts.ts";
import { auditWebhooks } from "./audit-webhooks.ts";
import { channelTlsFilesOf, keyPairsOfChannel, readCertificates, readKeyPairs } from "./certificates.ts";
import { readStoreSecrets } from "./store.ts";
import { auditTablePasswords, tableSecretFiles } from "./table-secrets.ts";
import { canEnterDirectory } from "../base/os/directory-access.ts";

/** A DKIM key, an SRS secret, or a secret of a webhook or an alert. */
interface SigningSecretFile {
  file: string;
  place: FileLocation;
  /** The setting that names the file. */
  setting: string;
  /** Throws if the file's contents are not valid. */
  parse: (contents: string, file: string) => unknown;
}

function signingSecretFiles({ dkim, srs, webhooks, alerts = [] }: Config): SigningSecretFile[] {
  const files: SigningSecretFile[] = [];
  for (const { file, place } of dkim) files.push({ file, place, setting: "dkim", parse: parseSigningKey });
  if (srs?.secretFile) {
    files.push({ file: srs.secretFile, place: srs.place, setting: "srs", parse: parseSrsSecrets });
  }
  for (const { name, secretFile: file, place } of webhooks) {
    files.push({ file, place, setting: `webhook ${name}`, parse: parseWebhookSecrets });
  }
  for (const receiver of alerts) {
    const { name, place } = receiver;
    files.push(...alertSecretFiles(receiver).map((each) => ({ ...each, place, setting: `alerts.${name}` })));
  }
  return files;
}

const channelSecretFiles = (channel: ChannelConfig, config: Config): string[] =>
  driverOf(channel)?.secretFiles(channel, config) ?? [];

function secretFilesOfTable(table: TableSpec): string[] {
  if ("tables" in table) return table.tables.flatMap(secretFilesOfTable);
  return table.isSecret && "file" in table ? [table.file] : [];
}

const secretTableFiles = ({ tables }: ChannelConfig): string[] =>
  Object.values(tables).flatMap(secretFilesOfTable);

const isWorldReadable = (file: string): boolean =>
  existsSync(file) && findNotWorldReadable(file) === undefined;

/** Returns the contents of every key and password file, by path. One that cannot be used is left out. */
export function readSecrets(config: Config, diagnostics: Diagnostics): Record<string, string> {
  const secrets: Record<string, string> = {};

  function addSecret(file: string, contents: string): void {
    if (contents.trim() === "") throw new Error(`${file} is empty`);
    secrets[file] = contents;
  }

  function reportFailure(place: FileLocation, setting: string, read: () => void): void {
    try {
      read();
    } catch (error) {
      diagnostics.error(place, `${setting}: ${errorText(error)}`);
    }
  }

  const { tls, queue } = config;
  if (tls) reportFailure(tls.place, "tls", () => Object.assign(secrets, readCertificates(config)));
  for (const channel of config.channels) {
    const files = channelSecretFiles(channel, config);
    reportFailure(channel.place, `channel ${channel.name}`, () => {
      for (const file of files) addSecret(file, readVerbatim(file));
      Object.assign(secrets, readKeyPairs(keyPairsOfChannel(channel, config)));
      // A table of passwords may be empty.
      for (const file of secretTableFiles(channel)) secrets[file] = readVerbatim(file);
      for (const warning of driverOf(channel)?.auditSecrets(channel, { config, secrets }) ?? []) {
        diagnostics.warning(channel.place, `channel ${channel.name}: ${warning}`);
      }
    });
  }
  const { passwordFile: proxyPasswordFile, place: proxyPlace } = config.httpProxy ?? {};
  if (proxyPasswordFile && proxyPlace) {
    reportFailure(proxyPlace, "httpProxy", () =>
      addSecret(proxyPasswordFile, readVerbatim(proxyPasswordFile)),
    );
  }
  if (queue) reportFailure(queue.place, "queue", () => Object.assign(secrets, readStoreSecrets(queue)));
  for (const { table, file } of tableSecretFiles(config)) {
    reportFailure(table.place, `table ${table.name}`, () => addSecret(file, readVerbatim(file)));
  }
  for (const { file, place, setting, parse } of signingSecretFiles(config)) {
    reportFailure(place, setting, () => {
      const contents = readTextFile(file);
      if (contents.trim() !== "") parse(contents, file);
      addSecret(file, contents);
    });
  }
  return secrets;
}

/** MMDF sends mail for unknown hosts and unknown users to a smart host through channels with these names. */
const FALLBACK_CHANNEL_NAME = /^bad(hosts|users)$/i;

/** A missing filter would defer all mail, so it must stop a start or a reload. */
function auditSiteFilters({ messageFilters, directory }: Config, diagnostics: Diagnostics): void {
  for (const { name, place } of messageFilters.siteFilters) {
    try {
      resolveModule(name, directory);
    } catch (error) {
      diagnostics.error(place, `filters: ${errorText(error)}`);
    }
  }
}

function auditChannel(channel: ChannelConfig, config: Config, diagnostics: Diagnostics): void {
  const { name, program, place, retry, relay, traits } = channel;
  const warn = (text: string): void => diagnostics.warning(place, `channel ${name}: ${text}`);
  try {
    const driver = driverOf(channel);
    if (!driver) warn(`there is no program "${program}", so mail will wait`);
    for (const warning of driver?.audit(channel, config) ?? []) warn(warning);
  } catch (error) {
    warn(`${errorText(error)}; its mail will wait`);
  }
  const keyFiles = keyPairsOfChannel(channel, config).map(({ key }) => key);
  for (const file of [...channelSecretFiles(channel, config), ...keyFiles, ...secretTableFiles(channel)]) {
    if (isWorldReadable(file)) warn(`every user can read ${file}; chmod 600 it`);
  }
  if (channel.callout && traits.nextHopSyntax === "name") {
    warn("verifyRecipients is ignored, because only an smtp or lmtp channel has a server to ask");
  }
  if (traits.needsMailbox && !channel.recipientTables) {
    warn("{mailbox} needs a table such as hash:FILE in knownRecipients, so mail will be deferred");
  } else if (traits.writesAsUser && !channel.knownRecipients && !channel.recipientTables) {
    warn("without knownRecipients, a mailbox is created for any address that gets mail");
  }
  if (FALLBACK_CHANNEL_NAME.test(name) && !relay) {
    warn("this channel is not used, because host= does not name a smart host");
  }
  if (!traits.holdsUnrouted && retry.fail <= retry.first) {
    warn("retry.fail is no later than retry.first, so nothing is retried");
  }
}

function auditPostgresQueue({ queue, state, srs }: Config, diagnostics: Diagnostics): void {
  if (!queue) return;
  const { place, passwordFile, urlFile, sslmode } = queue;
  const warn = (text: string): void => diagnostics.warning(place, `queue: ${text}`);
  if (passwordFile && isWorldReadable(passwordFile)) {
    warn(`every user can read ${passwordFile}; chmod 600 it`);
  }
  if (passwordInUrl(queue) && urlFile !== undefined && isWorldReadable(urlFile)) {
    warn("every user can read the password in its URL; use passwordFile");
  }
  if (sslmode === "require") {
    warn("with sslmode=require, the database's certificate is not verified; use verify-full");
  }
  if (srs && !srs.secretFile) {
    warn(
      "give every node the same srs.secretFile, or a node will reject bounces of mail that another node forwarded",
    );
  }
  const sqliteDirectory = join(state, "queue");
  if (existsSync(join(sqliteDirectory, "queue.sqlite"))) {
    warn(
      `any mail in ${sqliteDirectory} is not delivered until "mmdf queue migrate --to postgres" has moved it`,
    );
  }
}

function auditProxyPassword({ httpProxy }: Config, diagnostics: Diagnostics): void {
  if (!httpProxy?.passwordFile || !isWorldReadable(httpProxy.passwordFile)) return;
  diagnostics.warning(
    httpProxy.place,
    `httpProxy: every user can read ${httpProxy.passwordFile}; chmod 600 it`,
  );
}

function auditSigningSecrets(config: Config, diagnostics: Diagnostics): void {
  for (const { file, place, setting } of signingSecretFiles(config)) {
    if (isWorldReadable(file)) {
      diagnostics.warning(place, `${setting}: every user can read ${file}; chmod 600 it`);
    }
  }
}

/** Lists the files that root reads on the daemon's behalf in system mode. */
export function filesReadByRoot(config: Config): string[] {
  const files = [
    ...tlsFilesOf(config),
    ...channelTlsFilesOf(config),
    config.queue?.passwordFile,
    config.queue?.caFile,
    config.httpProxy?.passwordFile,
    ...signingSecretFiles(config).map(({ file }) => file),
    ...tableSecretFiles(config).map(({ file }) => file),
    ...config.channels.flatMap((channel) => channelSecretFiles(channel, config)),
    ...config.channels.flatMap(secretTableFiles),
  ];
  return files.filter((file) => file !== undefined);
}

async function auditTableSyntax(
  config: Config,
  usedTables: TableSpec[],
  diagnostics: Diagnostics,
): Promise<void> {
  const dns = createDns(config.dnsServers);
  for (const table of usedTables) await checkTableSource(table, dns, diagnostics);
  for (const table of config.tables) {
    if (table.kind === "unsupported" && !usedTables.includes(table)) {
      diagnostics.warning(
        table.place,
        `the type ${table.type} is not supported, but nothing uses this table`,
      );
    }
  }
}

/** In system mode, processes under several accounts read the tables. */
function auditTablePermissions(tables: TableSpec[], diagnostics: Diagnostics): void {
  for (const table of tables) {
    if (!("file" in table) || !existsSync(table.file)) continue;
    const privatePath = findNotWorldReadable(table.file);
    if (privatePath) {
      diagnostics.warning(
        table.place,
        `the daemon and its workers must read this table, but the permissions of ${privatePath} may prevent that`,
      );
    }
  }
}

function auditChannelReferences(config: Config, place: FileLocation, diagnostics: Diagnostics): void {
  const { localChannel } = config.routing;
  if (!findChannelConfig(config, localChannel)) {
    diagnostics.error(place, `there is no channel "${localChannel}"`);
  }
  if (!hasChannelPolicies(config)) return;
  for (const name of config.authorization.clientChannels) {
    if (findChannelConfig(config, name)) continue;
    diagnostics.warning(
      place,
      `SMTP clients' mail arrives on the channel "${name}", which does not exist and so has no policy`,
    );
  }
}

function auditDirectories(config: Config, place: FileLocation, diagnostics: Diagnostics): void {
  for (const file of logFilesOf(config)) {
    if (!canEnterDirectory(dirname(file))) {
      diagnostics.error(place, `there is no directory for the log ${file}`);
    }
  }
  try {
    // The trailing "/." makes this throw if the path is not a directory.
    fileStamp(`${config.state}/.`);
  } catch (error) {
    if (errorCode(error) !== "EACCES") diagnostics.error(place, `state: ${errorText(error)}`);
  }
}

/** Runs the checks that the daemon makes before it starts or reloads. */
export async function auditConfig(config: Config, diagnostics: Diagnostics): Promise<void> {
  const place = { file: config.file ?? BUILT_IN_DEFAULTS };
  const tables = tablesInUse(config);
  await auditTableSyntax(config, tables, diagnostics);
  auditChannelReferences(config, place, diagnostics);
  await auditSmtpd(config, diagnostics);
  for (const channel of config.channels) auditChannel(channel, config, diagnostics);
  auditSiteFilters(config, diagnostics);
  auditPostgresQueue(config, diagnostics);
  auditProxyPassword(config, diagnostics);
  auditSigningSecrets(config, diagnostics);
  await auditVolumeLimits(config, diagnostics);
  auditWebhooks(config, diagnostics);
  auditAlerts(config, diagnostics);
  auditTablePasswords(tables, diagnostics);
  await auditAccounts(config, filesReadByRoot(config), diagnostics);
  if (config.user !== undefined) auditTablePermissions(tables, diagnostics);
  await auditRoutes(config, place, diagnostics);
  auditDirectories(config, place, diagnostics);
}
