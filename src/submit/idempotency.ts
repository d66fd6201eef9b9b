/**
 * Idempotency keys: of all the submissions that one caller makes with one key, only the first is queued.
 *
 * The key goes into the state store in the message's own transaction, so neither a crash nor a race between nodes
 * can queue a second copy. A key that is malformed, or was used for another message, causes IdempotencyKeyError.
 */

import { createHash, type Hash } from "node:crypto";
import type { Config } from "../config/model/config.ts";
import { isLocallyAuthored } from "../mail/message/envelope.ts";
import {
  formatHeaderSection,
  type Header,
  type ParsedMessage,
  readHeaderSection,
} from "../mail/message/header.ts";
import { MailError } from "../mail/message/status.ts";
import type { NewMessage } from "../queue/queue.ts";
import { StateNamespace, type StateStore, type StateUpdate } from "../queue/state.ts";
import type { Idempotency, Submission } from "./submission.ts";

/** The submission cannot be queued with this key. */
export class IdempotencyKeyError extends MailError {}

/** The caller has already used the key for a different message. */
export class IdempotencyConflictError extends IdempotencyKeyError {
  readonly firstId: string;

  constructor(firstId: string) {
    super("5.6.0", `the idempotency key has already been used for a different message, ${firstId}`);
    this.firstId = firstId;
  }
}

/** Aborts the commit of a submission that has lost a race with its own repeat. */
export class RepeatedSubmissionError extends Error {
  readonly firstId: string;

  constructor(firstId: string) {
    super(`the message has already been queued as ${firstId}`);
    this.firstId = firstId;
  }
}

interface FirstUse {
  id: string;
  fingerprint: string;
}

/** What the commit of a message records about its key. */
export interface KeyUse {
  stateKey: string;
  fingerprint: string;
}

const FIRST_USES = new StateNamespace<FirstUse>("idempotency");

/** A key is kept for this long beyond the longest time that its message could wait in the queue. */
const KEY_GRACE_MS = 86_400_000;
const VALID_KEY = /^[ -~]{1,255}$/;

const sha256 = (text: string): string => createHash("sha256").update(text).digest("base64url");

function toStateKey({ caller, key }: Idempotency): string {
  if (!VALID_KEY.test(key)) {
    throw new IdempotencyKeyError("5.6.0", "an idempotency key must be 1 to 255 printable ASCII characters");
  }
  return sha256(JSON.stringify([caller, key]));
}

/** Names the caller whose Idempotency-Key header counts. Returns undefined if the header is to be ignored. */
function callerOfHeader({ kind, origin, login }: Submission, headers: Header[]): string | undefined {
  // A trusted gateway or content filter also passes on outsiders' mail, which has a Received header by then.
  if (!isLocallyAuthored(origin) || headers.some(({ name }) => name === "received")) return undefined;
  if (kind === "smtp" && origin.kind === "smtp") {
    return origin.login === undefined ? `client ${origin.client}` : `login ${origin.login}`;
  }
  if ((kind === "local" || kind === "classic") && origin.kind === "local") {
    return login ? `user ${login}` : `uid ${origin.uid}`;
  }
  return undefined;
}

/** Returns the submission's own key, or else that of its Idempotency-Key header. */
export function findIdempotency(submission: Submission, headers: Header[]): Idempotency | undefined {
  // A message that is queued only in order to bounce must not use up a key.
  if ("rejection" in submission && submission.rejection) return undefined;
  if (submission.idempotency) return submission.idempotency;
  const [header, another] = headers.filter(({ name }) => name === "idempotency-key");
  const caller = header && callerOfHeader(submission, headers);
  if (!header || caller === undefined) return undefined;
  if (another) throw new IdempotencyKeyError("5.6.0", "the message has more than one Idempotency-Key header");
  const value = header.raw.slice(header.raw.indexOf(":") + 1);
  return { caller, key: value.replaceAll("\r\n", "").trim() };
}

async function* hashChunks(chunks: ParsedMessage["body"], hash: Hash): AsyncGenerator<Buffer> {
  for await (const chunk of chunks) {
    hash.update(chunk);
    yield chunk;
  }
}

/** One submission that has a key. */
export class KeyedSubmission {
  /** Submit reads the body from here, so that it is hashed as it arrives. */
  readonly body: ParsedMessage["body"];
  readonly #stateKey: string;
  readonly #givenFingerprint: string | undefined;
  readonly #hash = createHash("sha256");

  constructor(
    { caller, key, fingerprint, details = "" }: Idempotency,
    { sender, recipients }: Pick<Submission, "sender" | "recipients">,
    { headers, body }: ParsedMessage,
  ) {
    this.#stateKey = toStateKey({ caller, key });
    this.#givenFingerprint = fingerprint;
    // The options are left out, because a time such as HOLDFOR's is a later one on each try.
    const addresses = recipients.map(({ address }) => address).sort();
    this.#hash
      .update(JSON.stringify([sender, addresses]) + details)
      .update(formatHeaderSection(headers), "latin1");
    this.body = fingerprint === undefined ? hashChunks(body, this.#hash) : body;
  }

  /** If the key is in use, this reads the whole body and resolves to the queue ID of the first submission. */
  async findFirstId(store: StateStore): Promise<string | undefined> {
    const first = await FIRST_USES.get(store, this.#stateKey);
    return first && this.confirmRepeatOf(first);
  }

  async confirmRepeatOf(first: FirstUse): Promise<string> {
    // The sender must get no answer before it has sent everything (RFC 3030 §2).
    for await (const _ of this.body);
    if (first.fingerprint !== this.#fingerprint()) throw new IdempotencyConflictError(first.id);
    return first.id;
  }

  /** Call this once the content has been stored. */
  toKeyUse(): KeyUse {
    return { stateKey: this.#stateKey, fingerprint: this.#fingerprint() };
  }

  #fingerprint(): string {
    const given = this.#givenFingerprint;
    return given === undefined ? this.#hash.digest("base64url") : sha256(given);
  }
}

/**
 * Records the key with the commit of the message. If the key has been used meanwhile, that commit fails with
 * RepeatedSubmissionError or IdempotencyConflictError.
 */
export function toKeyUpdate(
  { stateKey, fingerprint }: KeyUse,
  { id, options }: NewMessage,
  { channels }: Config,
): StateUpdate {
  const lifetimeMs = Math.max(0, ...channels.map(({ retry }) => retry.fail));
  const expiresAt = Math.max(Date.now(), options.sendAt ?? 0) + lifetimeMs + KEY_GRACE_MS;
  return FIRST_USES.toUpdate(stateKey, (current) => {
    if (!current) return { value: { id, fingerprint }, expiresAt };
    const first = current.value;
    if (first.fingerprint !== fingerprint) throw new IdempotencyConflictError(first.id);
    throw new RepeatedSubmissionError(first.id);
  });
}

/**
 * Resolves to the first queue ID if this is a repeat, and otherwise leaves the content unread. A source that checks
 * the envelope before it submits asks this first, so that no rule or rate limit can reject a repeat.
 */
export async function findRepeatedId(
  idempotency: Idempotency,
  submission: Pick<Submission, "sender" | "recipients" | "content">,
  store: StateStore,
): Promise<string | undefined> {
  const first = await FIRST_USES.get(store, toStateKey(idempotency));
  if (!first) return undefined;
  const parsed = await readHeaderSection(submission.content, Infinity);
  return new KeyedSubmission(idempotency, submission, parsed).confirmRepeatOf(first);
}
