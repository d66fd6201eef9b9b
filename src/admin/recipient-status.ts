/**
 * Describes the present state of a message's recipients, for `mmdf why` and the console. Scripts read
 * RecipientStatus as JSON, so its member names must not change. A failure to read the queue rejects.
 */

import { findChannelConfig, type Config } from "../config/model/config.ts";
import type { ReasonCode } from "../mail/message/reason-code.ts";
import { reasonCodeOf } from "../mail/message/reply-classifier.ts";
import { iterateRecipients } from "../queue/batches.ts";
import {
  type FinalStatus,
  type QueuedMessageHistory,
  NEVER_DUE,
  type QueuedRecipient,
} from "../queue/queue.ts";
import { giveUpTimeOf } from "../mail/message/timing.ts";
import { hintFor } from "./hints.ts";
import { type Caller, isoTime, type AdminContext, visibleReasonText } from "./context.ts";
import { createWaitExplainer } from "./peers.ts";
import { findWaitCauses, type WaitCause } from "./wait-cause.ts";
import { visibleAddress, wasRejected } from "./timeline.ts";

export interface RecipientStatus {
  address: string;
  submitted: string;
  channel: string;
  nextHop: string;
  state: "waiting" | "active" | "held" | "paused" | "refused" | Exclude<FinalStatus, "relayed">;
  /** A DSN about this recipient has yet to be sent. */
  isReporting: boolean;
  attempts: number;
  status?: string | undefined;
  class?: ReasonCode | undefined;
  reason?: string | undefined;
  hint?: string | undefined;
  /** In a cluster, `node` is the only node that may deliver it, and `activeOn` is delivering it now. */
  node?: string | undefined;
  activeOn?: string | undefined;
  /** The recipient waits for its peer to call, so no attempt is scheduled. */
  awaitsCall?: true | undefined;
  /** These two are set for a waiting recipient, unless it is paused or waits for a flush. */
  nextTry?: string | undefined;
  expiry?: string | undefined;
  /** Why a recipient that is due has not been started. */
  waitsFor?: WaitCause | undefined;
}

function displayState({ fate, state, active, paused }: QueuedRecipient): RecipientStatus["state"] {
  if (fate === "relayed") return "delivered";
  if (fate) return fate;
  if (state === "held") return "held";
  if (active) return "active";
  return paused ? "paused" : "waiting";
}

function toRecipientStatus(
  recipient: QueuedRecipient,
  history: QueuedMessageHistory,
  caller: Caller,
  config: Config,
): RecipientStatus {
  const { submitted, channel, nextHop, state, fate, active, paused, attempts, reason, dueAt } = recipient;
  const channelConfig = findChannelConfig(config, channel);
  const { retry } = channelConfig ?? config;
  const awaitsCall = state === "waiting" && channelConfig?.mode === "passive";
  const isScheduled = state === "waiting" && !paused && (awaitsCall || dueAt !== NEVER_DUE);
  return {
    address: visibleAddress(recipient, caller),
    submitted,
    channel,
    nextHop,
    state: wasRejected(history) ? "refused" : displayState(recipient),
    isReporting: state === "reporting",
    attempts,
    status: reason?.status,
    class: reason && reasonCodeOf(reason),
    reason: visibleReasonText(reason, caller),
    hint: reason && fate !== "deleted" && fate !== "requeued" ? hintFor(reason) : undefined,
    node: recipient.node,
    activeOn: recipient.activeOn,
    awaitsCall: awaitsCall || undefined,
    nextTry: isScheduled && !active && !awaitsCall ? isoTime(dueAt) : undefined,
    expiry: isScheduled ? isoTime(giveUpTimeOf(history, retry.fail)) : undefined,
  };
}

export async function toRecipientStatuses(
  batch: QueuedRecipient[],
  history: QueuedMessageHistory,
  caller: Caller,
  context: AdminContext,
): Promise<RecipientStatus[]> {
  const { recipients } = await createWaitExplainer(context)({ ...history, recipients: batch });
  const causes = await findWaitCauses(history, recipients, context);
  return recipients.map((recipient) => ({
    ...toRecipientStatus(recipient, history, caller, context.config),
    waitsFor: causes.get(recipient.position),
  }));
}

/** Yields the state of every recipient of a message, in batches. */
export async function* iterateRecipientStatuses(
  history: QueuedMessageHistory,
  caller: Caller,
  context: AdminContext,
): AsyncGenerator<RecipientStatus[]> {
  for await (const batch of iterateRecipients(context.queue.views, history)) {
    yield toRecipientStatuses(batch, history, caller, context);
  }
}
