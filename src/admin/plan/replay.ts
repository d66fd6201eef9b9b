/**
 * Replays the envelope of one past message under a configuration. SMTP mail goes through a real session with no
 * socket, and all mail through submit's policy, so the result cannot differ from what the daemon would decide.
 *
 * Nothing is queued, logged or counted. policy/replay.ts says which checks are left out. A failed lookup gives the
 * verdict NS, and `replay` rejects only on a bug.
 */

import { errorText } from "../../base/errors.ts";
import type { Dns } from "../../base/net/dns.ts";
import { currentLogin } from "../../base/os/current-user.ts";
import { findUser } from "../../base/os/posix.ts";
import { Diagnostics } from "../../config/diagnostics.ts";
import { type Config, findChannelConfig } from "../../config/model/config.ts";
import type { ListenerConfig } from "../../config/model/smtpd.ts";
import type { Content } from "../../mail/message/content.ts";
import type { Origin } from "../../mail/message/envelope.ts";
import { toUtf8ByteString } from "../../mail/message/lines.ts";
import { isTemporary } from "../../mail/message/status.ts";
import { IncomingMessage } from "../../policy/incoming-message.ts";
import type { UnknownClientFact } from "../../policy/replay.ts";
import { describeRouting } from "../../routing/describe.ts";
import type { Router } from "../../routing/router.ts";
import type { Recipient, RoutingResult, RoutingSource } from "../../routing/types.ts";
import type { ClientNames } from "../../smtpd/client.ts";
import type { SmtpdContext } from "../../smtpd/context.ts";
import { BadCommandError } from "../../smtpd/parameters.ts";
import { createSharedChecks } from "../../smtpd/shared-checks.ts";
import type { SmtpReply } from "../../smtpd/reply.ts";
import { SmtpdSession } from "../../smtpd/session.ts";
import { SubmissionPolicy } from "../../submit/apply-policy.ts";
import { createFilterDiversion } from "../../submit/content-filter.ts";
import type { RoutedRecipient } from "../../submit/recipients.ts";
import { messageTooLargeError } from "../../submit/size-limit.ts";
import { toBlindCopySource, toRoutingSource } from "../../submit/source.ts";
import type { Submission } from "../../submit/submission.ts";
import type { RejectedMail } from "../../submit/context.ts";
import type { Tables } from "../../tables/tables.ts";
import { readSecrets } from "../audit.ts";
import { createLookups } from "../configure.ts";
import type { PastMail } from "../past-mail.ts";
import { UNKNOWN_RECIPIENT } from "../rejections.ts";
import type { SmtpOrigin } from "./listeners.ts";
import { RememberedDns } from "./remembered-dns.ts";
import type { Treatment } from "./treatment.ts";
import { type ReplayedAddress, ReplayRecorder, type ReplayResult } from "./replay-recorder.ts";

export interface MailToReplay extends PastMail {
  /** Without these, the client's name is the origin's, or else is looked up if a rule needs it. */
  names?: ClientNames | undefined;
  unknownFacts?: readonly UnknownClientFact[] | undefined;
}

/** The lookups of one configuration, which all its replays share. Call `close` at the end. */
export class Replayer {
  readonly config: Config;
  readonly router: Router;
  readonly tables: Tables;
  readonly dns: RememberedDns;

  constructor(config: Config) {
    // A secret that cannot be read matters only if a table needs it, and that lookup then fails.
    const { router, tables, dns } = createLookups(config, readSecrets(config, new Diagnostics()));
    this.config = config;
    this.router = router;
    this.tables = tables;
    this.dns = new RememberedDns(dns);
  }

  /** `listener` is the one that an SMTP client reaches. Without one, that client cannot connect. */
  replay(mail: MailToReplay, listener: ListenerConfig | undefined): Promise<ReplayResult> {
    return new MessageReplay(this, mail).run(listener);
  }

  close(): Promise<void> {
    return this.tables.close();
  }
}

const ignore = (): void => {};

/** Stands for a HELO name that was not recorded. No rule looks at it. */
const PLACEHOLDER_HELO = "unknown";

