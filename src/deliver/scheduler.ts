/**
 * The scheduler decides which mail is delivered when, as Postfix's qmgr does.
 *
 * It sleeps until the queue or a timer reports that mail is due. It then takes leases from the queue, within
 * the limits of each channel and destination (see lease-limits.ts), and runs one attempt for each (see attempt.ts).
 * It keeps one small record for each destination that has mail (see destination-state.ts), and none for each message.
 *
 * A dead destination's mail waits, unless it may move to another channel (see fallback.ts). It is then leased all the
 * same, for a skipped attempt, which repeats the last failure without running the channel.
 */

import { waitAtMost } from "../base/async/timeout.ts";
import { statePaths } from "../config/locate.ts";
import { fallbackChainOf } from "../config/model/fallback.ts";
import type { Reason } from "../mail/message/status.ts";
import { QueueUnavailableError } from "../queue/cluster.ts";
import { type Destination, destinationKey, type Lease, type Queue } from "../queue/queue.ts";
import { TimeSlice } from "../base/async/time-slice.ts";
import { Timer } from "../base/async/timer.ts";
import { BackgroundTask } from "../base/async/background-task.ts";
import { watchClock } from "../base/async/clock.ts";
import { errorText } from "../base/errors.ts";
import { combineAbortSignals } from "../base/async/abort-signals.ts";
import { attemptDelivery, type DestinationFailure } from "./attempt.ts";
import { type Channel, isInterrupted, isPassive, type MailPuller } from "./channel.ts";
import { ChannelSlots, type Slot } from "./channel-slots.ts";
import { ChannelHealth } from "./channel-health.ts";
import { recordCrash } from "./crashes.ts";
import { BackoffPolicy, type DestinationState } from "./destination-state.ts";
import { type ChannelState, clusterQuotaOf, freeSlotsForSkipping, freeSlotsOrWait } from "./lease-limits.ts";
import { takesPartInFallback } from "./fallback.ts";
import { describeDestinationLimit } from "./limit-description.ts";
import { InFlightFile, readInFlightFile } from "./in-flight.ts";
import { DestinationHealth } from "./health.ts";
import type { DeliveryContext } from "./context.ts";

const QUEUE_RETRY_MS = 5000;
/** In a cluster each lease request needs a commit, so up to this many of a channel's destinations share one. */
const MAX_CONCURRENT_LEASE_REQUESTS = 32;
/** At shutdown, deliveries get this long to finish before they are aborted. */
const SHUTDOWN_GRACE_MS = 2000;
/** A delivery that cannot stop without risking a duplicate gets this much longer. */
const SHUTDOWN_TIMEOUT_MS = 10_000;

