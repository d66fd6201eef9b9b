/** Applies `limits.messageRate` and `limits.clientMessageRate` at MAIL. */

import type { Config } from "../config/model/config.ts";
import type { SmtpRejection } from "../policy/verdict.ts";
import type { SmtpdClient } from "./client.ts";
import { clientRateKey } from "./rate-counters.ts";
import type { MessageRateLimit, SharedChecks } from "./shared-checks.ts";

/** An authenticated user is counted by username, and an untrusted client by IP address. Others have no limit. */
function messageRateKey({ address, login, inNetworks }: SmtpdClient): string | undefined {
  if (login) return `login ${login.name}`;
  return inNetworks ? undefined : `from ${clientRateKey(address)}`;
}

/** Defers if a rate limit has been reached, and otherwise counts the message. */
export async function checkMessageRate(
  client: SmtpdClient,
  limits: Config["limits"],
  checks: SharedChecks,
): Promise<SmtpRejection | undefined> {
  const rateLimits: MessageRateLimit[] = [];
  if (limits.messageRate) rateLimits.push({ key: "all", limit: limits.messageRate });
  if (limits.clientMessageRate) {
    const key = messageRateKey(client);
    if (key !== undefined) rateLimits.push({ key, limit: limits.clientMessageRate });
  }
  if (rateLimits.length === 0 || (await checks.countMessage(rateLimits))) return undefined;
  return { replyCode: 450, status: "4.7.1", text: "message rate limit exceeded; try again later" };
}
