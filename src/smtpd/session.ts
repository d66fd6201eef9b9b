/**
 * The state of one SMTP or LMTP session, and the reply to each command. It touches no socket.
 * A command with bad syntax may throw BadCommandError, which holds the reply.
 */

import type { ForwardedClient } from "../mail/message/envelope.ts";
import { type ClientAttributeVerb, parseXclient, parseXforward } from "./client-attributes.ts";
import type { ListenerPolicy } from "../config/model/smtpd.ts";
import { messageTooLargeError } from "../submit/size-limit.ts";
import type { Chunks } from "../base/os/durable.ts";
import { parseMail } from "./commands.ts";
import { assertNoDisabledExtension } from "./disabled-extensions.ts";
import { PolicyChain } from "../policy/chain.ts";
import { describeClientCertificate } from "../policy/client-certificate.ts";
import type { TlsHandshake } from "./smtp-server-adapter.ts";
import { rejectOrDefer, type RejectVerdict, type SmtpRejection } from "../policy/verdict.ts";
import { toVerdictSteps } from "../submit/recipients.ts";
import { logAndReject } from "./rejections.ts";
import type { IncomingConnection, SmtpdClient } from "./client.ts";
import { handleEtrn, handleExpn, handleVrfy } from "./query-commands.ts";
import type { SmtpdContext } from "./context.ts";
import { type SaslChallenge, handleAuth } from "./auth/auth.ts";
import { rejectionReply, reply, type SmtpReply } from "./reply.ts";
import type { SharedChecks } from "./shared-checks.ts";
import { type SubmissionAdditions, type TransactionContext, MailTransaction } from "./transaction.ts";
import { ClientLookups } from "./client-lookups.ts";
import { checkMessageRate } from "./message-rate.ts";
import { offeredExtensions, offeredVerbs } from "./offers.ts";

const PROTOCOL_BY_HELLO_VERB: Record<string, string> = { HELO: "SMTP", EHLO: "ESMTP", LHLO: "LMTP" };

const LAST_IN_GROUP_VERBS = new Set(["HELO", "EHLO", "LHLO", "DATA", "VRFY", "EXPN", "ETRN", "NOOP"]);

const MAX_HELO_LENGTH = 255;

const OK = reply(250, "2.0.0", "ok");
const MAIL_FIRST = reply(503, "5.5.1", "need MAIL command");
/** RFC 4954 §6 */
const AUTH_REQUIRED: SmtpRejection = { replyCode: 530, status: "5.7.0", text: "authentication required" };
/** RFC 3207 §4 */
const TLS_REQUIRED: SmtpRejection = {
  replyCode: 530,
  status: "5.7.0",
  text: "must issue a STARTTLS command first",
};

/** Finds the sender in a MAIL command that has not been parsed, and may be malformed. */
const UNPARSED_SENDER = /<(\P{Cc}{0,256}?)>/u;

export class SmtpdSession {
  readonly policy: ListenerPolicy;
  readonly client: SmtpdClient;
  readonly #smtpd: () => SmtpdContext;
  readonly #sharedChecks: SharedChecks;
  readonly #lookups: ClientLookups;
  /** The chain is created once the client has been identified, just before the greeting. */
  #chain: PolicyChain | undefined;
  /** What XFORWARD has said about the next message. */
  #forwarded: ForwardedClient | undefined;
  #protocol = "SMTP";
  #transaction: MailTransaction | undefined;
  #isProxied = false;
  #isClosed = false;

  constructor(smtpd: () => SmtpdContext, connection: IncomingConnection, sharedChecks: SharedChecks) {
    const { remoteAddress: address, remotePort: port, localAddress, policy } = connection;
    this.#smtpd = smtpd;
    this.#sharedChecks = sharedChecks;
    this.policy = policy;
    this.client = {
      source: "smtp",
      listener: policy.name,
      address,
      port,
      localAddress,
      localPort: connection.localPort,
      inNetworks: false,
      name: undefined,
      helo: undefined,
      tls: undefined,
      login: undefined,
    };
    this.#lookups = new ClientLookups(connection, this.client);
  }

  get isTrusted(): boolean {
    return this.client.inNetworks || this.client.login !== undefined;
  }

  /** The commands that this listener offers. */
  get verbs(): string[] {
    return offeredVerbs(this.policy);
  }

  /** The number of replies at the end of a message. LMTP sends one for each recipient (RFC 2033 §4.2). */
  get finalReplyCount(): number {
    if (this.policy.protocol !== "lmtp") return 1;
    return this.#transaction?.recipients.length || 1;
  }

