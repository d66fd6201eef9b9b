/**
 * The checks whose state all sessions share: rate limits, as in Postfix's anvil, and SMTP AUTH. That state is kept in
 * memory, and survives a reload. Arguments and results are plain data, so a session on another thread can ask too.
 */

import { Authenticator } from "./auth/authenticator.ts";
import { isPasswordRevoked } from "./auth/password-file.ts";
import type { SmtpdContext } from "./context.ts";
import { RateCounter } from "./rate-counters.ts";

const MESSAGE_WINDOW_MS = 60_000;
const ETRN_WINDOW_MS = 10_000;

export interface MessageRateLimit {
  key: string;
  /** The most messages in a minute. */
  limit: number;
}

export interface SharedChecks {
  /** Counts a message under every key. Resolves to false, and counts nothing, if one has reached its limit. */
  countMessage: (limits: MessageRateLimit[]) => Promise<boolean>;
  /** Counts an ETRN. Resolves to false if an untrusted client asks too soon after the last one for this domain. */
  countFlush: (domain: string, client: { isTrusted: boolean }) => Promise<boolean>;
  authenticate: Authenticator["authenticate"];
  isPasswordRevoked: typeof isPasswordRevoked;
}

export function createSharedChecks(smtpd: () => SmtpdContext): SharedChecks {
  const messages = new RateCounter(MESSAGE_WINDOW_MS);
  const flushes = new RateCounter(ETRN_WINDOW_MS);
  const authenticator = new Authenticator(smtpd);
  return {
    async countMessage(limits) {
      if (limits.some(({ key, limit }) => messages.count(key) >= limit)) return false;
      for (const { key } of limits) messages.increment(key);
      return true;
    },
    async countFlush(domain, { isTrusted }) {
      if (!isTrusted && flushes.count(domain) > 0) return false;
      flushes.increment(domain);
      return true;
    },
    authenticate: (credentials, client) => authenticator.authenticate(credentials, client),
    isPasswordRevoked,
  };
}
