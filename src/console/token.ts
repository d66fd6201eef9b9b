/**
 * The console's secret token, and the passes that it signs. A pass is an expiry time, the id of a session if it is
 * a browser's, and an HMAC of those.
 *
 * The token never leaves the daemon. A link ends up in terminal scrollback, logs and browser history, so it
 * contains only a short-lived pass, which the page exchanges for a longer-lived one. Signing out revokes the
 * session, and so every pass that the browser has had. Revoked sessions are kept in a file beside the token, and
 * not in the queue's database, because the console must also work while that is down.
 */

import { createHmac, randomBytes, timingSafeEqual } from "node:crypto";
import { join } from "node:path";
import { readStateFile, writeStateFile } from "../base/os/state-file.ts";
import { Semaphore } from "../base/async/semaphore.ts";

const SESSION_TTL_MS = 7 * 86_400_000;

// Both the token and an HMAC are 32 bytes, which take 43 characters in base64url.
const TOKEN_PATTERN = /^[\w-]{43}$/;
const PASS_PATTERN = /^((\d{1,15})(?:\.([\w-]{22}))?)\.([\w-]{43})$/;

export type PassStatus = "valid" | "invalid" | "revoked" | "link-expired" | "session-expired";

interface ParsedPass {
  expiresAt: number;
  session: string | undefined;
  /** What signing out revokes: the session, or else this one pass. */
  revocationKey: string;
}

const toSeconds = (time: number): number => Math.floor(time / 1000);

export class ConsoleToken {
  readonly #tokenFile: string;
  readonly #revokedFile: string;
  #secret = "";
  /** Each revocation key has the time by which all its passes will have expired. */
  readonly #revoked = new Map<string, number>();
  readonly #oneWriteAtATime = new Semaphore(1);

  static async open(state: string): Promise<ConsoleToken> {
    const token = new ConsoleToken(state);
    token.#secret = (await readStateFile(token.#tokenFile))?.trim() ?? "";
    // An emptied file must not become a token that anybody can guess.
    if (!TOKEN_PATTERN.test(token.#secret)) await token.rotate();
    const revoked = (await readStateFile(token.#revokedFile)) ?? "";
    for (const [, key = "", until] of revoked.matchAll(/^(\S+) (\d+)$/gm)) {
      token.#revoked.set(key, Number(until));
    }
    return token;
  }

  private constructor(state: string) {
    this.#tokenFile = join(state, "console-token");
    this.#revokedFile = join(state, "console-revoked");
  }

  /** Replaces the token, which invalidates every pass. */
  async rotate(): Promise<void> {
    const secret = randomBytes(32).toString("base64url");
    await writeStateFile(this.#tokenFile, `${secret}\n`);
    this.#secret = secret;
  }

  issueLinkPass(expiresAt: number): string {
    return this.#sign(String(toSeconds(expiresAt)));
  }

  /** Continues the first valid session among the browser's passes, or else begins one. */
  issueSessionPass(heldPasses: string[]): string {
    const sessions = heldPasses
      .filter((pass) => this.check(pass) === "valid")
      .map((pass) => this.#parse(pass)?.session);
    const session = sessions.find((id) => id !== undefined) ?? randomBytes(16).toString("base64url");
    return this.#sign(`${toSeconds(Date.now() + SESSION_TTL_MS)}.${session}`);
  }

  check(pass: string): PassStatus {
    const parsed = this.#parse(pass);
    if (!parsed) return "invalid";
    if (this.#revoked.has(parsed.revocationKey)) return "revoked";
    if (Date.now() < parsed.expiresAt) return "valid";
    return parsed.session === undefined ? "link-expired" : "session-expired";
  }

  /** Takes effect at once. If it rejects, the revocation could not be saved, and lasts only until a restart. */
  async revoke(pass: string): Promise<void> {
    const parsed = this.#parse(pass);
    if (!parsed) return;
    const now = Date.now();
    this.#revoked.set(parsed.revocationKey, Math.max(now + SESSION_TTL_MS, parsed.expiresAt));
    for (const [key, until] of this.#revoked) if (until < now) this.#revoked.delete(key);
    const content = [...this.#revoked].map(([key, until]) => `${key} ${until}\n`).join("");
    // The writes take turns, so that an older list cannot replace a newer one.
    await this.#oneWriteAtATime.run(() => writeStateFile(this.#revokedFile, content));
  }

  /** Returns undefined unless the token has signed this pass. */
  #parse(pass: string): ParsedPass | undefined {
    const [, signed, expirySeconds, session, hmac = ""] = PASS_PATTERN.exec(pass) ?? [];
    if (signed === undefined) return undefined;
    if (!timingSafeEqual(Buffer.from(pass), Buffer.from(this.#sign(signed)))) return undefined;
    return { expiresAt: Number(expirySeconds) * 1000, session, revocationKey: session ?? hmac };
  }

  #sign(text: string): string {
    return `${text}.${createHmac("sha256", this.#secret).update(text).digest("base64url")}`;
  }
}
