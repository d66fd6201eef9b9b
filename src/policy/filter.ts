/**
 * The interface of a filter in the policy chain.
 *
 * A filter is created for one client. The chain calls one hook at a time, in the order of an SMTP session:
 *
 *     connect  ( helo | sender ( destination recipient? )* data? message? endMessage )*  close
 *
 * Mail that does not come by SMTP goes through the same hooks, with a made-up client.
 * If a hook throws, the chain logs the error and defers the mail.
 */

import type { Log } from "../base/log/log.ts";
import type { Dns } from "../base/net/dns.ts";
import type { Config } from "../config/model/config.ts";
import type { MailSource } from "../config/model/mailauth.ts";
import type { Content } from "../mail/message/content.ts";
import type { Origin } from "../mail/message/envelope.ts";
import type { Header } from "../mail/message/header.ts";
import type { PendingState } from "../queue/pending-state.ts";
import type { NewMessage } from "../queue/queue.ts";
import type { StateStore } from "../queue/state.ts";
import type { Router } from "../routing/router.ts";
import type { Recipient, RoutingResult } from "../routing/types.ts";
import type { Tables } from "../tables/tables.ts";
import type { ClientCertificate } from "./client-certificate.ts";
import type { EarlyTalkerMemory } from "./early-talker-memory.ts";
import type { Verdict } from "./verdict.ts";
import type { PolicyReplay } from "./replay.ts";
import type { RecipientVerifier } from "./recipient-verifier.ts";

/** The rest of the system, as filters see it. A reload replaces the whole object. */
export interface PolicyContext {
  config: Config;
  router: Router;
  tables: Tables;
  dns: Dns;
  /** Makes recipient callouts. Only the daemon has one. */
  verifier?: Pick<RecipientVerifier, "verify"> | undefined;
  /** A session thread uses the main thread's memory in place of its own. */
  earlyTalkerMemory?: EarlyTalkerMemory | undefined;
  /** A command that only tries out the policy has none, and so counts nothing. */
  state?: StateStore | undefined;
  /** This is set if the mail is only being replayed, by `mmdf plan`. */
  replay?: PolicyReplay | undefined;
  log: Pick<Log, "info" | "warn" | "error">;
}

export interface PolicyLogin {
  name: string;
  mechanism: string;
  /** This is set for a client of the HTTP API. A key with no `senders` may send as anybody. */
  apiKey?: { name: string; senders?: readonly string[] | undefined } | undefined;
}

/** Whoever sends the mail. An SMTP session keeps `helo`, `tls` and `login` up to date. */
export interface PolicyClient {
  source: MailSource;
  /** The entry of `listen` that an SMTP client connected to, if the configuration has one. */
  listener: string | undefined;
  /** The client's IP address, or "" on a Unix socket. */
  address: string;
  port: number;
  /** The client's reverse DNS name, if that name resolves back to its IP address. */
  name: string | undefined;
  /** The client's reverse DNS name, whether or not it resolves back. */
  reverseName?: string | undefined;
  /** The reverse DNS lookup failed, so the client may have a name that we do not know. */
  hasNameLookupFailed?: boolean | undefined;
  /** Our IP address that the client connected to. */
  localAddress: string;
  localPort?: number | undefined;
  inNetworks: boolean;
  /** "SMTP", "ESMTP" or "LMTP", according to the client's greeting. */
  protocol?: string | undefined;
  /** The client sent a command before our greeting. */
  hasTalkedEarly?: boolean | undefined;
  /** The client did not wait for a reply where RFC 2920 requires it. */
  hasPipelinedImproperly?: boolean | undefined;
  helo: string | undefined;
  tls: { version: string; cipher: string } | undefined;
  /** The certificate that the client has shown, whether or not it is trusted. */
  certificate?: ClientCertificate | undefined;
  /** The user who authenticated with SMTP AUTH, or with an API key. */
  login: PolicyLogin | undefined;
}

/** The argument of MAIL FROM or RCPT TO. */
export interface EnvelopePath {
  /** The address with no angle brackets; "" is the null sender. */
  address: string;
  /** The ESMTP parameters as they were sent, such as "SIZE=1000". */
  parameters: readonly string[];
  /** The client gave the sender no domain, so `address` has ours. */
  wasUnqualified?: boolean | undefined;
}

/** A message, with the changes that earlier filters have made. */
export interface FilterMessage {
  /** The queue ID that the message will have. */
  readonly id: string;
  readonly origin: Origin;
  readonly sender: string;
  /** The addresses as they were submitted, before aliases. */
  readonly recipients: readonly string[];
  /** What the router has made of those addresses, before any filter changed them. */
  readonly routedTo: readonly Recipient[];
  /** These include our own Received header, which is the first until a filter inserts another. */
  readonly headers: readonly Header[];
  /** The headers that milters have added or changed. */
  readonly milterHeaders: ReadonlySet<Header>;
  /** Adds the missing headers and removes Bcc (see submit/fix-ups.ts). Only the first call has an effect. */
  fixUpHeaders(): void;
  /** The headers and the body. The first call spools the message, so call it only if the body is needed. */
  content(): Promise<Content>;
}

/** A message that has passed every other stage, and whose content has been stored. */
export interface StoredMessage extends Readonly<NewMessage> {
  /** The recipients as they were submitted, before aliases. */
  readonly addresses: readonly string[];
  /** An earlier filter has held it. */
  readonly isHeld: boolean;
}

type HookResult = Verdict | Promise<Verdict>;

export interface Filter {
  connect?(): HookResult;
  helo?(name: string): HookResult;
  sender?(sender: EnvelopePath): HookResult;
  /** Only for SMTP: called at each RCPT, even if the router would reject. `accepted` counts the earlier recipients. */
  destination?(recipient: EnvelopePath, routing: RoutingResult, accepted: number): HookResult;
  /** `routedTo` is the router's answer for this address. It is empty if the router has found nobody. */
  recipient?(recipient: EnvelopePath, routedTo: readonly Recipient[]): HookResult;
  /** Only for SMTP: called at DATA, or at the first BDAT. */
  data?(recipients: readonly string[]): HookResult;
  message?(message: FilterMessage): HookResult;
  /** Called at the end of each message, whether or not it was queued. */
  endMessage?(): void;
  /** May be called at any time, even while another hook is running. */
  close?(): void;
}

/** Creates the filters of one type for a client. It returns none if the configuration does not ask for any. */
export type FilterFactory = (client: Readonly<PolicyClient>, context: PolicyContext) => Filter[];

/**
 * A check that counts mail, and runs just before the commit. It can hold or reject the message, but not change it.
 * What it adds to `state` is committed with the message, or not at all. It belongs to no client, because the session
 * may be on another thread.
 */
export type CommitCheck = (message: StoredMessage, state: PendingState, context: PolicyContext) => HookResult;
