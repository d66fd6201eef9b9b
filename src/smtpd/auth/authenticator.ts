/**
 * Checks the credentials of SMTP AUTH, and limits each client's failures. It never rejects: if the password cannot be
 * checked, the reply is 454.
 */

import { setTimeout as sleep } from "node:timers/promises";
import { KeyedMutex } from "../../base/async/keyed-mutex.ts";
import { errorText } from "../../base/errors.ts";
import type { SmtpAuthConfig } from "../../config/model/smtpd.ts";
import { type AuthenticatedUser, clientLogFields, type SmtpdClient } from "../client.ts";
import type { SmtpdContext } from "../context.ts";
import { clientRateKey, RateCounter } from "../rate-counters.ts";
import { reply, type SmtpReply } from "../reply.ts";
import { checkDovecotPassword } from "./dovecot.ts";
import { checkPassword, isValidLogin } from "./password-file.ts";

const FAILURE_WINDOW_MS = 10 * 60_000;
const FAILURE_DELAY_MS = 1000;
export const MAX_LOGGED_NAME_LENGTH = 100;

export interface ClientCredentials {
  mechanism: string;
  username: string;
  password: string;
  /** The client asks to act as another user (RFC 4616 §2), which is never allowed. */
  isImpersonating: boolean;
}

export interface AuthAttemptResult {
  response: SmtpReply;
  user?: AuthenticatedUser;
}

/** Resolves to undefined if the credentials are wrong. Rejects if the backend fails. */
async function verifyCredentials(
  { username, password, isImpersonating }: ClientCredentials,
  { backend }: SmtpAuthConfig,
  client: SmtpdClient,
): Promise<AuthenticatedUser | undefined> {
  if (!backend || isImpersonating || !isValidLogin(username)) return undefined;
  if (password === "" || password.includes("\0")) return undefined;
  if ("file" in backend) return checkPassword(backend.file, username, password);
  const name = await checkDovecotPassword(backend.dovecot, username, password, client);
  return name === undefined ? undefined : { name };
}

export class Authenticator {
  readonly #smtpd: () => SmtpdContext;
  readonly #failures = new RateCounter(FAILURE_WINDOW_MS);
  readonly #attempts = new KeyedMutex();

  constructor(smtpd: () => SmtpdContext) {
    this.#smtpd = smtpd;
  }

  /** The attempts from one IP address run one at a time, so more connections do not speed up password guessing. */
  authenticate(credentials: ClientCredentials, client: SmtpdClient): Promise<AuthAttemptResult> {
    const key = clientRateKey(client.address);
    return this.#attempts.run(key, () => this.#attempt(credentials, client, key));
  }

  async #attempt(
    credentials: ClientCredentials,
    client: SmtpdClient,
    key: string,
  ): Promise<AuthAttemptResult> {
    const { config, log, authorizationLog } = this.#smtpd();
    if (!config.logins?.backend || this.#failures.count(key) >= config.limits.loginFailures) {
      const text = "too many authentication failures from your IP address; try again later";
      return { response: reply(421, "4.7.0", text) };
    }
    try {
      const user = await verifyCredentials(credentials, config.logins, client);
      if (user) return { user, response: reply(235, "2.7.0", "authentication successful") };
    } catch (error) {
      log.error({ client: client.address, reason: errorText(error) }, "cannot check a password");
      return { response: reply(454, "4.7.0", "temporary authentication failure; try again later") };
    }
    this.#failures.increment(key);
    const { mechanism } = credentials;
    const username = credentials.username.slice(0, MAX_LOGGED_NAME_LENGTH);
    authorizationLog.info({ ...clientLogFields(client), mechanism, username }, "login failed");
    await sleep(FAILURE_DELAY_MS);
    return { response: reply(535, "5.7.8", "authentication failed: wrong username or password") };
  }
}
