/**
 * The scheduler's record of one destination, and how the result of a delivery changes it.
 *
 * A failure lowers the destination's concurrency, and repeated failures mark it dead for a time. The mark is also
 * stored in the queue, for listings and restarts. A mark that cannot be stored is ignored, so nothing here fails.
 */

import type { Timer } from "../base/async/timer.ts";
import { isFallbackTarget } from "../config/model/fallback.ts";
import type { Reason } from "../mail/message/status.ts";
import type { DeadMark, Destination, Queue } from "../queue/queue.ts";
import type { DestinationFailure, DestinationFeedback } from "./attempt.ts";
import { backoffDelayMs } from "./backoff.ts";
import type { SlotUser } from "./channel-slots.ts";
import { isPassive } from "./channel.ts";
import type { DeliveryContext } from "./context.ts";
import { takesPartInFallback } from "./fallback.ts";
import type { DestinationHealth } from "./health.ts";

export interface DestinationState extends SlotUser {
  destination: Destination;
  health: DestinationHealth;
  /** Fires when the destination's next message is due, or its back-off ends. */
  timer: Timer;
  /** The latest failure of the whole destination. */
  failure?: DestinationFailure & { at: number };
  /** The number of skipped attempts in progress, which `health` does not count. */
  skipping: number;
}

export class BackoffPolicy {
  readonly #queue: Queue;
  readonly #context: () => DeliveryContext;

  constructor(queue: Queue, context: () => DeliveryContext) {
    this.#queue = queue;
    this.#context = context;
  }

  /** Adjusts a destination's concurrency after an attempt, and backs off if it keeps failing. */
  updateHealth(state: DestinationState, feedback: DestinationFeedback): void {
    const { destination, health } = state;
    if (feedback.kind === "untried") return;
    health.takesBatches = feedback.kind === "reachable" && feedback.invitesBatch === true;
    if (feedback.kind === "destination-failure" && feedback.retryAfterMs !== undefined) {
      state.failure = { ...feedback, at: Date.now() };
      health.backOffAsRequested(Date.now() + feedback.retryAfterMs);
      this.#recordBackoff(state, feedback.reason);
      return;
    }
    // A delivery that started before the server asked for a pause does not end that pause.
    if (health.isBackingOffAsRequested(Date.now())) return;
    if (feedback.kind === "destination-failure") {
      state.failure = { ...feedback, at: Date.now() };
      const shouldBackOff = health.recordDestinationFailure();
      if (shouldBackOff) this.backOff(state, feedback.reason, health.consecutiveBackoffs);
      return;
    }

    if (health.isMarkedDead) this.storeDeadMark(destination, undefined);
    if (feedback.kind === "session-failure") {
      health.recordSessionFailure();
    } else {
      const { channel } = this.#context().channel(destination.channel);
      health.recordSuccess(isPassive(channel) ? 1 : health.concurrencyLimit(channel.capacity));
    }
  }

  /** Marks a destination dead, for a time that grows with `earlierBackoffs`. */
  backOff(state: DestinationState, reason: Reason, earlierBackoffs: number): void {
    const { destination, health } = state;
    const { retry, maxBackoffMs = Infinity } = this.#context().channel(destination.channel);
    health.backOff(Date.now() + Math.min(backoffDelayMs(retry, earlierBackoffs), maxBackoffMs));
    this.#recordBackoff(state, reason);
  }

  /** Returns the failure of a dead destination whose attempts are to be skipped, so that its mail can move. */
  failureToRepeat({ destination, health, failure }: DestinationState): DestinationFailure | undefined {
    if (!failure || !health.isMarkedDead || health.availableSlots(1, Date.now()) > 0) return undefined;
    const context = this.#context();
    const mayFallBack =
      failure.isUnreachable && context.channel(destination.channel).settings?.fallbackChannel;
    return mayFallBack || isFallbackTarget(context.config, destination.channel) ? failure : undefined;
  }

  /** Fallback leaves a failing destination with no mail. If it were forgotten, each new message would wait for it. */
  remembersFailureUntil({ destination, health, failure }: DestinationState): number {
    const context = this.#context();
    if (!failure || !health.hasFailed || !takesPartInFallback(context, destination.channel)) return 0;
    return Math.max(failure.at, health.backoffUntil) + context.channel(destination.channel).retry.max;
  }

  /** A failure is ignored, because the scheduler goes by its memory. The stored mark is for listings and restarts. */
  storeDeadMark(destination: Destination, mark: DeadMark | undefined): void {
    this.#queue.markDead(destination, mark).catch(() => {});
  }

  #recordBackoff({ destination, health }: DestinationState, reason: Reason): void {
    const { log } = this.#context().channel(destination.channel);
    this.storeDeadMark(destination, { until: health.backoffUntil, reason });
    const until = new Date(health.backoffUntil).toISOString();
    log.warn(
      { channel: destination.channel, destination: destination.name, until, reason: reason.text },
      "resting",
    );
  }
}