  async greeting(): Promise<SmtpReply> {
    const smtpd = this.#smtpd();
    const deferral = await this.#lookups.updateRights(smtpd);
    if (deferral) {
      const verdict = rejectOrDefer({ ...deferral, replyCode: 421 });
      return this.#rejectClient("CONNECT", verdict);
    }
    await this.#lookups.identify(smtpd);
    if (!this.#isClosed) this.#chain = new PolicyChain(this.#kind, this.client, this.#smtpd());
    const verdict = await this.#chain?.checkConnect();
    if (verdict) {
      // RFC 5321 §3.1: only these two codes can replace the greeting.
      const rejection = { ...verdict.rejection, replyCode: verdict.action === "defer" ? 421 : 554 };
      return this.#rejectClient("CONNECT", { ...verdict, rejection });
    }
    const protocol = this.policy.protocol === "lmtp" ? "LMTP" : "ESMTP";
    const { greeting = `${protocol} mmdf` } = this.policy;
    return reply(220, undefined, `${smtpd.config.machineName} ${greeting}`); // RFC 5321 §4.2
  }

  /** Called when more input has arrived before the reply to a command. */
  notePipelining(verb: string): void {
    // RFC 2920 §3.1: only an ESMTP client may pipeline, and some commands must come last in a group.
    const mayPipeline = this.#protocol !== "SMTP" && !LAST_IN_GROUP_VERBS.has(verb);
    if (!mayPipeline) this.client.hasPipelinedImproperly = true;
  }

  /** RFC 3207 §4.2: the server forgets what the client sent before TLS. */
  onTlsStarted({ version, cipher, peer }: TlsHandshake): void {
    const { clientCertificates } = this.policy;
    this.reset();
    this.client.tls = { version, cipher };
    this.#lookups.peerCertificate =
      peer && clientCertificates && describeClientCertificate(peer, clientCertificates);
    // After XCLIENT the certificate is a proxy's, and says nothing about the client.
    if (!this.#isProxied) this.client.certificate = this.#lookups.peerCertificate;
    if (this.client.login?.mechanism !== "XCLIENT") this.client.login = undefined;
    this.client.helo = undefined;
    this.client.protocol = undefined;
    this.#protocol = "SMTP";
  }

  /** Handles HELO, EHLO and LHLO. */
  async hello(line: string): Promise<SmtpReply> {
    const [firstWord = "", name] = line.trim().split(/\s+/);
    const verb = firstWord.toUpperCase();
    if (name === undefined) return reply(501, "5.5.4", `syntax: ${verb} hostname`);
    this.reset(); // RFC 5321 §4.1.4
    const helo = name.slice(0, MAX_HELO_LENGTH);
    this.client.helo = helo;
    this.#protocol = PROTOCOL_BY_HELLO_VERB[verb] ?? "SMTP";
    this.client.protocol = this.#protocol;
    const verdict = await this.#chain?.checkHelo(helo);
    if (verdict) return this.#rejectClient("HELO", verdict);
    const extensions = verb === "HELO" ? [] : this.#extensions();
    return reply(250, undefined, this.#smtpd().config.machineName, ...extensions);
  }

  async auth(line: string, challenge: SaslChallenge): Promise<SmtpReply> {
    if (!this.#mayLogIn) return reply(538, "5.7.11", "must issue a STARTTLS command first"); // RFC 4954 §6
    // RFC 4954 §4: a client authenticates once, and not during a transaction.
    if (this.client.login || this.#transaction) {
      return reply(503, "5.5.1", "already authenticated, or MAIL transaction in progress");
    }
    const rejection = await this.#lookups.checkRequiredCertificate(this.#smtpd());
    if (rejection) return rejectionReply(rejection);
    return handleAuth(line, challenge, this.client, this.#smtpd(), this.#sharedChecks);
  }

  /** XCLIENT_README: the session starts again as the new client's, with a greeting. Only TLS carries on. */
  async xclient(line: string): Promise<SmtpReply> {
    const rejection = this.#checkAttributeCommand("XCLIENT");
    if (rejection) return rejection;
    const { connection, helo, protocol, login } = parseXclient(line, this.#lookups.connection);
    const { client } = this;
    this.reset();
    this.#chain?.close();
    this.#chain = undefined;
    this.#lookups.connection = connection;
    this.#protocol = protocol ?? "SMTP";
    client.address = connection.remoteAddress;
    client.port = connection.remotePort;
    client.localAddress = connection.localAddress;
    client.localPort = connection.localPort;
    client.helo = helo;
    client.protocol = protocol;
    client.login = login === undefined ? undefined : { name: login, mechanism: "XCLIENT" };
    client.certificate = undefined;
    this.#isProxied = true;
    client.hasTalkedEarly = false;
    client.hasPipelinedImproperly = false;
    return this.greeting();
  }

  xforward(line: string): SmtpReply {
    const rejection = this.#checkAttributeCommand("XFORWARD");
    if (rejection) return rejection;
    this.#forwarded = parseXforward(line, this.#forwarded);
    return OK;
  }

  async mail(line: string): Promise<SmtpReply> {
    const { client, policy } = this;
    const chain = this.#chain;
    if (this.#transaction || !chain) return reply(503, "5.5.1", "nested MAIL command");
    const isExemptFromTls =
      this.#lookups.rights.mayLogInWithoutTls && (client.login !== undefined || this.#mustAuthenticate);
    if (policy.tls === "required" && !client.tls && !isExemptFromTls) {
      return this.#rejectMailCommand(line, TLS_REQUIRED);
    }
    if (this.#mustAuthenticate) return this.#rejectMailCommand(line, AUTH_REQUIRED);
    const passwordEntry = client.login?.passwordEntry;
    if (passwordEntry && (await this.#sharedChecks.isPasswordRevoked(passwordEntry))) {
      return reply(421, "4.7.0", "credentials have changed; authenticate again");
    }
    const smtpd = this.#smtpd();
    const { config } = smtpd;
    const mail = parseMail(line, config.origin, client.tls !== undefined);
    const { sender, size, parameters } = mail;
    assertNoDisabledExtension(sender, parameters, policy);
    const { messageSize } = config.limits;
    // RFC 1870 §6.1
    if (size > messageSize) return this.#rejectMailCommand(line, messageTooLargeError(messageSize).reason);

    // A reload may have changed `networks` since the client connected.
    const lookupFailure = await this.#lookups.updateRights(smtpd);
    if (chain.connectionRejection) return this.#rejectSender(sender, chain.connectionRejection);
    const deferral =
      lookupFailure ??
      (await this.#lookups.checkRequiredCertificate(this.#smtpd())) ??
      smtpd.checkResources() ??
      (await this.#lookups.checkIdentity(smtpd)) ??
      (await checkMessageRate(client, config.limits, this.#sharedChecks));
    if (deferral) return this.#rejectSender(sender, rejectOrDefer(deferral));
    if (mail.options.sendAt !== undefined) {
      if (!this.#isSubmission) return reply(555, "5.5.4", "FUTURERELEASE is not offered"); // RFC 5321 §4.1.1.11
      if (!this.isTrusted) return rejectionReply(AUTH_REQUIRED);
    }
    // RFC 6710 §4.1: an untrusted client may lower its mail's priority, but not raise it.
    const isPriorityRefused = mail.options.priority === "urgent" && !this.isTrusted;
    if (isPriorityRefused) mail.options = { ...mail.options, priority: "normal", mtPriority: 0 };

    chain.useContext(smtpd);
    const verdict = await chain.checkSender({
      address: sender,
      parameters,
      wasUnqualified: mail.wasUnqualified,
    });
    if (verdict) {
      chain.endMessage();
      return this.#rejectSender(sender, verdict);
    }
    this.#transaction = new MailTransaction(mail, {
      smtpd,
      client,
      policy,
      kind: this.#kind,
      chain,
      origin: this.#origin(),
    });
    // The text of this status begins with the new priority.
    if (isPriorityRefused) return reply(250, "2.3.6", "0 is the highest priority for an untrusted client");
    return reply(250, "2.1.0", "ok");
  }

  async rcpt(line: string): Promise<SmtpReply> {
    return this.#transaction?.rcpt(line) ?? MAIL_FIRST;
  }

  /** Returns the rejection if DATA or BDAT is not allowed yet. */
  async checkReadyForData(): Promise<SmtpReply | undefined> {
    if (!this.#transaction) return MAIL_FIRST;
    if (this.#transaction.recipients.length > 0) return this.#transaction.checkData();
    return reply(this.policy.protocol === "lmtp" ? 503 : 554, "5.5.1", "no valid recipients");
  }

  async receiveContent(content: Chunks, additions?: SubmissionAdditions): Promise<SmtpReply> {
    try {
      return (await this.#transaction?.receiveContent(content, additions)) ?? MAIL_FIRST;
    } finally {
      this.reset();
    }
  }

  async handleQuery(verb: "VRFY" | "EXPN" | "ETRN", line: string): Promise<SmtpReply> {
    const verdict = this.#chain?.connectionRejection;
    if (verdict) return rejectionReply(verdict.rejection);
    if (this.#mustAuthenticate) return rejectionReply(AUTH_REQUIRED);
    const rejection =
      (await this.#lookups.updateRights(this.#smtpd())) ??
      (await this.#lookups.checkRequiredCertificate(this.#smtpd()));
    if (rejection) return rejectionReply(rejection);
    if (verb === "VRFY") return handleVrfy(line, this.isTrusted, this.#smtpd());
    if (verb === "EXPN") return handleExpn(line, this.isTrusted, this.#smtpd());
    if (this.#transaction) return reply(503, "5.5.1", "MAIL transaction in progress"); // RFC 1985 §5
    return handleEtrn(line, this.isTrusted, this.#smtpd(), this.#sharedChecks);
  }

  reset(): SmtpReply {
    if (this.#transaction) this.#chain?.endMessage();
    this.#transaction = undefined;
    this.#forwarded = undefined;
    return OK;
  }

  close(): void {
    this.#isClosed = true;
    this.#chain?.close();
  }

  get #kind(): TransactionContext["kind"] {
    return this.policy.isFiltered ? "smtp" : "reinjected";
  }

  get #mustAuthenticate(): boolean {
    return this.policy.login === "required" && !this.client.login;
  }

  /** RFC 4865 §4.2 is for submission only. A client reads the reply to EHLO before it authenticates. */
  get #isSubmission(): boolean {
    if (this.policy.protocol === "lmtp") return false;
    return this.isTrusted || (this.verbs.includes("AUTH") && this.#mayLogIn);
  }

  get #mayLogIn(): boolean {
    return this.client.tls !== undefined || this.#lookups.rights.mayLogInWithoutTls;
  }

  #extensions(): string[] {
    return offeredExtensions(this.#smtpd().config, this.policy, {
      client: this.client,
      rights: this.#lookups.rights,
      isSubmission: this.#isSubmission,
      mayLogIn: this.#mayLogIn,
    });
  }

  #checkAttributeCommand(verb: ClientAttributeVerb): SmtpReply | undefined {
    if (this.#transaction) return reply(503, "5.5.1", "MAIL transaction in progress");
    return this.#lookups.rights[verb] ? undefined : reply(550, "5.7.0", "insufficient authorization");
  }

  #origin(): TransactionContext["origin"] {
    const { address, helo = "unknown", tls, login } = this.client;
    return {
      kind: "smtp",
      client: address,
      listener: this.policy.name,
      name: this.#lookups.identity.name,
      via: this.#lookups.identity.via,
      helo,
      protocol: { smtp: this.#protocol, lmtp: "LMTP", http: tls ? "HTTPS" : "HTTP" }[this.policy.protocol],
      trusted: this.isTrusted,
      login: login?.name,
      mechanism: login?.mechanism,
      apiKey: login?.apiKey?.name,
      xforward: this.#forwarded,
      tls: tls && `${tls.version} ${tls.cipher}`,
    };
  }

  #recordRejection(sender: string | undefined, verdict: RejectVerdict): void {
    this.#smtpd().recordRejection({
      origin: this.#origin(),
      sender,
      recipients: [],
      reason: verdict.rejection,
      steps: toVerdictSteps(verdict),
      rule: verdict.rule,
    });
  }

  #rejectClient(stage: "CONNECT" | "HELO", verdict: RejectVerdict): SmtpReply {
    this.#recordRejection(undefined, verdict);
    return logAndReject(this.#smtpd(), this.client, { stage }, verdict);
  }

  /** Rejects MAIL for a reason of the protocol's own, before any policy has seen the sender. */
  #rejectMailCommand(line: string, rejection: SmtpRejection): SmtpReply {
    this.#recordRejection(UNPARSED_SENDER.exec(line)?.[1], rejectOrDefer(rejection));
    return rejectionReply(rejection);
  }

  #rejectSender(sender: string, verdict: RejectVerdict): SmtpReply {
    this.#recordRejection(sender, verdict);
    return logAndReject(this.#smtpd(), this.client, { stage: "MAIL", from: sender }, verdict);
  }
}
