/** Checks what the SMTP server depends on: access tables, the password file and the listeners' channels. */

import { statSync } from "node:fs";
import { isDomain } from "../mail/address/address.ts";
import { ACCESS_ACTIONS_HINT, parseAccessAction } from "../config/model/access.ts";
import type { Diagnostics, FileLocation } from "../config/diagnostics.ts";
import { findChannelConfig, type Config, type TableSpec } from "../config/model/config.ts";
import { parsePasswords, readPasswordFile } from "../smtpd/auth/password-file.ts";
import { errorText } from "../base/errors.ts";
import { findNotWorldReadable } from "../base/os/ownership.ts";
import { findUser } from "../base/os/posix.ts";
import { forEachTableEntry } from "../tables/static-table.ts";
import { modeAllows } from "./accounts.ts";
import { auditOldClients } from "./audit-old-clients.ts";
import { auditRestrictions } from "./audit-restrictions.ts";

/** Matches a network (stored as "4/" or "6/" and its prefix bits), "*", a host name or a .suffix. */
const CLIENT_KEY = /^([46]\/[01]*|\*|\.?[\w.-]*[a-z][\w-]*)$/i;

/** Matches a local part in another system's table syntax: "*", a quote, a bracket, a /pattern/ or a tag:. */
const FOREIGN_LOCAL_PART = /^\*$|^["</]|:/;

/** A table copied from another system may have keys that never match here, such as `*@domain` or `domain:`. */
function canMatchAddress(key: string): boolean {
  const at = key.lastIndexOf("@");
  if (at < 0) return key === "*" || key === "<>" || isDomain(key.replace(/^\./, ""));
  const localPart = key.slice(0, at);
  const domain = key.slice(at + 1);
  return !FOREIGN_LOCAL_PART.test(localPart) && (domain === "" || isDomain(domain));
}

async function auditAccessTables({ access }: Config, diagnostics: Diagnostics): Promise<void> {
  for (const table of Object.values(access)) {
    if (!table) continue;
    await forEachTableEntry(table, ({ key, value, place }) => {
      if (!parseAccessAction(value)) {
        diagnostics.error(place, `expected a key and then ${ACCESS_ACTIONS_HINT}`);
      }
      if (table === access.clients && !CLIENT_KEY.test(key)) {
        diagnostics.error(place, `expected an IP address, a network, a host name or .suffix, not "${key}"`);
      }
    });
  }
}

async function auditEmailAddressKeys({ access, channels }: Config, diagnostics: Diagnostics): Promise<void> {
  const tables = [access.senders, access.recipients, ...channels.map((channel) => channel.knownRecipients)];
  for (const table of tables) {
    if (!table) continue;
    await forEachTableEntry(table, ({ key, place }) => {
      if (canMatchAddress(key)) return;
      diagnostics.warning(
        place,
        `"${key}" never matches: expected an email address, a domain, .suffix, name@, <> or *`,
      );
    });
  }
}

async function auditPasswordFile(
  file: string,
  place: FileLocation,
  config: Config,
  diagnostics: Diagnostics,
): Promise<void> {
  try {
    parsePasswords(file, readPasswordFile(file), diagnostics);
    const status = statSync(file, { throwIfNoEntry: false });
    if (!status) {
      diagnostics.note(
        place,
        'the SMTP AUTH password file does not exist yet; create a user with "mmdf user add"',
      );
      return;
    }
    if (findNotWorldReadable(file) === undefined) {
      diagnostics.warning(place, `every user can read ${file}; chmod o-r it`);
    }
    const daemon = config.user === undefined ? undefined : await findUser(config.user);
    if (daemon && !modeAllows(status, daemon, "read")) {
      diagnostics.warning(place, `${daemon.name} cannot read ${file}, so SMTP AUTH will always fail`);
    }
  } catch (error) {
    diagnostics.warning(place, `cannot read ${errorText(error)}`);
  }
}

async function auditSmtpAuth(config: Config, diagnostics: Diagnostics): Promise<void> {
  const { logins, listen } = config;
  if (!logins?.backend) return;
  if ("file" in logins.backend) {
    await auditPasswordFile(logins.backend.file, logins.place, config, diagnostics);
  }
  if (listen.every(({ login }) => login === "off")) {
    diagnostics.warning(
      logins.place,
      "logins are configured, but no listener offers SMTP AUTH; add one on port 587 or 465",
    );
  }
}

async function hasEntries(table: TableSpec): Promise<boolean> {
  let count = 0;
  await forEachTableEntry(table, () => count++);
  return count > 0;
}

export async function auditSmtpd(config: Config, diagnostics: Diagnostics): Promise<void> {
  await auditAccessTables(config, diagnostics);
  await auditEmailAddressKeys(config, diagnostics);
  await auditRestrictions(config, diagnostics);
  auditOldClients(config, diagnostics);
  for (const { name, knownRecipients, place } of config.channels) {
    if (knownRecipients && !(await hasEntries(knownRecipients))) {
      diagnostics.warning(
        place,
        `channel ${name}: the knownRecipients table is empty, so its mail is deferred`,
      );
    }
  }
  await auditSmtpAuth(config, diagnostics);
  for (const { channel, place } of config.listen) {
    if (channel !== undefined && !findChannelConfig(config, channel)) {
      diagnostics.error(place, `there is no channel "${channel}"`);
    }
  }
}
