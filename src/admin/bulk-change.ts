/**
 * Applies one change, such as hold or delete, to all the mail that a selector matches. It works in batches,
 * so that delivery continues meanwhile. A message that cannot be changed is counted and skipped.
 *
 * A change that needs confirmation takes two requests: a dry run with `keepsCount`, and then the real change with
 * the `countId` that it returned. The second affects only the recipients that were counted and that still match.
 */

import { type ChannelConfig, findChannelConfig, type Config } from "../config/model/config.ts";
import { readRecipientsAt, RECIPIENTS_PER_CHANGE } from "../queue/batches.ts";
import { statesChangeableBy } from "../queue/changes.ts";
import type { Actor, MessageTarget, OperatorAction, Queue } from "../queue/queue.ts";
import type { Selector } from "../queue/selector.ts";
import { type SelectedMessage, iterateQueuePages } from "../queue/views.ts";
import { CommandError, errorText, Exit } from "../base/errors.ts";
import { didYouMean, oneLine } from "../base/text-format.ts";
import {
  actorOf,
  type Caller,
  isOperator,
  restrictSelector,
  type AdminContext,
  requireOperator,
} from "./context.ts";
import type { ChangeCaveats } from "./change-caveats.ts";
import { CountedMail, keepCountedMail, takeCountedMail } from "./counted-mail.ts";
import type { AdminRequest } from "./requests.ts";
import { requeueRecipients } from "./requeue.ts";

export interface ChangeTotals extends ChangeCaveats {
  messages: number;
  recipients: number;
  /** The number of messages that matched but could not be changed. */
  skipped: number;
  /** How many of those had left the queue in the meantime, if any had. */
  gone?: number;
  /** The reasons why the first few of those were skipped. */
  causes: string[];
  /** The first few queue IDs, in a dry run only. */
  sample: string[];
  /** When the change began. It leaves alone any mail that arrives later, and a request can give an earlier time. */
  asOf: number;
  /** Names the mail that was counted, in the final totals of a dry run with `keepsCount`. */
  countId?: string;
}

type ChangeRequest = Extract<AdminRequest, { op: "change" }>;

const MAX_EXAMPLES = 10;
const HAS_LEFT_QUEUE = "it has left the queue";
/** A commit rewrites index pages for each destination in it, so a few large commits cost far less than many. */
const CHANGE_BATCH_SIZE = RECIPIENTS_PER_CHANGE;
/** This is small because each message being rerouted holds its content open. */
const REROUTE_BATCH_SIZE = 16;

const countRecipients = (messages: SelectedMessage[]): number =>
  messages.reduce((total, { positions }) => total + positions.length, 0);

/** Ordinary users may retry, delete or bounce their own mail. Every other change needs an operator. */
export function requireChangePermission(change: ChangeRequest["change"], caller: Caller): void {
  if (change === "hold" || change === "release" || change === "reroute") {
    requireOperator(caller, `${change} mail`);
  }
}

/** Finds the channel that a reroute names. Throws if it is unknown, or if only the router may choose it. */
function resolveForcedChannel(name: string, config: Config): ChannelConfig {
  const channel = findChannelConfig(config, name);
  if (channel && !channel.traits.deliversToAccounts && !channel.traits.holdsUnrouted) return channel;
  const channelNames = config.channels.map((candidate) => candidate.name);
  const hint = channel ? "" : didYouMean(name, channelNames);
  throw new CommandError(Exit.usage, `mail cannot be forced onto a channel "${oneLine(name)}"${hint}`);
}

/** Counts the recipients that the selector matches. */
export async function countSelected({ views }: Queue, selector: Selector): Promise<number> {
  let count = 0;
  for await (const page of iterateQueuePages((after) => views.select(selector, after))) {
    count += countRecipients(page);
  }
  return count;
}

