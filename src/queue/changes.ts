/**
 * The rules that decide what happens to a recipient, shared by both stores. Each method runs inside a
 * transaction, and touches nothing but its QueueRecords. A method that returns false has changed nothing.
 */

import { isAscii } from "../mail/address/international.ts";
import type { Reason } from "../mail/message/status.ts";
import { dsnCheckSpacingMs } from "./batches.ts";
import { assignLanes } from "./lanes.ts";
import type { CommitNotifications } from "./notifications.ts";
import {
  type Actor,
  type DsnCheckResult,
  type DeadMark,
  type Deferral,
  type Destination,
  destinationKey,
  destinationOf,
  type Feedback,
  type QueueEvent,
  BOUNCE_BATCH_WINDOW_MS,
  type NewMessage,
  type OperatorAction,
  type QueuedMessage,
  type AttemptResult,
  type MessageTarget,
} from "./queue.ts";
import type {
  NewMessageRecord,
  RecipientUpdate,
  QueueRecords,
  RecipientState,
  UnfinishedCounts,
} from "./records.ts";
import { foldCase } from "./selector-sql.ts";
import type { StateUpdate } from "./state.ts";

/** This is part of the stored format: a filter's cause for a hold follows it in the recipient's reason. */
const HOLD_PREFIX = "held: ";

const toHoldReason = (cause: string): Reason => ({ status: "4.7.1", text: HOLD_PREFIX + cause });

/** Returns the cause that a filter gave for holding a recipient, or undefined if an administrator held it. */
export function fromHoldReason(reason: Reason | undefined): string | undefined {
  return reason?.text.startsWith(HOLD_PREFIX) ? reason.text.slice(HOLD_PREFIX.length) : undefined;
}

const WAITING: readonly RecipientState[] = ["waiting"];
const PENDING: readonly RecipientState[] = ["waiting", "held"];
const UNFINISHED: readonly RecipientState[] = ["waiting", "held", "reporting"];

/** If a change that takes several commits is interrupted, its DSN check runs after this long. */
const INTERRUPTED_CHANGE_MS = 60_000;

const BOUNCED_BY_OPERATOR: Reason = { status: "5.0.0", text: "bounced by the mail administrator" };

const UPDATE_BY_ACTION: Record<OperatorAction, (now: number) => RecipientUpdate> = {
  hold: () => ({ from: WAITING, state: "held" }),
  release: (now) => ({ from: ["held"], state: "waiting", dueBy: now }),
  retry: (now) => ({ from: WAITING, dueBy: now }),
  delete: () => ({ from: UNFINISHED, state: "done", defaults: { fate: "deleted" } }),
  return: () => ({
    from: PENDING,
    state: "reporting",
    fate: "returned",
    defaults: { reason: BOUNCED_BY_OPERATOR },
  }),
};

/** The states of the recipients that a change applies to. */
export const statesChangeableBy = (change: OperatorAction | "reroute"): readonly RecipientState[] =>
  change === "reroute" ? PENDING : UPDATE_BY_ACTION[change](0).from;

/** Returns the strings that a message can be found by: its sender, Message-ID and recipients. */
export function searchKeysOf(
  { sender, messageId }: Pick<NewMessageRecord, "sender" | "messageId">,
  recipients: { address: string; submitted: string }[],
): Set<string> {
  const keys = new Set([sender, messageId ?? ""]);
  for (const { address, submitted } of recipients) keys.add(address).add(submitted);
  // The stores ignore the case of ASCII letters only.
  for (const key of keys) if (!isAscii(key)) keys.add(foldCase(key));
  keys.delete("");
  return keys;
}

/** Leaves out what belongs to the recipient, and not to its history. */
function toStoredResult(result: AttemptResult): AttemptResult {
  if (result.kind === "deferred" && result.routeChange) {
    return { ...result, checkpoint: undefined, routeChange: undefined };
  }
  return result.checkpoint === undefined ? result : { ...result, checkpoint: undefined };
}

/** The recipients from the position `start` up to, but not including, `end`. */
interface RecipientBatch {
  start: number;
  end: number;
  /** All the batches of a message have the same time, because recipients share a lease only if they are due together. */
  now: number;
}

type LaneChooser = ReturnType<typeof assignLanes>;

