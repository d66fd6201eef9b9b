/**
 * Says how many leases the scheduler may take for a destination, within the limits of that destination, its channel,
 * its rate limiter and the cluster. Nothing here reads the queue, so nothing fails.
 */

import { pinnedNodeOf } from "../config/model/queue.ts";
import type { ClusterQuota } from "../queue/cluster.ts";
import type { Destination } from "../queue/queue.ts";
import type { ChannelSlots } from "./channel-slots.ts";
import type { Channel } from "./channel.ts";
import type { DeliveryContext } from "./context.ts";
import type { DestinationState } from "./destination-state.ts";
import { takesPartInFallback } from "./fallback.ts";

export type ChannelState = ChannelSlots<DestinationState>;

/** The most skipped attempts at once for one destination. They share a commit. */
const MAX_SKIPPING = 20;

/**
 * Says how many deliveries to a destination may start now. If none may, it arranges for a later try, for which
 * the rate limiter calls `wake`.
 */
export function freeSlotsOrWait(
  state: DestinationState,
  channelState: ChannelState,
  { capacity, rateLimiter }: Channel,
  wake: (destination: Destination) => void,
): number {
  const { destination, health, timer } = state;
  const reservedSlots = health.inFlight === 0 ? 1 : 0;
  const channelSlots = Math.max(channelState.sharedSlots(state), reservedSlots);
  if (channelSlots === 0 && channelState.pendingLeases > 0) {
    // The pending requests may get fewer leases than they asked for.
    channelState.addReady(state);
    return 0;
  }

  const slots = Math.min(health.availableSlots(health.concurrencyLimit(capacity), Date.now()), channelSlots);
  if (slots === 0) {
    if (health.inFlight === 0) timer.fireBy(health.backoffUntil);
    return 0;
  }
  if (!rateLimiter) return slots;
  // Mail that waits for the rate limiter is not leased, so it takes no slot and counts as no attempt.
  return Math.min(
    slots,
    rateLimiter.availableSlots(destination.name, () => wake(destination)),
  );
}

/** Says how many skipped attempts for a dead destination may start now. */
export function freeSlotsForSkipping(state: DestinationState, channelState: ChannelState): number {
  const reservedSlots = state.skipping === 0 ? 1 : 0;
  return Math.min(Math.max(channelState.sharedSlots(state), reservedSlots), MAX_SKIPPING - state.skipping);
}

/** Gives the limits that all nodes share. If a channel's mail is pinned to a node, each node has its own. */
export function clusterQuotaOf(
  { destination: { channel, name }, health }: DestinationState,
  { capacity, rateLimiter }: Channel,
  node: string,
  context: DeliveryContext,
): ClusterQuota {
  const limits = rateLimiter?.quota?.(name) ?? { key: name, concurrency: health.concurrencyLimit(capacity) };
  // Another node's mark does not say whether the destination is unreachable, so each node finds that out itself.
  const quota = { ...limits, ignoresDeadMark: takesPartInFallback(context, channel) };
  const isPinned = pinnedNodeOf(context.config.queue, channel) !== undefined;
  return isPinned ? { ...quota, key: `${quota.key} ${node}` } : quota;
}