/** Counts the recipients of these targets that match the filter. */
async function countTargets({ views }: Queue, targets: MessageTarget[], filter: Selector): Promise<number> {
  const positionsById = new Map(targets.map(({ id, positions }) => [id, positions]));
  const selector = { ids: [...positionsById.keys()], ...filter };
  let count = 0;
  for await (const page of iterateQueuePages((after) => views.select(selector, after))) {
    for (const { id, positions } of page) {
      const targeted = new Set(positionsById.get(id) ?? positions);
      count += positions.filter((position) => targeted.has(position)).length;
    }
  }
  return count;
}

/** Does what Queue.applyAction does, and adds to `caveats` the recipients on which the action may have no effect. */
export async function applyActionWithCaveats(
  queue: Queue,
  targets: MessageTarget[],
  { action, actor, caveats }: { action: OperatorAction; actor: Actor; caveats: ChangeCaveats },
): Promise<boolean[]> {
  // Deleted mail can no longer be selected, and held mail does not count as paused, so the order matters.
  const active = action === "release" ? 0 : await countTargets(queue, targets, { state: "active" });
  const wasQueued = await queue.applyAction(targets, action, actor);
  if (active > 0) caveats.active = (caveats.active ?? 0) + active;
  if (action !== "release" && action !== "retry") return wasQueued;
  const paused = await countTargets(queue, targets, { state: "paused" });
  const scheduled = await countTargets(queue, targets, {
    isScheduled: true,
    storedAs: statesChangeableBy("retry"),
  });
  if (scheduled > 0) caveats.scheduled = (caveats.scheduled ?? 0) + scheduled;
  if (paused > 0) caveats.paused = (caveats.paused ?? 0) + paused;
  return wasQueued;
}

class BulkChange {
  readonly totals: ChangeTotals;
  readonly #request: ChangeRequest;
  readonly #actor: Actor;
  readonly #context: AdminContext;
  readonly #forcedChannel: ChannelConfig | undefined;
  /** The messages that rerouting has created. They turn up on later pages, and must not be rerouted again. */
  readonly #createdIds = new Set<string>();

  constructor(request: ChangeRequest, actor: Actor, context: AdminContext) {
    const { toChannel, asOf = Date.now() } = request;
    this.totals = { messages: 0, recipients: 0, skipped: 0, causes: [], sample: [], asOf };
    this.#request = request;
    this.#actor = actor;
    this.#context = context;
    if (toChannel !== undefined) this.#forcedChannel = resolveForcedChannel(toChannel, context.config);
  }

  /** Says whether a message is too new for this change. */
  isTooNew({ id, arrivedAt }: SelectedMessage): boolean {
    // A message with an arrival time in the future is not new: it was queued before the clock was set back.
    const arrivedLater = arrivedAt > this.totals.asOf && arrivedAt <= Date.now();
    return arrivedLater || this.#createdIds.has(id);
  }

