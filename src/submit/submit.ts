/**
 * The one way into the queue. SMTP, the drop directory, bounces and forwards all come through here.
 *
 * Submit reads and fixes up the headers, routes the recipients, runs the policy chain and has commit.ts
 * commit the message. `submit` resolves once content and envelope are synced to disk; only then may the sender be told 250.
 *
 * It throws MailError if the message is deferred, or if it is rejected while an SMTP client is still
 * connected. Any other rejected mail is queued in order to bounce. It throws MessageDiscardedError if a
 * filter has discarded the message, which by then is in the log and the history.
 */

import { mergeObjects } from "../base/merge-objects.ts";
import { currentLogin } from "../base/os/current-user.ts";
import { formatLocation } from "../config/diagnostics.ts";
import { findChannelConfig } from "../config/model/config.ts";
import { pinnedNodeOf } from "../config/model/queue.ts";
import { isTrustedOrigin, type MailOptions, type Priority } from "../mail/message/envelope.ts";
import { formatHeaderSection, type ParsedMessage, readHeaderSection } from "../mail/message/header.ts";
import { concatStreams } from "../mail/message/lines.ts";
import { originalRecipientOf } from "../mail/message/original-recipient.ts";
import { MailError } from "../mail/message/status.ts";
import { releaseTimeOf } from "../mail/message/timing.ts";
import { type BodySpool, IncomingMessage } from "../policy/incoming-message.ts";
import { type DiscardVerdict, rejectOrDefer } from "../policy/verdict.ts";
import { newId } from "../queue/id.ts";
import { type Envelope, NEVER_DUE, type NewMessage } from "../queue/queue.ts";
import { recipientKey, type RoutingResult } from "../routing/types.ts";
import { MessageDiscardedError, SubmissionPolicy } from "./apply-policy.ts";
import {
  collectRoutingSteps,
  type RoutedRecipient,
  toQueuedRecipients,
  toRejectedRecipients,
  toVerdictSteps,
  type PolicyResult,
} from "./recipients.ts";
import { mayBeReport } from "./feedback.ts";
import type { Commit } from "./commit.ts";
import { withoutListReceipts } from "./commit-stage.ts";
import type { SubmitterContext } from "./context.ts";
import { logQueuedMessage, logRepeatedSubmission, type PreparedMessage } from "./prepared-message.ts";
import { restoreAfterContentFilter } from "./filter-return.ts";
import { createReceivedHeader, fixUpHeaders } from "./fix-ups.ts";
import { summarizeHeaders } from "./header-summary.ts";
import { findIdempotency, KeyedSubmission } from "./idempotency.ts";
import { applyRecipientVerdicts } from "./recipient-verdicts.ts";
import { redirectRecipients } from "./redirect.ts";
import { createRoutingReports, mayNeedReport } from "./routing-reports.ts";
import { toBlindCopySource, toRoutingSource } from "./source.ts";
import type { Submission } from "./submission.ts";
import { createFilterDiversion, type FilterDiversion } from "./content-filter.ts";

const NEW_MAIL_KINDS = new Set<Submission["kind"]>(["smtp", "reinjected", "local", "relayed", "classic"]);

/** A filter's choice of priority overrides the sender's. Neither can make an outsider's mail urgent. */
function withPriority({ origin, options }: Envelope, chosen: Priority | undefined): MailOptions {
  let priority = chosen ?? options.priority;
  if (priority === "urgent" && !isTrustedOrigin(origin)) priority = "normal";
  return priority === options.priority ? options : { ...options, priority };
}

/** A prepared message, with what its commit needs to know about how it was checked. */
interface CheckedMessage {
  message: PreparedMessage;
  result: PolicyResult;
  mayBeReport: boolean;
}

export class Submitter {
  readonly #context: SubmitterContext;
  readonly #commit: Commit;
  readonly #spool: BodySpool;

