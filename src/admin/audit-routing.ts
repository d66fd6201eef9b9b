/** Checks that mail can be routed: for this host, for every alias, and for the targets of address rules. */

import { quoteLocalPart } from "../mail/address/address.ts";
import { Diagnostics, type FileLocation } from "../config/diagnostics.ts";
import { type ChannelConfig, type Config, findChannelConfig } from "../config/model/config.ts";
import { localRoutingSource, Router } from "../routing/router.ts";
import type { RoutingSource } from "../routing/types.ts";
import { currentLogin } from "../base/os/current-user.ts";
import { findWritableByNonRoot } from "../base/os/ownership.ts";
import { createDns, LookupError } from "../base/net/dns.ts";
import { Tables } from "../tables/tables.ts";
import { readTableWithDiagnostics } from "../tables/static-table.ts";

/** An alias that only some senders may use is not a mistake. */
const ANY_SENDER: RoutingSource = { ...localRoutingSource(""), skipsAuthorization: true };

/** Returns false if a lookup fails, because that proves nothing. */
async function isHostnameRoutedAway(config: Config): Promise<boolean> {
  const router = new Router(config, new Tables(createDns(config.dnsServers)));
  try {
    return !(await router.isDeliveredHere(config.hostname));
  } catch (error) {
    if (error instanceof LookupError) return false;
    throw error;
  }
}

/** Finds a channel that looks like the default route, but is not because `fallbackChannel` or `largeMail` names it. */
function findStandbyChannel(config: Config, routedNames: string[]): ChannelConfig | undefined {
  return config.channels
    .flatMap(({ fallbackChannel, largeMail }) => [fallbackChannel?.name, largeMail?.channel])
    .map((name) => (name === undefined ? undefined : findChannelConfig(config, name)))
    .find((channel) => channel && !routedNames.includes(channel.name));
}

/** Checks that this host's own name is local, and that there is a default route. */
export async function auditRoutes(
  config: Config,
  place: FileLocation,
  diagnostics: Diagnostics,
): Promise<void> {
  const { routing, hostname } = config;
  const routes = readTableWithDiagnostics(routing.routes, diagnostics);
  // An administrator who lists the host name on another channel wants its mail to leave, and needs no warning.
  const isListed = routes.some(({ key }) => key === hostname.toLowerCase());
  if (!isListed && (await isHostnameRoutedAway(config))) {
    diagnostics.warning(
      routes[0]?.place ?? place,
      `${hostname} is not in domains, so mail to postmaster@${hostname} leaves this host`,
    );
  }
  if (routing.domainTables.length === 0 && !routes.some(({ key }) => key === "*")) {
    const problem = "there is no default route, so mail to any domain that is not listed will bounce";
    const standby = findStandbyChannel(
      config,
      routes.map(({ value }) => value),
    );
    const hint = standby
      ? `; channel ${standby.name} takes only the mail that another channel passes to it, so add a channel for the rest`
      : "";
    diagnostics.note(place, problem + hint);
  }
}

/** In system mode, an alias may deliver to a file or a command only if nobody but root can edit the alias. */
async function auditAliasOwnership(
  alias: string,
  place: FileLocation,
  router: Router,
  diagnostics: Diagnostics,
): Promise<void> {
  const writablePath = findWritableByNonRoot(place.file);
  if (!writablePath) return;
  const targets = await router.findAliasTargets(alias);
  if (targets.some(({ file }) => file === place.file)) {
    diagnostics.error(
      place,
      `alias ${alias}: delivery to its files and commands is disabled, because users other than root can write to ${writablePath}`,
    );
  }
}

/** Routes every alias, to find the members that have no route. */
export async function auditAliases(config: Config, router: Router, diagnostics: Diagnostics): Promise<void> {
  // Syntax errors are discarded here, because auditConfig has already reported them.
  const aliases = config.routing.aliases.flatMap(({ table }) =>
    readTableWithDiagnostics(table, new Diagnostics()),
  );
  for (const { key: alias, place } of aliases) {
    if (config.user !== undefined) await auditAliasOwnership(alias, place, router, diagnostics);
    const aliasAddress = quoteLocalPart(alias);
    const routing = await router.route(aliasAddress, ANY_SENDER);
    const failures = routing.verdict === "OK" ? routing.badMembers : [routing];
    for (const { address, reason } of failures) {
      const member = address === aliasAddress ? "" : `${address}: `;
      diagnostics.warning(place, `alias ${alias}: ${member}${reason.text}`);
    }
  }
}

/** A redirect that is left on keeps all mail from its recipients, so even a valid one gets a note. */
export async function auditRedirect({ redirector }: Router, diagnostics: Diagnostics): Promise<void> {
  if (!redirector) return;
  const { to, place } = redirector.settings;
  try {
    await redirector.routeTarget(ANY_SENDER);
    diagnostics.note(place, `mail is redirected to ${to}, except for the recipients in redirect.except`);
  } catch (error) {
    if (!(error instanceof LookupError)) throw error;
    diagnostics.error(place, `${error.message}; mail will be deferred`);
  }
}

/** Routes the archive address, and every address that a virtual domain, a maildrop or localMail sends to. */
export async function auditAddressRules(
  { routing: { rules }, messageFilters: { shared, byListener }, user, file = "" }: Config,
  router: Router,
  diagnostics: Diagnostics,
): Promise<void> {
  const archives = [shared, ...Object.values(byListener)].flatMap(({ archive }) => archive ?? []);
  for (const archive of new Set(archives)) {
    // The copy is sent in the name of the daemon's account.
    const routing = await router.route(archive, { ...localRoutingSource(""), login: user ?? currentLogin() });
    if (routing.verdict !== "OK") diagnostics.error({ file }, `archive: ${archive}: ${routing.reason.text}`);
  }
  const entries = [
    ...readTableWithDiagnostics(rules.virtual, diagnostics),
    ...readTableWithDiagnostics(rules.localMail, diagnostics),
  ];
  for (const { value, place } of entries) {
    for (const address of value.split(", ")) {
      // A target of the form "@domain" has no local part until a message supplies one.
      if (address === "" || address.startsWith("@")) continue;
      const routing = await router.route(address, ANY_SENDER);
      if (routing.verdict !== "OK") diagnostics.warning(place, `${address}: ${routing.reason.text}`);
    }
  }
}
