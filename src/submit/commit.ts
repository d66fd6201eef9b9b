/**
 * The last part of submit, which must see every message: it matches a bounce with the mail that it is about, runs the
 * policy's commit stage, records the idempotency key, and commits. It runs on the thread that has the queue.
 *
 * It throws as submit does. Whatever happens, the caller need not discard the content.
 */

import { clearProblem } from "../base/health.ts";
import { mergeObjects } from "../base/merge-objects.ts";
import { runCommitStage } from "../policy/chain.ts";
import type { SubmissionKind } from "../policy/kinds.ts";
import { PolicyRejectionError } from "../policy/verdict.ts";
import { PendingState } from "../queue/pending-state.ts";
import type { Queue } from "../queue/queue.ts";
import { QUEUE_WRITE_PROBLEM, reportCommitFailure } from "../queue/write-health.ts";
import { simulateClient } from "./apply-policy.ts";
import { toBouncedMessage, toHeldMessage } from "./commit-stage.ts";
import type { SubmitterContext } from "./context.ts";
import { addFeedback } from "./feedback.ts";
import { type KeyUse, RepeatedSubmissionError, toKeyUpdate } from "./idempotency.ts";
import { logQueuedMessage, logRepeatedSubmission, type PreparedMessage } from "./prepared-message.ts";
import type { RoutedRecipient } from "./recipients.ts";

/** For mail that came by SMTP, everything except the content is plain data, so it can come from another thread. */
export interface CommitRequest {
  kind: SubmissionKind;
  message: PreparedMessage;
  /** The recipients that the policy has accepted, as they were submitted. */
  addresses: string[];
  /** If the sender has already been told that the message was accepted, a rejection bounces for these recipients. */
  recipientsToBounce: RoutedRecipient[] | undefined;
  mayBeReport: boolean;
  keyUse: KeyUse | undefined;
}

/** Resolves to the queue ID once the message is synced to disk. */
export type Commit = (request: CommitRequest) => Promise<string>;

interface CommitContext extends SubmitterContext {
  queue: Queue;
}

async function applyCommitStage(
  { kind, message, addresses, recipientsToBounce }: CommitRequest,
  state: PendingState,
  context: CommitContext,
): Promise<PreparedMessage> {
  if (addresses.length === 0) return message;
  const { origin } = message;
  const client = origin.kind === "smtp" ? origin.client : simulateClient(origin).address;
  const stored = mergeObjects(message, { addresses, isHeld: message.hold !== undefined });
  const verdict = await runCommitStage({ kind, client, message: stored }, state, context);
  if (verdict && verdict.action !== "hold") {
    if (verdict.action === "defer" || !recipientsToBounce) throw new PolicyRejectionError(verdict);
    return { ...message, ...toBouncedMessage(message, recipientsToBounce, verdict), reports: [] };
  }
  if (state.updates.length > 0) message.stateUpdates = [...(message.stateUpdates ?? []), ...state.updates];
  return verdict ? { ...message, ...toHeldMessage(message, verdict), holdRule: verdict.rule } : message;
}

async function finishMessage(
  request: CommitRequest,
  state: PendingState,
  context: CommitContext,
): Promise<PreparedMessage> {
  const { queue, config } = context;
  try {
    if (request.mayBeReport) await addFeedback(request.message, queue, config.bounces);
    const message = await applyCommitStage(request, state, context);
    if (request.keyUse) {
      message.stateUpdates = [toKeyUpdate(request.keyUse, message, config), ...(message.stateUpdates ?? [])];
    }
    return message;
  } catch (error) {
    await queue.discardContent(request.message.content);
    throw error;
  }
}

async function addToQueue(message: PreparedMessage, context: CommitContext): Promise<string> {
  try {
    await context.queue.add(message);
  } catch (error) {
    if (error instanceof RepeatedSubmissionError) {
      logRepeatedSubmission(error.firstId, message, context);
      return error.firstId;
    }
    reportCommitFailure(context.queue, error);
    throw error;
  }
  clearProblem(QUEUE_WRITE_PROBLEM);
  logQueuedMessage(message, context);
  return message.id;
}

export function createCommit(given: CommitContext): Commit {
  const context = { ...given, state: given.queue.state };
  return async (request) => {
    const state = new PendingState(context.state);
    try {
      return await addToQueue(await finishMessage(request, state, context), context);
    } finally {
      state.close();
    }
  };
}