/** Applies the rules within one transaction, and collects what watchers must be told after the commit. */
export class QueueChanges implements CommitNotifications {
  readonly now = Date.now();
  readonly due: [Destination, number][] = [];
  readonly revived: Destination[] = [];
  readonly backingOff: Destination[] = [];
  readonly changed: [id: string, QueueEvent | undefined][] = [];
  readonly added: NewMessage[] = [];
  reviewAt = Infinity;
  readonly #records: QueueRecords;
  readonly #node: string | undefined;

  /** In a cluster, each event says on which `node` it happened. */
  constructor(records: QueueRecords, node?: string) {
    this.#records = records;
    this.#node = node;
  }

  add(message: NewMessage, parent?: string): void {
    this.updateState(message.stateUpdates ?? []);
    this.#insert(message, parent);
    this.#applyHold(message, undefined);
    this.#completeAdd(message);
  }

  /**
   * Writes some recipients of a message that `addStaged` will add in a later transaction. Returns when each is due,
   * which watchers must not be told until then.
   */
  stageRecipients(message: NewMessage, range: RecipientBatch, laneAt: LaneChooser): [Destination, number][] {
    const due = this.#insertRecipients(message, range, laneAt);
    const positions = message.recipients.slice(range.start, range.end).map((_, index) => range.start + index);
    this.#applyHold(message, positions);
    return due;
  }

  /** Like `add`, for a message all of whose recipients and their search keys have been written. */
  addStaged(message: NewMessage): void {
    this.updateState(message.stateUpdates ?? []);
    this.#records.addMessage(message, searchKeysOf(message, []), undefined);
    this.#completeAdd(message);
  }

  recordRejection(rejected: NewMessageRecord): void {
    this.#insert(rejected, undefined);
    this.#records.updateRecipients(rejected.id, undefined, { from: UNFINISHED, state: "done" });
    this.#addEvent(rejected.id, { at: this.now, kind: "refusal" });
    this.#finishIfDone(rejected.id);
  }