function toLocalSubmission({ origin, sender = "" }: PastMail, recipients: RoutedRecipient[]): Submission {
  const fields = { origin, sender, recipients, options: {}, content: [] };
  if (origin.kind === "notice") {
    return { ...fields, kind: origin.to === "sender" ? "bounce" : "double-bounce" };
  }
  if (origin.kind === "forward") return { ...fields, kind: "forwarded" };
  return { ...fields, kind: origin.relayed ? "relayed" : "local" };
}

class MessageReplay {
  readonly #mail: MailToReplay;
  readonly #context: SmtpdContext;
  readonly #recorder: ReplayRecorder;
  /** What the current command has rejected. */
  #rejected: RejectedMail | undefined;

  constructor({ config, router, tables, dns }: Replayer, mail: MailToReplay) {
    const noteFailure = (error: unknown): void => {
      this.#recorder.lookupFailure = errorText(error);
    };
    const noteLoggedFailure = (fields: unknown): void => {
      if (typeof fields === "object" && fields !== null && "reason" in fields) noteFailure(fields.reason);
    };
    const resolver: Dns = dns.resolver(noteFailure);
    this.#mail = mail;
    this.#recorder = new ReplayRecorder(mail.recipients);
    this.#context = {
      config,
      router,
      tables,
      dns: resolver,
      replay: {
        unknownFacts: mail.unknownFacts ?? [],
        skip: (check, place) => this.#recorder.result.skipped.push({ check, place }),
      },
      log: { info: ignore, notice: ignore, warn: ignore, error: noteLoggedFailure },
      authorizationLog: { info: ignore },
      checkResources: () => undefined,
      flush: () => Promise.resolve(0),
      recordRejection: (rejected) => {
        this.#rejected = rejected;
      },
      submit: async (submission) => {
        await this.#submit(submission);
        return "";
      },
    };
  }

  async run(listener: ListenerConfig | undefined): Promise<ReplayResult> {
    const { origin } = this.#mail;
    if (origin.kind !== "smtp") await this.#replayLocalMail();
    else if (listener) await this.#replaySession(origin, listener);
    else {
      this.#recorder.rejectRemaining({
        status: "4.3.2",
        text: `nothing listens on ${origin.listener ?? "its port"}`,
      });
    }
    return this.#recorder.result;
  }

  get #daemonLogin(): string {
    return this.#context.config.user ?? currentLogin();
  }

  async #findLocalLogin(origin: Origin): Promise<string | undefined> {
    if (origin.kind === "local") return (await findUser(origin.uid))?.name;
    return origin.kind === "notice" ? this.#daemonLogin : undefined;
  }

  async #replayLocalMail(): Promise<void> {
    const { origin, sender = "", recipients, size } = this.#mail;
    const { router, config } = this.#context;
    if (origin.kind === "local" && size > config.limits.messageSize) {
      this.#recorder.rejectRemaining(messageTooLargeError(config.limits.messageSize).reason);
      return;
    }
    const source = toRoutingSource(origin, sender, await this.#findLocalLogin(origin));
    const routed: RoutedRecipient[] = [];
    for (const address of recipients) routed.push({ address, routing: await router.route(address, source) });
    await this.#submit(toLocalSubmission(this.#mail, routed));
  }

  #openSession(origin: SmtpOrigin, listener: ListenerConfig): SmtpdSession {
    const { names = origin.name === undefined ? undefined : { name: origin.name } } = this.#mail;
    const local = "port" in listener ? listener : undefined;
    const connection = {
      remoteAddress: origin.client,
      remotePort: 0,
      localAddress: local?.host ?? "",
      localPort: local?.port,
      policy: listener,
      names,
    };
    const smtpd = (): SmtpdContext => this.#context;
    const session = new SmtpdSession(smtpd, connection, createSharedChecks(smtpd));
    const { login, mechanism = "", apiKey } = origin;
    const hadTls = origin.tls !== undefined || this.#mail.unknownFacts?.includes("tls");
    if (hadTls && (listener.tls !== "none" || apiKey !== undefined)) {
      const [version = "", cipher = ""] = origin.tls?.split(" ") ?? [];
      session.client.tls = { version, cipher };
    }
    // A client cannot authenticate where SMTP AUTH is no longer offered.
    const canLogIn = listener.login !== "off" || apiKey !== undefined || listener.xclient !== undefined;
    if (login !== undefined && canLogIn) {
      session.client.login = {
        name: login,
        mechanism,
        apiKey: apiKey === undefined ? undefined : { name: apiKey },
      };
    }
    return session;
  }

  async #replaySession(origin: SmtpOrigin, listener: ListenerConfig): Promise<void> {
    const { sender, recipients, size } = this.#mail;
    const { config, replay } = this.#context;
    if (config.limits.messageRate || config.limits.clientMessageRate) replay?.skip("rate limits");
    if (listener.clientCertificates) replay?.skip("client certificates", listener.place);
    // No certificate is recorded, so a listener that requires one would turn every client away.
    const session = this.#openSession(origin, { ...listener, clientCertificates: undefined });
    const helloVerb = origin.protocol === "SMTP" ? "HELO" : "EHLO";
    const hasHelo = origin.helo !== PLACEHOLDER_HELO || this.#mail.unknownFacts?.includes("helo");
    const sizeParameter = size > 0 && !listener.disabledExtensions.includes("SIZE") ? ` SIZE=${size}` : "";
    try {
      if (!(await this.#runCommand(() => session.greeting()))) return;
      if (hasHelo && !(await this.#runCommand(() => session.hello(`${helloVerb} ${origin.helo}`)))) return;
      const mailCommand = toUtf8ByteString(`MAIL FROM:<${sender}>${sizeParameter}`);
      if (sender !== undefined && !(await this.#runCommand(() => session.mail(mailCommand)))) return;
      if (recipients.length === 0) {
        const reason = "the client is not rejected before it names a recipient";
        this.#recorder.set({
          address: UNKNOWN_RECIPIENT,
          verdict: "OK",
          action: "accept",
          reason,
          recipients: [],
          steps: [],
        });
        return;
      }
      for (const address of recipients) {
        await this.#runCommand(() => session.rcpt(toUtf8ByteString(`RCPT TO:<${address}>`)), address);
      }
      if (this.#recorder.remaining.length === 0) return;
      if (await this.#runCommand(() => session.checkReadyForData())) {
        await this.#runCommand(() => session.receiveContent([]));
      }
    } finally {
      session.close();
    }
  }

  /** Says whether the command succeeded. A rejection is recorded for `address`, or else for the whole message. */
  async #runCommand(command: () => Promise<SmtpReply | undefined>, address?: string): Promise<boolean> {
    this.#forgetRejection();
    const reply = await command().catch((error: unknown) => {
      if (error instanceof BadCommandError) return error.reply;
      throw error;
    });
    if (!reply || reply.code < 400) return true;
    const replied = { status: reply.status ?? "5.0.0", text: reply.lines.join(" ") };
    const { reason = replied, steps = [], rule, origin, sender = "" } = this.#rejected ?? {};
    if (address === undefined) {
      this.#recorder.rejectRemaining(reason, rule);
      return false;
    }
    // The router's own verdict, such as USER, is given if that is what the client was told.
    const routing = origin && (await this.#context.router.route(address, toRoutingSource(origin, sender)));
    if (routing && routing.verdict !== "OK" && routing.reason.status === reason.status) {
      this.#recorder.set({ ...this.#describe(address, routing), rule });
    } else {
      this.#recorder.reject(address, reason, rule, steps);
    }
    return false;
  }

  #forgetRejection(): void {
    this.#rejected = undefined;
    this.#recorder.lookupFailure = undefined;
  }

  /** Runs the message stage with no headers and no body. That is where a table's HOLD or REDIRECT takes effect. */
  async #submit(submission: Submission): Promise<void> {
    const { origin, sender } = submission;
    const content: Content = { size: this.#mail.size, headerSize: 0, eightBit: false, read: () => [] };
    const spool = { store: () => Promise.resolve(content), discard: () => Promise.resolve() };
    const message = new IncomingMessage({ id: "", origin, sender, recipients: [], headers: [] }, [], spool);
    const routed = submission.recipients.flatMap(({ address, routing }) =>
      routing ? { address, routing } : [],
    );
    // The session may have corrected the spelling of an address, but it has kept their order.
    const submitted = this.#recorder.remaining;
    const policy = new SubmissionPolicy(submission, this.#context);
    try {
      const { accepted, rejected, hold } = await policy.apply(message, routed);
      for (const { recipients, verdict } of rejected) {
        for (const { address } of recipients) this.#recorder.reject(address, verdict.rejection, verdict.rule);
      }
      if (accepted.length === 0) return;
      const divert = createFilterDiversion(submission, message.contentFilter, this.#context.config);
      const source = toRoutingSource(origin, sender);
      const finish = async (address: string, recipient: RoutedRecipient): Promise<ReplayedAddress> => {
        const replayed = await this.#finishRouting(address, recipient, divert?.(recipient), source);
        if (!hold || replayed.treatment.action !== "accept") return replayed;
        const { reason, rule } = hold;
        return { ...replayed, treatment: { ...replayed.treatment, action: "hold", reason, rule } };
      };

      const byAddress = new Map(accepted.map((recipient) => [recipient.address, recipient]));
      const redirection = accepted.length === 1 && message.isRedirected ? accepted[0] : undefined;
      for (const [index, address] of submitted.entries()) {
        if (this.#recorder.result.addresses.has(address)) continue;
        const recipient = redirection ?? byAddress.get(routed[index]?.address ?? "");
        if (recipient) this.#recorder.result.addresses.set(address, await finish(address, recipient));
        else this.#recorder.discard(address, "an access table discards this recipient's copy");
      }
      for (const address of message.copyTo) {
        const routing = await this.#context.router.route(
          address,
          toBlindCopySource(sender, this.#daemonLogin),
        );
        this.#recorder.result.addresses.set(address, {
          ...(await finish(address, { address, routing })),
          isBlindCopy: true,
        });
      }
    } catch (error) {
      this.#recorder.recordFailure(error);
    } finally {
      policy.close();
    }
  }

  async #finishRouting(
    address: string,
    recipient: RoutedRecipient,
    diverted: RoutedRecipient | undefined,
    source: RoutingSource,
  ): Promise<ReplayedAddress> {
    const { router } = this.#context;
    const recipientsOf = (routing: RoutingResult): Recipient[] =>
      routing.verdict === "OK" ? routing.recipients : [];
    const final = await router.withRedirect(address, recipient.routing, source);
    const treatment = this.#describe(address, final);
    if (!diverted || final.verdict !== "OK") return { treatment, queued: recipientsOf(final) };
    // Both legs are listed, so that a change to either shows.
    const { recipients, steps } = describeRouting(address, diverted.routing);
    return {
      treatment: {
        ...treatment,
        recipients: [...recipients, ...treatment.recipients],
        steps: [...steps, ...treatment.steps],
      },
      queued: recipientsOf(diverted.routing),
      afterFilter: final.recipients,
    };
  }

  #describe(address: string, routing: RoutingResult): Treatment {
    const route = describeRouting(address, routing);
    if (routing.verdict !== "OK") {
      return { ...route, action: isTemporary(routing.reason) ? "defer" : "reject" };
    }
    const failure = routing.badMembers.find(({ verdict }) => verdict === "NS");
    if (failure) {
      return { ...route, verdict: "NS", action: "defer", reason: failure.reason.text, recipients: [] };
    }
    const { config, replay } = this.#context;
    for (const { channel } of routing.recipients) {
      const found = findChannelConfig(config, channel);
      if (found?.callout && this.#mail.origin.kind === "smtp") {
        replay?.skip("recipient callouts", found.place);
      }
      if (found?.contentChecks) replay?.skip("header and body checks", found.place);
    }
    const badMembers = routing.badMembers.map((member) => member.address);
    return { ...route, action: "accept", badMembers: badMembers.length > 0 ? badMembers : undefined };
  }
}
