/**
 * A queue run, as in MMDF's `deliver`: it makes the selected mail due now, and reports the results until every
 * recipient has had an attempt. The daemon's scheduler does the delivering.
 */

import { type ChannelConfig, findChannelConfig, type Config } from "../config/model/config.ts";
import {
  hasLongList,
  iterateEvents,
  iterateMatchingRecipients,
  readRecipientsAt,
  RECIPIENTS_PER_READ,
} from "../queue/batches.ts";
import type { QueueEvent, Queue, QueuedMessage, QueuedRecipient, AttemptResult } from "../queue/queue.ts";
import type { Selector } from "../queue/selector.ts";
import { iterateQueuePages, iterateSelectedMessages, type QueueViews } from "../queue/views.ts";
import {
  type AdminContext,
  type Caller,
  isOperator,
  isSubmitterOf,
  requireDaemon,
  visibleReasonText,
} from "./context.ts";
import { DSN_NAMES, positionsNamedBy } from "./timeline.ts";

/** The result for one recipient, or a DSN that the run has queued. */
export interface QueueRunProgress {
  id: string;
  address: string;
  channel?: string;
  outcome: AttemptResult["kind"] | "expired" | "notice";
  text: string;
}

interface QueueRunContext {
  config: Config;
  queue: Queue;
  caller: Caller;
  /** Lets a one-shot daemon, which otherwise delivers nothing, deliver this message on this channel. */
  allowDelivery: (id: string, channel: string) => void;
  /** Sends any delay warning or bounce that is due for the message. */
  checkDsn: (id: string) => Promise<void>;
  /** Says whether the caller may run this message on this channel or, with no channel, follow it at all. */
  mayRun: (message: QueuedMessage, channel: ChannelConfig | undefined) => boolean;
}

/** An ordinary user may run only their own mail, and not on a background or on-demand channel. */
export function createQueueRunContext(caller: Caller, context: AdminContext): QueueRunContext {
  const { scheduler, bounceService } = requireDaemon(context);
  return {
    config: context.config,
    queue: context.queue,
    caller,
    allowDelivery: (id, channel) => scheduler.allowMessage(id, channel),
    checkDsn: (id) => bounceService.checkNow(id),
    mayRun: (message, channel) =>
      isOperator(caller) ||
      (isSubmitterOf(caller, message) && channel?.mode !== "background" && !channel?.onDemand),
  };
}

/**
 * Yields pages of the messages that a run follows, each with only its selected recipients, if it has any.
 * A message with a long list comes once more for each batch of them.
 *
 * A message that is named by its id is followed even if it has finished, so that its outcome is reported.
 * A message on another channel, or one that has been tried, is followed because a DSN about it may be due.
 */
async function* iterateRunMessages(views: QueueViews, selector: Selector): AsyncGenerator<QueuedMessage[]> {
  if (selector.ids?.length === 0) return;
  const pages = selector.ids
    ? [await views.messages(selector.ids)]
    : iterateSelectedMessages(
        views,
        { ...selector, channels: undefined, untried: undefined },
        { firstParts: true },
      );
  for await (const page of pages) {
    const inPage = { ...selector, ids: page.filter((message) => !hasLongList(message)).map(({ id }) => id) };
    const positionsById = new Map<string, Set<number>>();
    for await (const found of iterateQueuePages((after) => views.select(inPage, after))) {
      for (const { id, positions } of found) positionsById.set(id, new Set(positions));
    }
    yield page.map((message) => ({
      ...message,
      recipients: message.recipients.filter(({ position }) => positionsById.get(message.id)?.has(position)),
    }));
    for (const message of page.filter(hasLongList)) {
      const waiting = { ...selector, storedAs: ["waiting"] } as const;
      for await (const recipients of iterateMatchingRecipients(views, message.id, waiting)) {
        yield [{ ...message, recipients }];
      }
    }
  }
}

/** Returns the selector for the mail that a run itself creates, such as DSNs and list copies. */
function followOnSelector({ channels, untried }: Selector, config: Config): Selector {
  const immediate = config.channels.filter(({ mode }) => mode === "immediate").map(({ name }) => name);
  return { channels: channels && [...channels, ...immediate], untried };
}