  constructor(context: SubmitterContext, commit: Commit) {
    const { queue } = context;
    this.#context = { ...context, state: queue.state };
    this.#commit = commit;
    this.#spool = {
      store: (body) => queue.storeContent(newId(), body, 0),
      discard: (body) => queue.discardContent(body),
    };
  }

  /**
   * Resolves to the queue ID. The repeat of a submission with an idempotency key resolves to the first one's ID,
   * and queues nothing.
   */
  async submit(received: Submission): Promise<string> {
    const parsed = await this.#readHeaders(received);
    const submission = await restoreAfterContentFilter(received, parsed.headers, this.#context);
    const idempotency = findIdempotency(submission, parsed.headers);
    const keyed = idempotency && new KeyedSubmission(idempotency, submission, parsed);
    // The first submission has been accepted, so no filter may reject its repeat, or count it again.
    const firstId = keyed && (await keyed.findFirstId(this.#context.queue.state));
    if (firstId !== undefined) {
      logRepeatedSubmission(firstId, submission, this.#context);
      return firstId;
    }
    const checked = await this.#check(submission, keyed ? { ...parsed, body: keyed.body } : parsed);
    const { accepted, rejected } = checked.result;
    return this.#commit({
      kind: submission.kind,
      message: checked.message,
      addresses: [...new Set(accepted.map(({ address }) => address))],
      recipientsToBounce:
        "chain" in submission ? undefined : accepted.concat(rejected.flatMap((group) => group.recipients)),
      mayBeReport: checked.mayBeReport,
      keyUse: keyed?.toKeyUse(),
    });
  }

  /**
   * Does everything except the commit, for a caller that must commit the message together with something else.
   * No quota counts such a message, and it is not taken for a bounce or a complaint about earlier mail.
   */
  async prepare(submission: Submission): Promise<PreparedMessage> {
    const { message } = await this.#check(submission, await this.#readHeaders(submission));
    return message;
  }

  async #check(submission: Submission, { headers, body }: ParsedMessage): Promise<CheckedMessage> {
    const { sender, origin, options } = submission;
    const id = submission.id ?? newId();
    const envelope = { id, arrivedAt: submission.arrivedAt ?? Date.now(), sender, origin, options };
    const { config } = this.#context;
    const received = createReceivedHeader(envelope, submission, config);
    if (received) headers.unshift(received);
    const routed = await this.#route(submission);
    const message = new IncomingMessage(
      { id, origin, sender, recipients: [], headers },
      body,
      this.#spool,
      (checked) => fixUpHeaders(checked, received, envelope, submission, config),
    );

    if ("rejection" in submission && submission.rejection) {
      const rejected = [{ recipients: routed, verdict: rejectOrDefer(submission.rejection) }];
      const result = { accepted: [], rejected };
      return {
        message: await this.#store(submission, envelope, message, result),
        result,
        mayBeReport: false,
      };
    }

    const policy = new SubmissionPolicy(submission, this.#context);
    try {
      const result = await policy.apply(message, routed);
      envelope.sender = message.sender;
      const prepared = await this.#store(submission, envelope, message, result);
      const isTracked = config.bounces.track && NEW_MAIL_KINDS.has(submission.kind);
      return {
        message: prepared,
        result,
        mayBeReport: isTracked && mayBeReport(prepared.sender, message.headers),
      };
    } catch (error) {
      if (error instanceof MessageDiscardedError) this.#recordDiscard(submission, error.verdict);
      throw error;
    } finally {
      policy.close();
      await message.release();
    }
  }

  /** Logs a message from `prepare` that has been committed. */
  logQueued(message: PreparedMessage): void {
    logQueuedMessage(message, this.#context);
  }

  async #readHeaders(submission: Submission): Promise<ParsedMessage> {
    const { config } = this.#context;
    // Mail that has been queued before has our own headers on top, which may have taken it past the limit.
    const limit = NEW_MAIL_KINDS.has(submission.kind) ? config.limits.headerSize : Infinity;
    const parsed = await readHeaderSection(submission.content, limit);
    // A program's output can look like one endless header section, so for local mail the excess becomes the body.
    if (parsed.overflowed && submission.origin.kind === "smtp") {
      throw new MailError("5.3.4", `the header is larger than the limit of ${limit} bytes`);
    }
    return parsed;
  }

  async #route({ recipients, sender, origin, login }: Submission): Promise<RoutedRecipient[]> {
    if (recipients.length === 0) throw new MailError("5.5.1", "the message has no recipients");
    const source = toRoutingSource(origin, sender, origin.kind === "notice" ? this.#daemonLogin() : login);
    const routed: RoutedRecipient[] = [];
    for (const recipient of recipients) {
      const routing = recipient.routing ?? (await this.#context.router.route(recipient.address, source));
      routed.push(mergeObjects(recipient, { routing }));
    }
    return routed;
  }

  /** Writes the content, and builds the record that is to be committed. */
  async #store(
    submission: Submission,
    envelope: Envelope,
    message: IncomingMessage,
    checked: PolicyResult,
  ): Promise<PreparedMessage> {
    const { config, queue } = this.#context;
    const { id, arrivedAt, sender, origin } = envelope;
    const options = withPriority(envelope, message.priority);
    const requeued = "warned" in submission ? submission : undefined;

    const divert = createFilterDiversion(submission, message.contentFilter, config);
    const policy = { ...checked, accepted: await this.#finishRouting(checked.accepted, envelope, divert) };

    const queued = toQueuedRecipients(policy.accepted, envelope, submission.verp);
    const recipients = (policy.hold ? withoutListReceipts(queued) : queued).concat(
      policy.rejected.flatMap((group) => toRejectedRecipients(group.recipients, group.verdict.rejection)),
    );
    const effects =
      message.recipientVerdicts &&
      applyRecipientVerdicts(recipients, message.recipientVerdicts, {
        isMessageHeld: policy.hold !== undefined,
      });
    // Mail to a large list gets no delay warning, and bounces with its headers only.
    const isLargeList = !requeued && recipients.length > (config.notices.listSize ?? Infinity);
    if (policy.accepted.length > 0) {
      for (const address of message.copyTo) await this.#addBlindCopy(address, envelope, recipients, divert);
    }

    const routings = policy.accepted.map(({ routing }) => routing);
    const reports = routings.some(mayNeedReport) ? await this.#prepareReports(envelope, routings) : [];
    for (const { to, content } of effects?.reports ?? []) {
      reports.push(await this.#prepareReport(envelope, to, content));
    }
    message.fixUpHeaders();
    if (divert && message.headerForContentFilter) {
      message.headers = [...message.headers, message.headerForContentFilter];
    }
    const headerSection = formatHeaderSection(message.headers);
    const { subject, messageId } = summarizeHeaders(message.headers);
    const content = await queue.storeContent(
      id,
      concatStreams(headerSection, message.readBody()),
      headerSection.length,
    );
    // The size is known only now. An operator's choice of channel stands, and so does another queue's.
    const keepsChannels = submission.kind === "rerouted" || submission.kind === "imported";
    const sizeSteps = keepsChannels ? [] : this.#context.router.routeBySize(recipients, content.size);
    this.#addOriginalRecipients(recipients);
    const reviewAt = this.#schedule(recipients, envelope);
    return {
      id,
      arrivedAt,
      sender,
      origin,
      options: isLargeList ? { ...options, returnContent: options.returnContent ?? "headers" } : options,
      warned: requeued?.warned ?? isLargeList,
      hold: policy.hold?.reason ?? requeued?.hold,
      holdRule: policy.hold?.rule,
      subject,
      messageId,
      content,
      recipients,
      steps: (effects?.steps ?? []).concat(collectRoutingSteps(policy), sizeSteps),
      reviewAt,
      submission: submission.sourceKey,
      stateUpdates: submission.stateUpdates,
      decisions: routings.flatMap(({ decisions = [] }) => decisions),
      reports,
    };
  }

  /** Applies the content filter and then `redirect`. Every recipient that is to be delivered passes through here. */
  async #finishRouting(
    recipients: RoutedRecipient[],
    envelope: Envelope,
    divert: FilterDiversion | undefined,
  ): Promise<RoutedRecipient[]> {
    const { redirector } = this.#context.router;
    const diverted = divert ? recipients.map(divert) : recipients;
    return redirector ? redirectRecipients(diverted, envelope, redirector) : diverted;
  }

  /** The copy has NOTIFY=NEVER, so the sender never hears of it. An existing recipient gets no second copy. */
  async #addBlindCopy(
    address: string,
    envelope: Envelope,
    recipients: NewMessage["recipients"],
    divert: FilterDiversion | undefined,
  ): Promise<void> {
    const source = toBlindCopySource(envelope.sender, this.#daemonLogin());
    const routing = await this.#context.router.route(address, source);
    const existing = new Set(recipients.map(recipientKey));
    const routed = await this.#finishRouting([{ address, notify: [], routing }], envelope, divert);
    for (const copy of toQueuedRecipients(routed, envelope, undefined)) {
      if (!existing.has(recipientKey(copy))) recipients.push(copy);
    }
  }

  /** A mail store cannot see our aliases, so it is told by ORCPT which address the sender used. */
  #addOriginalRecipients(recipients: NewMessage["recipients"]): void {
    const { config } = this.#context;
    for (const recipient of recipients) {
      const traits = findChannelConfig(config, recipient.channel)?.traits;
      if (traits?.finalDelivery && !traits.deliversToAccounts) {
        recipient.originalRecipient = originalRecipientOf(recipient, config.origin);
      }
    }
  }

  /** Sets when and on which node each recipient is delivered. Returns the time at which the first DSN may be due. */
  #schedule(recipients: NewMessage["recipients"], envelope: Envelope): number {
    const { config } = this.#context;
    const releasedAt = releaseTimeOf(envelope);
    let firstDsnAt = envelope.options.expiresAt ?? Infinity;
    for (const recipient of recipients) {
      const channel = findChannelConfig(config, recipient.channel);
      if (channel?.onDemand) recipient.dueAt = NEVER_DUE;
      if (config.queue) recipient.node = pinnedNodeOf(config.queue, recipient.channel);
      // A rejected recipient has no channel, and bounces at once.
      const dsnAt = channel
        ? releasedAt + Math.min(channel.retry.warn, channel.retry.fail)
        : envelope.arrivedAt;
      firstDsnAt = Math.min(firstDsnAt, dsnAt);
    }
    return firstDsnAt;
  }

  async #prepareReports(envelope: Envelope, routings: RoutingResult[]): Promise<PreparedMessage[]> {
    const reports = await createRoutingReports(envelope, routings, this.#context.config);
    return Promise.all(reports.map(({ to, content }) => this.#prepareReport(envelope, to, [content])));
  }

  #prepareReport({ id }: Envelope, to: string[], content: Buffer[]): Promise<PreparedMessage> {
    return this.prepare({
      kind: "bounce",
      sender: "",
      recipients: to.map((address) => ({ address })),
      origin: { kind: "notice", parent: id, to: "sender" },
      options: {},
      content,
    });
  }

  #recordDiscard({ origin, sender, recipients }: Submission, verdict: DiscardVerdict): void {
    const addresses = recipients.map(({ address }) => address);
    this.#context.log.info(
      {
        client: origin.kind === "smtp" ? origin.client : undefined,
        uid: origin.kind === "local" ? origin.uid : undefined,
        from: sender,
        to: addresses.join(),
        reason: verdict.reason,
        rule: formatLocation(verdict.rule),
      },
      "discarded",
    );
    this.#context.recordRejection({
      origin,
      sender,
      recipients: addresses,
      reason: { status: "5.7.1", text: `discarded, and the client was not told: ${verdict.reason}` },
      steps: toVerdictSteps(verdict),
    });
  }

  #daemonLogin(): string {
    return this.#context.config.user ?? currentLogin();
  }
}