export class Scheduler {
  /** The functions that receive the session transcript of a message's deliveries, by queue ID. */
  readonly tracers = new Map<string, (line: string) => void>();
  readonly #queue: Queue;
  readonly #context: () => DeliveryContext;
  readonly #backoff: BackoffPolicy;
  readonly #wake = (destination: Destination): void => this.schedule(destination, 0);
  readonly #destinations = new Map<string, DestinationState>();
  readonly #channelHealth = new ChannelHealth((key) => this.#destinations.has(key));
  readonly #channels = new Map<string, ChannelState>();
  readonly #attempts = new Map<Slot, Promise<void>>();
  readonly #dispatchTask = new BackgroundTask(
    () => this.#dispatchAll(),
    (error) => this.#context().log.error({ err: error }, "the scheduler failed"),
  );
  readonly #clockChangeTask = new BackgroundTask(
    () => this.#rescheduleAfterClockChange(),
    (error) => {
      this.#context().log.error({ reason: errorText(error) }, "cannot write to the queue");
      setTimeout(() => this.#clockChangeTask.request(), QUEUE_RETRY_MS).unref();
    },
  );
  readonly #rescanTask = new BackgroundTask(
    () => this.#scheduleAllDestinations(),
    (error) => this.#logReadError(error),
  );
  /** In a one-shot run, the queue IDs of the only messages that may be delivered, by channel. */
  readonly #allowedIds: Map<string, Set<string>> | undefined;
  /** This is undefined until `start` has finished. */
  #inFlightFile: InFlightFile | undefined;
  #unwatchClock = (): void => {};

  /** With `isOneShot`, the scheduler delivers only the messages that are passed to `allowMessage`. */
  constructor(queue: Queue, context: () => DeliveryContext, isOneShot = false) {
    this.#allowedIds = isOneShot ? new Map() : undefined;
    this.#queue = queue;
    this.#context = context;
    this.#backoff = new BackoffPolicy(queue, context);
  }

  /** Records the deliveries that a crash interrupted, reads the queue's destinations, and starts delivering. */
  async start(): Promise<void> {
    const context = this.#context();
    const inFlightPath = statePaths(context.config.state).inFlight;
    // A full disk must not prevent the start, because delivering mail is what frees space.
    const logWriteError = (error: unknown): undefined => {
      if (error instanceof QueueUnavailableError) throw error;
      context.log.error({ reason: errorText(error) }, "cannot write to the queue");
    };
    await this.#queue.rescheduleAfterClockChange().catch(logWriteError);
    const suspects = await Promise.all(
      readInFlightFile(inFlightPath).map((delivery) =>
        recordCrash(delivery, context, this.#queue).catch(logWriteError),
      ),
    );
    for (const { dueAt, deadUntil, waiting: _, ...destination } of await this.#queue.destinations()) {
      // A stored mark does not say whether the destination was unreachable, so fallback needs a new attempt.
      if (deadUntil !== undefined && !takesPartInFallback(context, destination.channel)) {
        this.#destinationState(destination).health.backOff(deadUntil);
      }
      this.schedule(destination, dueAt);
    }
    // A suspect's other mail may crash the daemon too, so give the other destinations time to deliver first.
    for (const destination of suspects) {
      if (destination === undefined) continue;
      const { retry } = context.channel(destination.channel);
      this.#destinationState(destination).health.backOff(Date.now() + retry.first);
    }
    this.#inFlightFile = new InFlightFile(inFlightPath);
    this.#unwatchClock = watchClock((jumpMs) => {
      this.#context().log.warn({ seconds: Math.round(jumpMs / 1000) }, "the clock has jumped");
      this.#clockChangeTask.request();
    });
    this.#dispatchTask.request();
  }

  /** In a one-shot run, allows a message to be delivered on this channel and its fallbacks. */
  allowMessage(id: string, channel: string): void {
    if (!this.#allowedIds) return;
    const context = this.#context();
    const fallbacks = fallbackChainOf(context.config, context.channel(channel).settings);
    for (const name of [channel, ...fallbacks.map((fallback) => fallback.name)]) {
      const ids = this.#allowedIds.get(name) ?? new Set<string>();
      ids.add(id);
      this.#allowedIds.set(name, ids);
    }
  }

  /** Looks for a destination's mail at `dueAt`, or when its back-off ends if that is later. */
  schedule(destination: Destination, dueAt: number): void {
    if (this.#dispatchTask.stopped) return;
    const state = this.#destinationState(destination);
    const earliest = this.#backoff.failureToRepeat(state)
      ? dueAt
      : Math.max(dueAt, state.health.backoffUntil);
    if (earliest > Date.now()) {
      state.timer.fireBy(earliest);
      return;
    }
    this.#channelState(destination.channel).addReady(state);
    this.#dispatchTask.request();
  }

  /** Ends a destination's back-off, and tries its due mail now. */
  clearBackoff(destination: Destination): void {
    this.#destinationState(destination).health.clearBackoff();
    this.schedule(destination, 0);
  }

  /** Names the limit that keeps a destination's due mail waiting, if there is one. */
  describeLimit(destination: Destination): string | undefined {
    const state = this.#destinations.get(destinationKey(destination));
    if (!state) return undefined;
    const { health } = state;
    const slots = this.#channelState(destination.channel);
    const isChannelFull = health.inFlight > 0 ? slots.sharedSlots(state) <= 0 : slots.isFull;
    const { channel } = this.#context().channel(destination.channel);
    if (isPassive(channel)) return undefined;
    return describeDestinationLimit(destination, channel, { health, isChannelFull });
  }

  /** In a cluster, finds mail that another node has abandoned, or whose notification was lost. */
  rescanQueue(): void {
    this.#rescanTask.request();
  }

  /** Starts one delivery that a peer has asked for during a call. Resolves to false if no mail is due. */
  async pull(destination: Destination, puller: MailPuller): Promise<boolean> {
    if (this.#dispatchTask.stopped) return false;
    const { leases } = await this.#queue.lease(destination, 1, puller.maxRecipients);
    const [lease] = leases;
    if (!lease) return false;
    const state = this.#destinationState(destination);
    this.#startAttempt(lease, state, this.#channelState(destination.channel), puller.onSettled, { puller });
    return true;
  }

  /** Backs off all of a channel's destinations, because the one connection that they share has failed. */
  backOffChannel(channel: string, reason: Reason, earlierBackoffs: number): void {
    for (const state of this.#destinations.values()) {
      if (state.destination.channel.toLowerCase() === channel.toLowerCase()) {
        this.#backoff.backOff(state, reason, earlierBackoffs);
      }
    }
  }

  /** After a reload, a dead destination may be reachable, and a passive channel may have become active. */
  onReload(): void {
    this.#clearAllBackoffs();
    this.#dispatchTask.request();
  }

  /** Starts no more deliveries, and waits a limited time for those that are in flight. */
  async stop(): Promise<void> {
    this.#unwatchClock();
    await Promise.all([this.#dispatchTask.stop(), this.#clockChangeTask.stop(), this.#rescanTask.stop()]);
    for (const { timer } of this.#destinations.values()) timer.cancel();
    const finished = Promise.all(this.#attempts.values());
    await waitAtMost(SHUTDOWN_GRACE_MS, finished);
    for (const { controller } of this.#attempts.keys()) controller.abort();
    await waitAtMost(SHUTDOWN_TIMEOUT_MS, finished);
    this.#inFlightFile?.close();
  }

  async #scheduleAllDestinations(): Promise<void> {
    for (const { channel, name, dueAt } of await this.#queue.destinations()) {
      this.schedule({ channel, name }, dueAt);
    }
  }

  #clearAllBackoffs(): void {
    for (const { destination, health } of this.#destinations.values()) {
      if (!health.isMarkedDead) continue;
      this.#backoff.storeDeadMark(destination, undefined);
      this.clearBackoff(destination);
    }
  }

  async #rescheduleAfterClockChange(): Promise<void> {
    await this.#queue.rescheduleAfterClockChange();
    this.#clearAllBackoffs();
    for (const { destination } of this.#destinations.values()) this.schedule(destination, 0);
  }

  #destinationState(destination: Destination): DestinationState {
    const key = destinationKey(destination);
    let state = this.#destinations.get(key);
    if (!state) {
      state = {
        destination,
        health: new DestinationHealth(),
        timer: new Timer(() => this.schedule(destination, 0)),
        skipping: 0,
        stalledDeliveries: 0,
        isTarpit: false,
      };
      this.#destinations.set(key, state);
    }
    return state;
  }

  #channelState(name: string): ChannelState {
    let state = this.#channels.get(name);
    if (!state) {
      state = new ChannelSlots(() => this.#dispatchTask.request());
      this.#channels.set(name, state);
    }
    return state;
  }

  /** Serves each channel's ready destinations in turn: one by one with SQLite, and in batches in a cluster. */
  async #dispatchAll(): Promise<void> {
    if (!this.#inFlightFile) return;
    const isCluster = this.#queue.cluster !== undefined;
    const batch: Promise<void>[] = [];
    for (const [name, channelState] of this.#channels) {
      const slice = new TimeSlice();
      let isInterrupted = false;
      let requestsLeft = Math.min(
        channelState.readyCount,
        isCluster ? MAX_CONCURRENT_LEASE_REQUESTS : Infinity,
      );
      for (; requestsLeft > 0; requestsLeft--) {
        const { channel } = this.#context().channel(name);
        // A passive channel's destinations stay ready, in case a reload makes it active.
        if (isPassive(channel)) break;
        // The destination becomes ready again when one of its deliveries ends, or more of its mail is due.
        const state = channelState.takeReady(channel.capacity);
        if (!state) break;
        const dispatched = this.#dispatchDestination(state, channelState, channel).catch((error: unknown) => {
          this.#logReadError(error);
          state.timer.fireBy(Date.now() + QUEUE_RETRY_MS);
        });
        if (isCluster) batch.push(dispatched);
        else await dispatched;
        // SQLite answers without a turn of the event loop, so a longer run would keep clients and commands waiting.
        isInterrupted = !isCluster && slice.isOver;
        if (isInterrupted) break;
      }
      if ((requestsLeft === 0 || isInterrupted) && channelState.readyCount > 0) this.#dispatchTask.request();
    }
    if (batch.length > 0) {
      await Promise.all(batch);
      this.#dispatchTask.request();
    }
  }

  /** Starts as many deliveries to one destination as its limits allow. */
  async #dispatchDestination(
    state: DestinationState,
    channelState: ChannelState,
    channel: Channel,
  ): Promise<void> {
    const knownFailure = this.#backoff.failureToRepeat(state);
    const count = knownFailure
      ? freeSlotsForSkipping(state, channelState)
      : freeSlotsOrWait(state, channelState, channel, this.#wake);
    if (count === 0) return;

    const { destination, health, timer } = state;
    const { capacity, rateLimiter } = channel;
    const allowedIds = this.#allowedIds && (this.#allowedIds.get(destination.channel) ?? new Set<string>());
    const { cluster } = this.#queue;
    const quota = knownFailure
      ? { key: `${destination.name} skipped`, concurrency: Infinity, ignoresDeadMark: true }
      : cluster && clusterQuotaOf(state, channel, cluster.node, this.#context());
    let granted: Awaited<ReturnType<Queue["lease"]>>;
    try {
      channelState.pendingLeases += count;
      granted = await this.#queue.lease(destination, count, capacity.recipients, allowedIds, quota);
    } finally {
      channelState.pendingLeases -= count;
    }
    const { leases, nextDueAt, deadUntil = 0 } = granted;
    // Another node may have marked the destination dead.
    if (deadUntil > health.backoffUntil) health.backOff(deadUntil);
    for (const lease of leases) {
      const onEnd = knownFailure ? undefined : rateLimiter?.acquire(destination.name);
      this.#startAttempt(lease, state, channelState, onEnd, { knownFailure });
    }
    // The rest of a dead destination's mail does not wait for the probe that has just started.
    if (leases.length > 0 && !knownFailure && this.#backoff.failureToRepeat(state)) {
      this.schedule(destination, 0);
    }
    if (nextDueAt !== undefined) {
      timer.fireBy(nextDueAt);
      return;
    }
    if (health.inFlight > 0 || state.skipping > 0 || channelState.isReady(state)) return;
    const forgetAt = this.#backoff.remembersFailureUntil(state);
    if (forgetAt > Date.now()) {
      timer.fireBy(forgetAt);
      return;
    }

    // The destination has no more mail, so forget it. A one-shot run has seen only part of its mail.
    timer.cancel();
    this.#destinations.delete(destinationKey(destination));
    if (health.isMarkedDead && !allowedIds) await this.#queue.markDead(destination, undefined);
  }

  #logReadError(error: unknown): void {
    // The daemon logs a database outage once, so it is not repeated here for each destination.
    if (this.#queue.cluster?.outage !== undefined) return;
    this.#context().log.error({ reason: errorText(error) }, "cannot read the queue");
  }

  /** Runs an attempt in the background, and calls `onEnd` when it has ended. */
  #startAttempt(
    lease: Lease,
    state: DestinationState,
    channelState: ChannelState,
    onEnd: (() => void) | undefined,
    { puller, knownFailure }: { puller?: MailPuller; knownFailure?: DestinationFailure | undefined },
  ): void {
    if (knownFailure) state.skipping++;
    else state.health.inFlight++;
    const slot = channelState.acquire(state);
    const removeFromInFlightFile = this.#inFlightFile?.add(lease);
    const combined = lease.signal && combineAbortSignals(lease.signal, slot.controller.signal);
    const signal = combined?.signal ?? slot.controller.signal;
    const options = { signal, trace: this.tracers.get(lease.id), puller, knownFailure };
    const { settings } = this.#context().channel(lease.destination.channel);
    const recordFeedback = this.#channelHealth.watchAttempt(lease, settings);
    const attempt = attemptDelivery(lease, this.#context(), this.#queue, options).then((feedback) => {
      if (knownFailure) state.skipping--;
      else state.health.inFlight--;
      channelState.release(slot);
      if (feedback.kind !== "untried") state.isTarpit = slot.hasStalled && feedback.kind !== "reachable";
      combined?.release();
      removeFromInFlightFile?.();
      onEnd?.();
      this.#attempts.delete(slot);
      recordFeedback(isInterrupted(signal) ? { kind: "untried" } : feedback);
      if (!isInterrupted(signal)) this.#backoff.updateHealth(state, feedback);
      this.schedule(state.destination, 0);
      this.#dispatchTask.request();
    });
    this.#attempts.set(slot, attempt);
  }
}