function followOnIds(event: QueueEvent): string[] {
  if (event.kind === "attempt") return event.followOns;
  if (event.kind === "notice" && !("results" in event)) return [event.id];
  return [];
}

function progressOf(
  id: string,
  recipients: ReadonlyMap<number, QueuedRecipient>,
  event: QueueEvent,
  caller: Caller,
): QueueRunProgress[] {
  function recipientProgress(
    position: number,
    outcome: QueueRunProgress["outcome"],
    text = "",
  ): QueueRunProgress {
    const { address = "", submitted = "", target, channel } = recipients.get(position) ?? {};
    return { id, address: target ? submitted : address, channel, outcome, text };
  }
  if (event.kind === "attempt") {
    return event.results.map(({ position, kind, reason }) =>
      recipientProgress(position, kind, reason.discreet ?? reason.text),
    );
  }
  if (event.kind === "expiry") {
    return event.positions.map((position) =>
      recipientProgress(position, "expired", visibleReasonText(recipients.get(position)?.reason, caller)),
    );
  }
  if (event.kind === "notice" && !("results" in event)) {
    return [{ id, address: event.to, outcome: "notice", text: `${DSN_NAMES[event.about]} ${event.id}` }];
  }
  return [];
}

function takeFirst(positions: Iterable<number>, count: number): number[] {
  const taken: number[] = [];
  for (const position of positions) {
    if (taken.length === count) break;
    taken.push(position);
  }
  return taken;
}

class QueueRun {
  readonly #selector: Selector;
  readonly #followOnSelector: Selector;
  readonly #context: QueueRunContext;
  readonly #startedAt: number;
  /** The messages that the run still waits for, each with the positions of the recipients to be tried. */
  readonly #awaited = new Map<string, Set<number>>();
  /** The awaited messages whose history must be read again. */
  readonly #changedIds = new Set<string>();
  /** For each message, the number of its events that have been dealt with. */
  readonly #seenEventCounts = new Map<string, number>();
  #wake = (): void => {};

  constructor(selector: Selector, context: QueueRunContext, startedAt: number) {
    this.#selector = selector;
    this.#followOnSelector = followOnSelector(selector, context.config);
    this.#context = context;
    this.#startedAt = startedAt;
  }

