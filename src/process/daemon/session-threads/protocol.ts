/**
 * What the main thread and a session thread ask of each other. See docs/internals/architecture.md.
 *
 * A table or a listener is named by the JSON of its settings. That is cheaper to send than an object, and lets the
 * main thread answer a session that still has the configuration from before a reload.
 */

import { type ErrorCodec, PLAIN_ERRORS, type PlainError, type RpcOptions } from "../../../base/async/rpc.ts";
import type { StreamProcedures } from "../../../base/async/rpc-streams.ts";
import type { ProblemName } from "../../../base/health.ts";
import { type Dns, LookupError } from "../../../base/net/dns.ts";
import type { TableEntry } from "../../../config/model/config.ts";
import type { Content } from "../../../mail/message/content.ts";
import { MailError, type Reason } from "../../../mail/message/status.ts";
import type { EarlyTalkerMemory } from "../../../policy/early-talker-memory.ts";
import type { RecipientVerifier } from "../../../policy/recipient-verifier.ts";
import { PolicyRejectionError, type RejectVerdict } from "../../../policy/verdict.ts";
import type { StateEntry, StateStore } from "../../../queue/state.ts";
import type { QueueViews } from "../../../queue/views.ts";
import type { ClientTrust } from "../../../smtpd/connection-set.ts";
import type { SmtpdContext } from "../../../smtpd/context.ts";
import type { ListenerTlsSettings } from "../../../smtpd/listener-tls.ts";
import type { ConnectionEndpoints } from "../../../smtpd/proxy.ts";
import type { SharedChecks } from "../../../smtpd/shared-checks.ts";
import type { CommitRequest } from "../../../submit/commit.ts";
import type { SubmitLogs } from "../../../submit/context.ts";
import type { PreparedMessage } from "../../../submit/prepared-message.ts";
import type { Services } from "../services.ts";

/** Large content crosses between the threads in pieces of about this size. */
export const CONTENT_BATCH_BYTES = 65_536;

export interface SessionThreadData {
  idCounter: SharedArrayBuffer;
  /** The id of the last connection whose descriptor the thread has taken. This memory outlives the thread. */
  lastTakenId: BigInt64Array;
}

export interface HandedConnection {
  id: number;
  fd: number;
  /** What the main thread has read from the socket and not used, with one character for each byte. */
  unread: string;
  endpoints: ConnectionEndpoints;
  /** The JSON of a ListenerPolicy. */
  listener: string;
  /** The id of settings that have been given to `useTls`. */
  tlsId: string;
}

export type ThreadSettings = Pick<Services, "config" | "secrets" | "configuredAt">;

/** What a session thread serves. */
export interface ThreadProcedures extends StreamProcedures {
  configure(settings: ThreadSettings): void;
  setQueueState(state: "available" | "unavailable"): void;
  useTls(settings: ListenerTlsSettings): void;
  /** Resolves when the session is over. */
  serve(connection: HandedConnection): Promise<void>;
  evictSlowest(trust: ClientTrust): boolean;
  hasProblem(name: ProblemName): boolean;
  clearProblem(name: ProblemName): void;
  ping(): void;
  stop(graceMs: number): Promise<void>;
}

export interface SentMessage extends Omit<PreparedMessage, "content" | "reports"> {
  /** Small content, with one character for each byte. Without it, `storeContent` has been called with this id. */
  content: { text: string; headerSize: number } | undefined;
  reports: SentMessage[];
}

/** A change that is made only if the entry still has the value that the change was worked out from. */
export interface ConditionalStateWrite {
  namespace: string;
  key: string;
  expected: StateEntry | undefined;
  next: StateEntry | undefined;
}

export interface QueueProcedures {
  /** Stores the bytes of a stream that the thread has offered. */
  storeContent(id: string, streamId: number, headerSize: number): Promise<Omit<Content, "read">>;
  /** Offers a stream of the stored bytes. */
  offerContent(id: string): number;
  discardContent(id: string): Promise<void>;
  commit(request: Omit<CommitRequest, "message">, message: SentMessage): Promise<string>;
  findMessage: QueueViews["message"];
  readState: StateStore["read"];
  listState: StateStore["list"];
  /** Resolves to false, and writes nothing, if an entry is not as expected. */
  writeState(writes: ConditionalStateWrite[]): Promise<boolean>;
}

export interface TableProcedures {
  /** Gives the entries for each key. */
  viewTable(
    table: string,
    keys: readonly string[],
  ): Promise<{ isEmpty: boolean; entries: (readonly TableEntry[])[] }>;
  lookupFirst(table: string, key: string): Promise<TableEntry | undefined>;
  /** The number changes whenever the table's content does. */
  findTableVersion(table: string): Promise<number>;
  /** Offers a stream of all the entries, in batches. */
  offerTable(table: string): Promise<number>;
}

export type ForwardedLogLevel = keyof SubmitLogs["log"];

/** What the main thread serves. */
export interface MainProcedures extends StreamProcedures, QueueProcedures, TableProcedures, SharedChecks {
  queryDns(method: keyof Dns, args: unknown[]): Promise<unknown>;
  hasPassedEarlyTalkerTest: EarlyTalkerMemory["hasPassed"];
  rememberEarlyTalkerPass: EarlyTalkerMemory["rememberPass"];
  verifyRecipient: RecipientVerifier["verify"];
  flush: SmtpdContext["flush"];
  recordRejection: SmtpdContext["recordRejection"];
  writeLog(level: ForwardedLogLevel, details: unknown, message: string | undefined): void;
  writeAuthorizationLog(details: unknown, message: string | undefined): void;
  reportProblem(name: ProblemName, text: string): void;
  clearProblem(name: ProblemName): void;
}

type SentError =
  | { kind: "rejection"; verdict: RejectVerdict }
  | { kind: "mail"; reason: Reason }
  | { kind: "lookup"; message: string; failure: LookupError["failure"] }
  | { kind: "other"; error: PlainError };

/** The class of an error decides what a client is told, so these classes survive the crossing. */
const MAIL_ERRORS: ErrorCodec<SentError> = {
  encode(error) {
    if (error instanceof PolicyRejectionError) return { kind: "rejection", verdict: error.verdict };
    if (error instanceof MailError) return { kind: "mail", reason: error.reason };
    if (error instanceof LookupError) {
      return { kind: "lookup", message: error.message, failure: error.failure };
    }
    return { kind: "other", error: PLAIN_ERRORS.encode(error) };
  },
  decode(sent) {
    if (sent.kind === "rejection") return new PolicyRejectionError(sent.verdict);
    if (sent.kind === "mail") return new MailError(sent.reason.status, sent.reason.text, sent.reason.code);
    if (sent.kind === "lookup") return new LookupError(sent.message, sent.failure);
    return PLAIN_ERRORS.decode(sent.error);
  },
};

export const SESSION_RPC_OPTIONS: RpcOptions = { errors: MAIL_ERRORS, isBatched: true };

const jsonBySettings = new WeakMap<object, string>();

/** `settings` must never change. */
export function jsonOfSettings(settings: object): string {
  const json = jsonBySettings.get(settings) ?? JSON.stringify(settings);
  jsonBySettings.set(settings, json);
  return json;
}