  /**
   * Records an attempt. If an operator acted while it was in flight, a delivery or failure overrides that
   * action.
   */
  settle(id: string, results: AttemptResult[], followOns: NewMessage[], duration: number | undefined): void {
    const records = this.#records;
    for (const result of results) this.#applyResult(id, result);
    for (const message of followOns) this.add(message, id);
    this.#addEvent(id, {
      at: this.now,
      kind: "attempt",
      results: results.map(toStoredResult),
      followOns: followOns.map((message) => message.id),
      duration,
    });
    // The usual batch of a long recipient list stops here.
    const needsNoDsn = results.every((result) =>
      result.kind === "deferred" ? !result.overdue && !result.late : !result.report,
    );
    if (needsNoDsn && records.hasUntried(id)) return;

    const unfinished = this.#finishIfDone(id);
    if (!unfinished) return;
    const needsExpiryOrWarning = (result: AttemptResult): unknown =>
      result.kind === "deferred" && (result.overdue || (result.late && !records.isWarned(id)));
    const spacingMs = dsnCheckSpacingMs(unfinished.pending);
    if (unfinished.reporting) {
      this.#requestDsnCheck(id, Math.max(spacingMs, unfinished.untried ? BOUNCE_BATCH_WINDOW_MS : 0));
    } else if (results.some(needsExpiryOrWarning)) {
      // The configured lifetime may have been shortened since the DSN check was scheduled.
      this.#requestDsnCheck(id, spacingMs);
    }
  }

  recordCrash(id: string, results: Deferral[], blamedAt: number | undefined): void {
    for (const { position, retryAt, reason } of results) {
      const blame = blamedAt === undefined ? {} : { dueAt: retryAt, reason, reasonAt: blamedAt };
      this.#records.updateRecipient(id, position, { from: PENDING, isAttempt: true, ...blame });
    }
    this.#addEvent(id, { at: this.now, kind: "attempt", results, followOns: [] });
    if (blamedAt !== undefined) this.#requestDsnCheck(id);
  }

  saveCheckpoint(id: string, position: number, checkpoint: string): void {
    this.#records.saveCheckpoint(id, position, checkpoint);
  }

  updateState(updates: StateUpdate[]): void {
    for (const update of updates) this.#records.updateState(update);
  }

  markDead(destination: Destination, mark: DeadMark | undefined): void {
    this.#records.setDeadMark(destination, mark, this.now);
    if (mark) this.backingOff.push(destination);
  }

  revive({ channel, name }: Destination): void {
    this.markDead({ channel, name }, undefined);
    this.revived.push({ channel, name });
  }

  commitDsnCheck(
    { id, revision }: QueuedMessage,
    { expired, reported, dsns, warned, reviewAt }: DsnCheckResult,
  ): boolean {
    const records = this.#records;
    // The check is stale if an operator has acted, or another node has made the same check and queued its DSNs.
    const isStale = !records.isQueued(id) || (warned && records.isWarned(id));
    if (isStale || !records.finishReported(id, reported)) return false;

    // If another DSN check was requested meanwhile, the revision differs and that request stays in force.
    records.scheduleDsnCheck(id, revision, reviewAt, warned);
    for (const { message, about } of dsns) {
      this.add(message, id);
      const to = message.recipients[0]?.submitted ?? "";
      this.#addEvent(id, { at: this.now, kind: "notice", id: message.id, about, to });
    }
    const positions: number[] = [];
    for (const { position, reason } of expired) {
      if (this.#failRecipient(id, position, "expired", reason)) positions.push(position);
    }
    if (positions.length > 0) {
      this.#addEvent(id, { at: this.now, kind: "expiry", positions });
      this.#requestDsnCheck(id);
    }
    const spacingMs = dsnCheckSpacingMs(this.#finishIfDone(id)?.pending ?? 0);
    if (spacingMs > 0) records.postponeDsnCheck(id, this.now + spacingMs);
    this.changed.push([id, undefined]);
    return true;
  }

  applyAction({ id, positions, part, isNext }: MessageTarget, action: OperatorAction, actor: Actor): boolean {
    const update = UPDATE_BY_ACTION[action](this.now);
    if (action === "retry" && isNext) update.isNext = true;
    const changed = this.#records.updateRecipients(id, positions, update);
    if (changed.length === 0 && !this.#records.isQueued(id)) return false;
    if ((action === "release" || action === "return") && (changed.length > 0 || part === "last")) {
      // The check waits for the last part, so that one bounce covers them all.
      this.#requestDsnCheck(id, part === "earlier" ? INTERRUPTED_CHANGE_MS : 0);
      if (part === "earlier") this.#records.postponeDsnCheck(id, this.now + INTERRUPTED_CHANGE_MS);
    }
    if (changed.length === 0) return true;
    this.#addEvent(id, {
      at: this.now,
      kind: "operator",
      action,
      positions: positions && changed,
      ...actor,
    });
    if (action === "release" || action === "retry") {
      const destinations = new Map<string, Destination>();
      for (const position of changed) {
        const destination = this.#records.destinationOf(id, position);
        destinations.set(destinationKey(destination), destination);
      }
      for (const destination of destinations.values()) this.revive(destination);
    }
    if (action === "delete") this.#finishIfDone(id);
    return true;
  }

  /** The caller must have checked that no delivery of the message is in flight. */
  replace(id: string, positions: number[], message: NewMessage, actor: Actor): boolean {
    const records = this.#records;
    if (!positions.every((position) => PENDING.includes(records.stateOf(id, position) ?? "done"))) {
      return false;
    }
    records.updateRecipients(id, positions, { from: PENDING, state: "done", fate: "requeued" });
    this.add(message);
    this.#addEvent(id, { at: this.now, kind: "requeue", id: message.id, ...actor });
    this.#finishIfDone(id);
    return true;
  }

  #applyHold({ id, hold, holdMark }: NewMessage, positions: number[] | undefined): void {
    if (hold === undefined) return;
    const reason = { ...toHoldReason(hold), ...holdMark };
    this.#records.updateRecipients(id, positions, { from: WAITING, state: "held", reason });
  }

  #completeAdd(message: NewMessage): void {
    this.reviewAt = Math.min(this.reviewAt, message.reviewAt);
    this.added.push(message);
    for (const report of message.reports ?? []) this.add(report, message.id);
    if (message.feedback) this.#recordFeedback(message.feedback, message.id);
  }

  #insert(message: NewMessageRecord, parent: string | undefined): void {
    const { recipients } = message;
    this.#records.addMessage(message, searchKeysOf(message, recipients), parent);
    const all = { start: 0, end: recipients.length, now: this.now };
    for (const due of this.#insertRecipients(message, all, assignLanes(message))) this.due.push(due);
  }

  #insertRecipients(
    message: NewMessageRecord,
    { start, end, now }: RecipientBatch,
    laneAt: LaneChooser,
  ): [Destination, number][] {
    const { id, recipients } = message;
    const due: [Destination, number][] = [];
    // RFC 4865 §3: a message is not released before its time. A time that has passed gains it no place in line.
    const sendAt = (message.options.sendAt ?? 0) > now ? message.options.sendAt : undefined;
    for (const [index, recipient] of recipients.slice(start, end).entries()) {
      const position = start + index;
      const { refusal, receipt, hold, dueAt: wantedAt = now, checkpoint, node, ...addressee } = recipient;
      const destination = destinationOf(addressee);
      const dueAt = Math.max(wantedAt, sendAt ?? 0);
      const lane = laneAt(destination);
      this.#records.addRecipient(id, {
        position,
        destination,
        addressee,
        dueAt,
        sendAt,
        lane,
        checkpoint,
        node,
      });
      if (refusal) this.#failRecipient(id, position, "failed", refusal);
      else if (receipt) this.#applyResult(id, { position, kind: "delivered", reason: receipt, report: true });
      else if (hold !== undefined) {
        this.#records.updateRecipient(id, position, {
          from: WAITING,
          state: "held",
          reason: { ...toHoldReason(hold), code: "moderation" },
        });
      } else due.push([destination, dueAt]);
    }
    return due;
  }

  #applyResult(id: string, result: AttemptResult): void {
    const records = this.#records;
    const { position, reason, checkpoint } = result;
    const reasonAt = this.now;
    if (checkpoint !== undefined) records.saveCheckpoint(id, position, checkpoint);
    if (result.kind === "deferred") {
      const { routeChange, retryAt: dueAt } = result;
      const update = routeChange?.continuesAttempt
        ? { from: PENDING, dueAt }
        : { from: PENDING, dueAt, isAttempt: true, isNext: false, reason, reasonAt };
      const wasPending = records.updateRecipient(id, position, update);
      if (!wasPending || !routeChange) return;
      records.changeRoute(id, position, routeChange);
      this.due.push([routeChange.destination, dueAt]);
      return;
    }
    const state = result.report ? "reporting" : "done";
    const fate = result.kind;
    const wasUnfinished = records.updateRecipient(id, position, {
      from: UNFINISHED,
      isAttempt: true,
      state,
      fate,
      reason,
      reasonAt,
    });
    if (wasUnfinished) return;
    // An operator removed the recipient during the attempt. The history still shows what really happened.
    records.updateRecipient(id, position, { from: ["done"], isAttempt: true, fate, reason, reasonAt });
  }

  /** A bounce turns a delivery into a failure. Its sender gets the report itself, so no DSN is due. */
  #recordFeedback({ id, about, results }: Feedback, report: string): void {
    const fate = about === "bounce" ? "failed" : undefined;
    // The message may have been pruned since the report was matched.
    const recorded = results.filter(({ position, reason }) =>
      this.#records.updateRecipient(id, position, { from: ["done"], fate, reason, reasonAt: this.now }),
    );
    if (recorded.length === 0) return;
    this.#addEvent(id, { at: this.now, kind: "notice", id: report, to: "sender", about, results: recorded });
    // The message may be the next to be pruned, and the new event would go with it before anybody has read it.
    this.#records.postponePruning(id, this.now);
  }

  #failRecipient(id: string, position: number, fate: "failed" | "expired", reason: Reason): boolean {
    const update: RecipientUpdate = { from: WAITING, state: "reporting", fate, reason, reasonAt: this.now };
    return this.#records.updateRecipient(id, position, update);
  }

  #addEvent(id: string, event: QueueEvent): void {
    if (this.#node !== undefined) event.node = this.#node;
    this.changed.push([id, event]);
    this.#records.addEvent(id, event);
  }

  #requestDsnCheck(id: string, delayMs = 0): void {
    this.#records.requestDsnCheck(id, this.now + delayMs);
    this.reviewAt = Math.min(this.reviewAt, this.now + delayMs);
  }

  /**
   * Finishes the message if all its recipients are done. Otherwise it returns the counts of those that remain.
   */
  #finishIfDone(id: string): UnfinishedCounts | undefined {
    const unfinished = this.#records.unfinished(id);
    if (!unfinished) this.#records.finish(id, this.now);
    return unfinished;
  }
}
