/**
 * SMTP AUTH (RFC 4954), with the SASL mechanisms PLAIN (RFC 4616) and LOGIN.
 * A malformed or cancelled exchange throws BadCommandError.
 */

import { isUtf8 } from "node:buffer";
import { BadCommandError } from "../parameters.ts";
import type { SmtpdContext } from "../context.ts";
import { type SmtpReply, reply } from "../reply.ts";
import { clientLogFields, type SmtpdClient } from "../client.ts";
import { type Authenticator, type ClientCredentials, MAX_LOGGED_NAME_LENGTH } from "./authenticator.ts";

export const SASL_MECHANISMS = "PLAIN LOGIN";

/** Sends a 334 reply, and resolves to the client's next line. */
export type SaslChallenge = (prompt: SmtpReply) => Promise<string>;

/** RFC 4954 §4: a response is base64, or "=" if it is empty, or "*" to cancel. */
function decodeResponse(response: string): string {
  if (response === "*") throw new BadCommandError(501, "5.7.0", "authentication aborted");
  if (!/^(=|[\da-z+/]*={0,2})$/i.test(response)) {
    throw new BadCommandError(501, "5.5.2", "invalid base64 data in the response");
  }
  const bytes = Buffer.from(response, "base64");
  return bytes.toString(isUtf8(bytes) ? "utf8" : "latin1");
}

async function readCredentials(
  line: string,
  challenge: SaslChallenge,
  onUnknownMechanism: (mechanism: string) => void,
): Promise<ClientCredentials> {
  const [, mechanismName = "", initialResponse, ...extraWords] = line.trim().split(/\s+/);
  const mechanism = mechanismName.toUpperCase();
  if (mechanism === "" || extraWords.length > 0) {
    throw new BadCommandError(501, "5.5.4", "syntax: AUTH mechanism");
  }

  async function prompt(text: string): Promise<string> {
    const response = await challenge(reply(334, undefined, Buffer.from(text).toString("base64")));
    return response.trim();
  }

  if (mechanism === "LOGIN") {
    const username = decodeResponse(initialResponse ?? (await prompt("Username:")));
    const password = decodeResponse(await prompt("Password:"));
    return { mechanism, username, password, isImpersonating: false };
  }
  if (mechanism !== "PLAIN") {
    onUnknownMechanism(mechanism);
    throw new BadCommandError(
      504,
      "5.5.4",
      `unsupported authentication mechanism; use one of ${SASL_MECHANISMS}`,
    );
  }
  const response = decodeResponse(initialResponse ?? (await prompt("")));
  const [authorizationId, username, password, ...extraParts] = response.split("\0");
  if (username === undefined || password === undefined || extraParts.length > 0) {
    throw new BadCommandError(501, "5.5.2", "malformed PLAIN response: expected a username and a password");
  }
  const isImpersonating = authorizationId !== "" && authorizationId !== username;
  return { mechanism, username, password, isImpersonating };
}

/** Runs the AUTH command, and sets `client.login` if it succeeds. */
export async function handleAuth(
  line: string,
  challenge: SaslChallenge,
  client: SmtpdClient,
  { authorizationLog }: SmtpdContext,
  authenticator: Pick<Authenticator, "authenticate">,
): Promise<SmtpReply> {
  const credentials = await readCredentials(line, challenge, (mechanism) =>
    authorizationLog.info(
      { ...clientLogFields(client), mechanism: mechanism.slice(0, MAX_LOGGED_NAME_LENGTH) },
      "unknown login mechanism",
    ),
  );
  const { user, response } = await authenticator.authenticate(credentials, client);
  if (user) client.login = { ...user, mechanism: credentials.mechanism };
  return response;
}
