/**
 * Runs each message's DSN check when it is due. A check sends bounces, delay warnings and success reports, and
 * expires recipients that have been in the queue too long. dsn-plan.ts makes the decisions.
 *
 * A DSN is queued in the same transaction that finishes the recipients it reports on, so a crash can neither lose
 * nor repeat it. A check that fails is logged and retried.
 */

import { latin1ToBuffer } from "../mail/message/lines.ts";
import type { Content } from "../mail/message/content.ts";
import { findContentDamage } from "../queue/checksum.ts";
import { hasLongList, iterateRecipients } from "../queue/batches.ts";
import type { DsnCheckResult, Queue, QueuedMessage } from "../queue/queue.ts";
import type { PreparedMessage } from "../submit/prepared-message.ts";
import { Timer } from "../base/async/timer.ts";
import { BackgroundTask } from "../base/async/background-task.ts";
import { errorText } from "../base/errors.ts";
import { createWaitReasonAnnotator, type WaitReasonAnnotator } from "../deliver/wait-reasons.ts";
import { createDsnSubmissions } from "./dsn.ts";
import { type DsnPlan, DsnPlanner, type Expiry } from "./dsn-plan.ts";
import { isPassive } from "../deliver/channel.ts";
import type { DeliveryContext } from "../deliver/context.ts";

type PreparedDsn = DsnCheckResult["dsns"][number] & { message: PreparedMessage };

const BATCH_SIZE = 32;
const RETRY_DELAY_MS = 10_000;

/** Gives the content, or a placeholder if it is missing or damaged, since the sender must still get the DSN. */
async function contentOrPlaceholder(content: Content): Promise<Content> {
  if (!(await findContentDamage(content))) return content;
  const note = latin1ToBuffer("Comments: the content of this message was lost from the queue\r\n\r\n");
  return { size: note.length, headerSize: note.length, eightBit: false, read: () => [note] };
}

export class BounceService {
  readonly #queue: Queue;
  readonly #context: () => DeliveryContext;
  readonly #isOneShot: boolean;
  /** The queue IDs that have been passed to `checkNow` and not yet checked. */
  readonly #requestedIds = new Set<string>();
  readonly #timer = new Timer(() => this.#task.request());
  readonly #task = new BackgroundTask(
    () => this.#checkDueMessages(),
    (error) => {
      // When a database outage ends, the daemon schedules a check anyway.
      if (this.#queue.cluster?.outage !== undefined) return;
      this.#context().log.error({ reason: errorText(error) }, "cannot review the queue; will try again");
      this.schedule(Date.now() + RETRY_DELAY_MS);
    },
  );

  /**
   * With `isOneShot`, mail that waits for a call gets a delay warning or expires only through `checkNow`, because
   * this very run may be the call that fetches it.
   */
  constructor(queue: Queue, context: () => DeliveryContext, isOneShot = false) {
    this.#isOneShot = isOneShot;
    this.#queue = queue;
    this.#context = context;
  }