  async *run(): AsyncGenerator<QueueRunProgress> {
    const { queue } = this.#context;
    const unwatch = this.#watchQueue();
    try {
      for await (const page of iterateRunMessages(queue.views, this.#selector)) {
        await Promise.all(page.map((message) => this.#startMessage(message)));
      }
      while (this.#awaited.size > 0) {
        if (this.#changedIds.size === 0) {
          await new Promise<void>((resolve) => {
            this.#wake = resolve;
          });
        }
        for (const id of this.#changedIds) {
          this.#changedIds.delete(id);
          if (this.#awaited.has(id)) yield* this.#reportNewEvents(id);
        }
      }
    } finally {
      unwatch();
    }
  }

  #watchQueue(): () => void {
    const markChanged = (id: string): void => {
      if (this.#awaited.has(id)) this.#changedIds.add(id);
      this.#wake();
    };
    const markAllChanged = (): void => {
      for (const id of this.#awaited.keys()) markChanged(id);
    };
    return this.#context.queue.watch({
      changed: markChanged,
      changedOnOtherNode: markChanged,
      backedOff: markAllChanged,
      sweep: markAllChanged,
    });
  }

  /** The run ignores a recipient that is pinned to another node, because that node may be down. */
  #isDeliverableHere({ node }: QueuedRecipient): boolean {
    return node === undefined || node === this.#context.queue.cluster?.node;
  }

  /** Makes the message's recipients due now, as far as the caller is permitted, and begins to wait for it. */
  async #startMessage(message: QueuedMessage): Promise<void> {
    const { config, queue, allowDelivery, checkDsn, mayRun } = this.#context;
    const { id, arrivedAt, recipients, options } = message;
    // A run does not release mail before its send-at time, and so must not wait for it.
    if ((options.sendAt ?? 0) > Date.now()) return;
    const waiting = recipients.filter(
      (recipient) => recipient.state === "waiting" && this.#isDeliverableHere(recipient),
    );
    // Mail on a passive channel cannot be tried, but it may be due for a delay warning or a bounce.
    const passiveChannels: ChannelConfig[] = [];
    const channelsToTry: string[] = [];
    for (const name of new Set(waiting.map(({ channel }) => channel))) {
      const channel = findChannelConfig(config, name);
      if (!mayRun(message, channel)) continue;
      if (channel?.mode === "passive") passiveChannels.push(channel);
      else channelsToTry.push(name);
    }
    if (passiveChannels.length === 0 && channelsToTry.length === 0 && !mayRun(message, undefined)) return;

    const positions = waiting
      .filter(({ channel }) => channelsToTry.includes(channel))
      .map(({ position }) => position);
    const awaitedPositions = this.#awaited.get(id) ?? new Set<number>();
    for (const position of positions) awaitedPositions.add(position);
    this.#awaited.set(id, awaitedPositions);
    for (const channel of channelsToTry) allowDelivery(id, channel);
    if (positions.length > 0) await queue.flush({ ids: [id], positions });
    const age = this.#startedAt - arrivedAt;
    if (passiveChannels.some(({ retry }) => age >= Math.min(retry.warn, retry.fail))) await checkDsn(id);
    this.#changedIds.add(id);
  }

  /** Says whether the message still needs an attempt or a DSN in this run. */
  async #isInProgress(message: QueuedMessage): Promise<boolean> {
    const { views } = this.#context.queue;
    const { id, recipients, reviewAt = Infinity } = message;
    if (reviewAt <= Date.now()) return true;
    // A recipient that needs no attempt is forgotten, so that a long list is read only once.
    const awaited = this.#awaited.get(id) ?? new Set<number>();
    while (awaited.size > 0) {
      const positions = takeFirst(awaited, RECIPIENTS_PER_READ);
      const found = await readRecipientsAt(views, message, positions);
      const untried = new Set(
        found.filter((each) => this.#needsAttempt(each)).map(({ position }) => position),
      );
      for (const position of positions) if (!untried.has(position)) awaited.delete(position);
      if (untried.size > 0) return true;
    }
    const candidates = hasLongList(message)
      ? await views.recipients(id, { storedAs: ["reporting"] }, { from: 0, count: 1 })
      : recipients;
    return candidates.some(({ state }) => state === "reporting");
  }

  #needsAttempt(recipient: QueuedRecipient): boolean {
    const { state, paused, reasonAt = 0 } = recipient;
    return state === "waiting" && !paused && reasonAt < this.#startedAt && this.#isDeliverableHere(recipient);
  }

  /** Reports what has happened to a message since the last look, and starts any mail that it has created. */
  async *#reportNewEvents(id: string): AsyncGenerator<QueueRunProgress> {
    const { views } = this.#context.queue;
    const message = await views.message(id);
    if (!message || !(await this.#isInProgress(message))) this.#awaited.delete(id);
    if (!message) return;
    for await (const batch of iterateEvents(views, id, { after: this.#seenEventCounts.get(id) })) {
      for (const { number, event } of batch) {
        this.#seenEventCounts.set(id, number);
        if (event.at >= this.#startedAt) yield* this.#reportEvent(id, event);
      }
    }
  }

  async *#reportEvent(id: string, event: QueueEvent): AsyncGenerator<QueueRunProgress> {
    const {
      queue: { views },
      caller,
    } = this.#context;
    const positions = positionsNamedBy(event);
    const named = await views.recipients(id, { positions }, { from: 0, count: positions.length });
    yield* progressOf(id, new Map(named.map((recipient) => [recipient.position, recipient])), event, caller);
    const followOns = { ...this.#followOnSelector, ids: followOnIds(event) };
    for await (const page of iterateRunMessages(views, followOns)) {
      for (const message of page) await this.#startMessage(message);
    }
  }
}

/**
 * Tries the selected mail now, and ends when each recipient has had an attempt.
 * Mail that the run creates is tried too, unless its channel is neither in `channels` nor immediate.
 */
export async function* runQueue(
  selector: Selector,
  context: QueueRunContext,
  startedAt = Date.now(),
): AsyncGenerator<QueueRunProgress> {
  yield* new QueueRun(selector, context, startedAt).run();
}

/** Drives a queue run to its end without reporting anything. */
export async function discardProgress(run: AsyncIterable<QueueRunProgress>): Promise<void> {
  for await (const _progress of run) {
    // The run advances only while its progress is being read.
  }
}
