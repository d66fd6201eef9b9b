/**
 * The commands VRFY and EXPN (RFC 5321 §3.5), and ETRN (RFC 1985).
 * A client is trusted if it is in our networks or has authenticated. Bad syntax throws BadCommandError.
 */

import { formatAddress, isDomain, parseAddress } from "../mail/address/address.ts";
import { normalizeDomain } from "../mail/address/patterns.ts";
import { findChannelConfig, type Config } from "../config/model/config.ts";
import type { VrfyExpnAccess } from "../config/model/smtpd.ts";
import { localRoutingSource } from "../routing/router.ts";
import type { RoutingRejection } from "../routing/types.ts";
import { decodeUtf8Line } from "./commands.ts";
import { BadCommandError } from "./parameters.ts";
import type { SmtpdContext } from "./context.ts";
import { LOOKUP_FAILED, rejectionReply, type SmtpReply, reply } from "./reply.ts";
import type { SharedChecks } from "./shared-checks.ts";

const MAX_EXPN_MEMBERS = 1000;

/** RFC 5321 §7.3: 252 says neither that the address exists nor that it does not. */
const CANNOT_VERIFY = reply(252, "2.0.0", "cannot VRFY user, but will accept message and attempt delivery");

function isAllowed(access: VrfyExpnAccess, isTrusted: boolean): boolean {
  return access === "anybody" || (access === "networks" && isTrusted);
}

/** Returns what follows the verb, without the SMTPUTF8 parameter (RFC 6531 §3.7.4.2). */
function parseArgument(line: string): string {
  const command = decodeUtf8Line(line).trim();
  const [verb = "", argument] = command.split(/ +(.*)/s);
  if (!argument) throw new BadCommandError(501, "5.5.4", `${verb.toUpperCase()} needs an argument`);
  return argument.replace(/ SMTPUTF8$/i, "");
}

function formatPath(address: string, { origin }: Config): string {
  return address.includes("@") ? `<${address}>` : `<${address}@${origin}>`;
}

function routingRejectionReply({ verdict, reason }: RoutingRejection): SmtpReply {
  return rejectionReply(verdict === "NS" ? LOOKUP_FAILED : reason);
}

export async function handleVrfy(
  line: string,
  isTrusted: boolean,
  { config, router }: SmtpdContext,
): Promise<SmtpReply> {
  if (!isAllowed(config.vrfy, isTrusted)) return CANNOT_VERIFY;
  const address = parseArgument(line);
  const routing = await router.route(address, { mayRelay: false, sender: "" });
  if (routing.verdict === "OK") {
    return reply(250, "2.1.5", formatPath(formatAddress(parseAddress(address), "none"), config));
  }
  const isRelayAddress = routing.verdict === "NAUTH";
  return isRelayAddress ? CANNOT_VERIFY : routingRejectionReply(routing);
}

/** Lists the members of an alias, except files and commands. Any client may expand a public alias. */
export async function handleExpn(
  line: string,
  isTrusted: boolean,
  { config, router }: SmtpdContext,
): Promise<SmtpReply> {
  const address = parseArgument(line);
  if (!isAllowed(config.expn, isTrusted)) {
    const visibility = await router.aliasVisibility(address).catch(() => undefined);
    if (visibility !== "public") return reply(502, "5.5.1", "EXPN is not allowed");
  }
  const routing = await router.route(address, { mayRelay: false, sender: "" });
  if (routing.verdict !== "OK") return routingRejectionReply(routing);
  const members = routing.recipients
    .filter(({ target }) => !target)
    .map((member) => formatPath(member.address, config));
  if (members.length === 0) return reply(252, "2.0.0", "the alias has no members that can be shown");
  return reply(250, "2.1.5", ...members.slice(0, MAX_EXPN_MEMBERS));
}

/** True if we queue the domain's mail for another host: it has a listed route to an inbound or on-demand channel. */
async function isQueuedForAnotherHost(domain: string, { config, router }: SmtpdContext): Promise<boolean> {
  const routing = await router.route(`postmaster@${domain}`, localRoutingSource(""));
  if (routing.verdict !== "OK" || !(await router.hasListedRoute(domain))) return false;
  const channel = findChannelConfig(config, routing.recipients[0]?.channel ?? "");
  return Boolean(channel?.inbound || channel?.onDemand);
}

/**
 * Flushes a domain's mail. An untrusted client may do so if we queue that mail for another host.
 * This is safe because the mail goes to that host, and not to the client.
 */
export async function handleEtrn(
  line: string,
  isTrusted: boolean,
  smtpd: SmtpdContext,
  checks: SharedChecks,
): Promise<SmtpReply> {
  const argument = parseArgument(line);
  const domain = normalizeDomain(argument.replace(/^@/, "")).toLowerCase();
  if (!isDomain(domain)) return reply(501, "5.5.4", "syntax: ETRN domain");
  if (!isTrusted && !(await isQueuedForAnotherHost(domain, smtpd))) {
    return reply(459, "4.7.1", `ETRN is not allowed for ${domain}`);
  }
  if (!(await checks.countFlush(domain, { isTrusted }))) {
    return reply(458, "4.7.0", `the mail for ${domain} was flushed recently; try again later`);
  }
  smtpd.log.notice({ domain }, "flush by ETRN");
  let flushedCount = await smtpd.flush(domain);
  // RFC 1985 §5.3: "@domain" also asks for the mail of its subdomains.
  if (argument.startsWith("@")) flushedCount += await smtpd.flush(`.${domain}`);
  if (flushedCount === 0) return reply(251, "2.0.0", `no mail is waiting for ${domain}`);
  return reply(250, "2.0.0", `sending the mail for ${domain}`);
}