  /** Looks for due checks at this time, or sooner. */
  schedule(time: number): void {
    if (!this.#task.stopped) this.#timer.fireBy(time);
  }

  /** Checks one message now. A queue run does this, in place of an attempt, for mail that waits for a call. */
  checkNow(id: string): Promise<void> {
    this.#requestedIds.add(id);
    return this.#task.runAndWait();
  }

  async stop(): Promise<void> {
    await this.#task.stop();
    this.#timer.cancel();
  }

  async #checkDueMessages(): Promise<void> {
    const ids = [...this.#requestedIds];
    this.#requestedIds.clear();
    const found = await Promise.all(ids.map((id) => this.#queue.views.message(id)));
    const requested = found.filter((message) => message !== undefined);
    await this.#checkAll(requested, { includeWaitingForCall: true });

    const { messages, nextDueAt } = await this.#queue.dueDsnChecks(BATCH_SIZE);
    await this.#checkAll(messages, { includeWaitingForCall: !this.#isOneShot });
    if (messages.length > 0) this.#task.request();
    else if (nextDueAt !== undefined) this.schedule(nextDueAt);
  }

  /** Checks messages concurrently. If a check fails, this rejects once all the others have ended. */
  async #checkAll(
    messages: QueuedMessage[],
    { includeWaitingForCall }: { includeWaitingForCall: boolean },
  ): Promise<void> {
    const addWaitReasons = createWaitReasonAnnotator((destination) => {
      const { channel } = this.#context().channel(destination.channel);
      return includeWaitingForCall && isPassive(channel) ? channel.waitReason(destination.name) : undefined;
    });
    const checks = messages.map((message) => this.#check(message, addWaitReasons));
    const results = await Promise.allSettled(checks);
    const failure = results.find((result) => result.status === "rejected");
    if (failure) throw failure.reason;
  }

  async #check(message: QueuedMessage, addWaitReasons: WaitReasonAnnotator): Promise<void> {
    const context = this.#context();
    const planner = new DsnPlanner(message, (channel) => context.channel(channel).retry, Date.now());
    // A short list is one batch, whose expiries share the commit of the DSNs.
    let expired: Expiry[] = [];
    for await (const batch of iterateRecipients(this.#queue.views, message, ["waiting", "reporting"])) {
      if (this.#task.stopped && hasLongList(message)) return;
      if (expired.length > 0) {
        const { reviewAt } = message;
        await this.#commit(message, { expired, reported: [], dsns: [], warned: false, reviewAt });
      }
      const { recipients } = await addWaitReasons({ ...message, recipients: batch });
      expired = planner.add(recipients);
    }
    const plan = planner.finish();
    const dsns = await this.#prepareDsns(message, plan, context);
    if (!dsns) {
      // Postpone this message, so that it does not block the checks of all the others.
      const reviewAt = Date.now() + RETRY_DELAY_MS;
      await this.#queue.commitDsnCheck(message, {
        expired: [],
        reported: [],
        dsns: [],
        warned: false,
        reviewAt,
      });
      return;
    }

    const { reported, warned, reviewAt } = plan;
    await this.#commit(message, { expired, reported, dsns, warned, reviewAt });
  }

  /** Commits a check or a part of one, and logs it unless it was stale. */
  async #commit(
    message: QueuedMessage,
    result: Omit<DsnCheckResult, "expired" | "dsns"> & { expired: Expiry[]; dsns: PreparedDsn[] },
  ): Promise<void> {
    const { log, submitter } = this.#context();
    if (!(await this.#queue.commitDsnCheck(message, result))) return;
    for (const { address, reason } of result.expired) {
      log.info({ id: message.id, to: address, status: reason.status, reason: reason.text }, "expired");
    }
    for (const dsn of result.dsns) submitter.logQueued(dsn.message);
  }

  /** Writes and routes the plan's DSNs. On failure, it logs the error, discards them all and resolves to undefined. */
  async #prepareDsns(
    message: QueuedMessage,
    plan: DsnPlan,
    context: DeliveryContext,
  ): Promise<PreparedDsn[] | undefined> {
    const dsns: PreparedDsn[] = [];
    try {
      for (const pending of plan.dsns) {
        const content = await this.#queue.loadContent(message.id);
        // The message may have been finished in the meantime.
        if (!content) break;
        const submissions = createDsnSubmissions(
          pending,
          message,
          await contentOrPlaceholder(content),
          context,
        );
        for (const submission of submissions) {
          dsns.push({ about: pending.kind, message: await context.submitter.prepare(submission) });
        }
      }
      return dsns;
    } catch (error) {
      context.log.error(
        { id: message.id, reason: errorText(error) },
        "cannot write a notice; will try again",
      );
      for (const dsn of dsns) await this.#queue.discardContent(dsn.message.content);
      return undefined;
    }
  }
}
