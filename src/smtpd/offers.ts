/** Lists what the server offers to a client: the commands, and the ESMTP extensions in the reply to EHLO. */

import { CLIENT_ATTRIBUTE_NAMES } from "./client-attributes.ts";
import type { Config } from "../config/model/config.ts";
import type { ListenerPolicy } from "../config/model/smtpd.ts";
import { formatFutureReleaseOffer } from "./delivery-options.ts";
import { withoutDisabled } from "./disabled-extensions.ts";
import type { ClientRights, SmtpdClient } from "./client.ts";
import { SASL_MECHANISMS } from "./auth/auth.ts";

const COMMON_VERBS = ["MAIL", "RCPT", "DATA", "BDAT", "RSET", "NOOP", "VRFY", "EXPN", "HELP", "QUIT"];

const CLIENT_ATTRIBUTE_VERBS = ["XCLIENT", "XFORWARD"] as const;

export function offeredVerbs(policy: ListenerPolicy): string[] {
  const { protocol, tls, login, xclient, xforward } = policy;
  const verbs = protocol === "lmtp" ? ["LHLO"] : ["HELO", "EHLO", "ETRN"]; // RFC 2033 §4.1
  if (tls !== "none") verbs.push("STARTTLS");
  if (login !== "off") verbs.push("AUTH");
  if (xclient) verbs.push("XCLIENT");
  if (xforward) verbs.push("XFORWARD");
  return withoutDisabled([...verbs, ...COMMON_VERBS], policy);
}

interface SessionFacts {
  client: SmtpdClient;
  rights: ClientRights;
  /** The client is trusted, or could authenticate. */
  isSubmission: boolean;
  /** The connection is safe for a password. */
  mayLogIn: boolean;
}

export function offeredExtensions(
  config: Config,
  policy: ListenerPolicy,
  { client, rights, isSubmission, mayLogIn }: SessionFacts,
): string[] {
  const verbs = offeredVerbs(policy);
  const extensions = [
    "PIPELINING",
    `SIZE ${config.limits.messageSize}`,
    "8BITMIME",
    "ENHANCEDSTATUSCODES",
    "DSN",
    "SMTPUTF8",
    "CHUNKING",
    "MT-PRIORITY",
  ];
  if (isSubmission) extensions.push(formatFutureReleaseOffer());
  if (verbs.includes("ETRN")) extensions.push("ETRN");
  if (config.vrfy !== "nobody") extensions.push("VRFY");
  if (config.expn !== "nobody") extensions.push("EXPN");
  if (verbs.includes("STARTTLS") && !client.tls) extensions.push("STARTTLS");
  if (client.tls) extensions.push("REQUIRETLS"); // RFC 8689 §4.1
  if (verbs.includes("AUTH") && mayLogIn && !client.login) extensions.push(`AUTH ${SASL_MECHANISMS}`);
  for (const verb of CLIENT_ATTRIBUTE_VERBS) {
    if (rights[verb]) extensions.push([verb, ...CLIENT_ATTRIBUTE_NAMES[verb]].join(" "));
  }
  return withoutDisabled(extensions, policy);
}
