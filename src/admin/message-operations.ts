/**
 * The admin operations on one message, which the caller names by its queue ID. An ordinary user may name only a
 * message that they submitted. An unknown ID or a lack of permission throws CommandError.
 */

import type { QueuedMessageHistory } from "../queue/queue.ts";
import { CommandError, Exit } from "../base/errors.ts";
import { oneLine } from "../base/text-format.ts";
import { applyActionWithCaveats, requireChangePermission } from "./bulk-change.ts";
import type { ChangeCaveats } from "./change-caveats.ts";
import { informFloodGuard } from "./guard/decisions.ts";
import {
  actorOf,
  type Caller,
  notInQueueError,
  isSubmitterOf,
  isOperator,
  type AdminContext,
  normalizeQueueId,
  requireNotInDropDirectory,
  requireOperator,
} from "./context.ts";
import type { AdminRequest } from "./requests.ts";
import { requeue } from "./requeue.ts";

/** Throws unless the message exists, and the caller is an operator or submitted it. */
export async function requireMessage(
  typedId: string,
  caller: Caller,
  context: AdminContext,
): Promise<QueuedMessageHistory> {
  const id = normalizeQueueId(typedId);
  const { views } = context.queue;
  let history = await views.history(id);
  if (!history) {
    // The message may still be in the drop directory.
    await context.pickup.catchUpWith(id);
    history = await views.history(id);
  }
  if (!history) {
    requireNotInDropDirectory(id, caller, context);
    throw new CommandError(Exit.noInput, `no message has the queue ID ${oneLine(typedId)}`);
  }
  if (isOperator(caller) || isSubmitterOf(caller, history)) return history;
  throw new CommandError(Exit.noPermission, `message ${id} is not yours`);
}

/** Hides from an ordinary user the events, the checkpoints and whatever a recipient's command printed. */
export function redactHistory(history: QueuedMessageHistory, caller: Caller): QueuedMessageHistory {
  if (isOperator(caller)) return history;
  const recipients = history.recipients.map(({ reason, ...recipient }) => ({
    ...recipient,
    checkpoint: undefined,
    reason: reason && { ...reason, text: reason.discreet ?? reason.text },
  }));
  return { ...history, recipients, events: [] };
}

export async function* readMessageContent(id: string, { queue }: AdminContext): AsyncGenerator<string> {
  const content = await queue.loadContent(id);
  if (!content) throw notInQueueError(id);
  for await (const chunk of content.read()) yield chunk.toString("base64");
}

export async function changeOneMessage(
  request: Extract<AdminRequest, { op: "act" }>,
  caller: Caller,
  context: AdminContext,
): Promise<ChangeCaveats> {
  const { id } = await requireMessage(request.id, caller, context);
  requireChangePermission(request.action, caller);
  const actor = actorOf(caller);
  const caveats: ChangeCaveats = {};
  const targets = [{ id, isNext: isOperator(caller) }];
  const options = { action: request.action, actor, caveats };
  const [isQueued] = await applyActionWithCaveats(context.queue, targets, options);
  if (!isQueued) throw notInQueueError(id);
  context.log.notice({ id, ...actor }, request.action);
  await informFloodGuard(context);
  return caveats;
}

export async function requeueOneMessage(
  typedId: string,
  caller: Caller,
  context: AdminContext,
): Promise<string> {
  const message = await requireMessage(typedId, caller, context);
  requireOperator(caller, "requeue mail");
  if (message.finishedAt !== undefined) throw notInQueueError(message.id);
  const [newId] = await requeue(message, { asNewMessage: true }, actorOf(caller), context);
  return newId;
}