  async processBatch(batch: SelectedMessage[]): Promise<void> {
    const { totals } = this;
    const { isDryRun } = this.#request;
    if (batch.length === 0) return;
    const failures = isDryRun ? [] : await this.#apply(batch);
    const active = isDryRun ? await countTargets(this.#context.queue, batch, { state: "active" }) : 0;
    if (active > 0) totals.active = (totals.active ?? 0) + active;
    for (const [index, { id, positions }] of batch.entries()) {
      const failure = failures[index];
      if (failure === undefined) {
        if (isDryRun && totals.messages < MAX_EXAMPLES) totals.sample.push(id);
        totals.messages++;
        totals.recipients += positions.length;
      } else {
        if (totals.skipped < MAX_EXAMPLES) totals.causes.push(`${id}: ${failure}`);
        totals.skipped++;
        if (failure === HAS_LEFT_QUEUE) totals.gone = (totals.gone ?? 0) + 1;
      }
    }
  }

  /** Returns, for each message, the reason why it could not be changed, or undefined if it was changed. */
  async #apply(batch: SelectedMessage[]): Promise<(string | undefined)[]> {
    const { change } = this.#request;
    if (change === "reroute") {
      const results: PromiseSettledResult<void>[] = [];
      // Long lists are rerouted one at a time, because each takes memory.
      const hasManyRecipients = countRecipients(batch) > RECIPIENTS_PER_CHANGE;
      for (const group of hasManyRecipients ? batch.map((message) => [message]) : [batch]) {
        results.push(...(await Promise.allSettled(group.map((message) => this.#reroute(message)))));
      }
      return results.map((result) => (result.status === "rejected" ? errorText(result.reason) : undefined));
    }
    try {
      // Only mail that an operator names is put next. Retrying a whole backlog must not let it pass other mail.
      const isNext = this.#request.selector.ids !== undefined && isOperator(this.#actor);
      const targets = batch.map(({ id, positions }) => ({ id, positions, isNext }));
      const options = { action: change, actor: this.#actor, caveats: this.totals };
      const wasQueued = await applyActionWithCaveats(this.#context.queue, targets, options);
      return wasQueued.map((isQueued) => (isQueued ? undefined : HAS_LEFT_QUEUE));
    } catch (error) {
      return batch.map(() => errorText(error));
    }
  }

  async #reroute({ id, positions }: SelectedMessage): Promise<void> {
    for (let start = 0; start < positions.length; start += RECIPIENTS_PER_CHANGE) {
      await this.#reroutePart(id, positions.slice(start, start + RECIPIENTS_PER_CHANGE));
    }
  }

  async #reroutePart(id: string, positions: number[]): Promise<void> {
    const { views } = this.#context.queue;
    const remaining = new Set(positions);
    // A new message is held either entirely or not at all, so held recipients get a separate message.
    for (const state of statesChangeableBy("reroute")) {
      const message = await views.message(id);
      if (!message) continue;
      const recipients = await readRecipientsAt(views, message, [...remaining]);
      const pending = recipients.filter((recipient) => recipient.state === state);
      if (pending.length === 0) continue;
      const options = { channel: this.#forcedChannel };
      this.#createdIds.add(await requeueRecipients(message, pending, options, this.#actor, this.#context));
      for (const { position } of pending) remaining.delete(position);
      if (remaining.size === 0) return;
    }
    throw new CommandError(Exit.tempFail, "some of its recipients are no longer waiting");
  }
}

/** Yields the running totals after each page of the queue, and the final totals last. */
export async function* applyBulkChange(
  request: ChangeRequest,
  caller: Caller,
  context: AdminContext,
): AsyncGenerator<ChangeTotals> {
  const { selector, change, isDryRun, keepsCount, countId } = request;
  const { queue, router, log } = context;
  requireChangePermission(change, caller);
  const actor = actorOf(caller);
  const bulkChange = new BulkChange(request, actor, context);
  const matching = { ...restrictSelector(selector, caller, router), storedAs: statesChangeableBy(change) };
  // A retry does nothing to mail that waits for its send-at time, so that mail must not count as retried.
  const changeable = change === "retry" ? { ...matching, isScheduled: false } : matching;
  const batchSize = change === "reroute" ? REROUTE_BATCH_SIZE : CHANGE_BATCH_SIZE;
  const confirmed = countId === undefined ? undefined : takeCountedMail(countId, caller);
  const counted = isDryRun && keepsCount ? new CountedMail() : undefined;
  const { totals } = bulkChange;
  try {
    const pending: SelectedMessage[] = [];
    for await (const page of iterateQueuePages((after) => queue.views.select(changeable, after))) {
      const messages = confirmed?.restrict(page) ?? page.filter((message) => !bulkChange.isTooNew(message));
      counted?.add(messages);
      pending.push(...messages);
      while (pending.length >= batchSize) await bulkChange.processBatch(pending.splice(0, batchSize));
      yield { ...totals };
    }
    await bulkChange.processBatch(pending);
    const scheduled = change === "retry" ? await countSelected(queue, { ...matching, isScheduled: true }) : 0;
    if (scheduled > 0) totals.scheduled = scheduled;
    const unmatched = (confirmed?.messageCount ?? 0) - totals.messages - totals.skipped;
    if (unmatched > 0) totals.unmatched = unmatched;
    if (counted && totals.messages > 0) totals.countId = keepCountedMail(counted, caller);
    yield totals;
  } finally {
    const { messages, recipients } = totals;
    if (!isDryRun) log.notice({ ...actor, selector, messages, recipients }, change);
  }
}
