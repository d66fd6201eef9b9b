/** Searches the history with a selector, for `mmdf search` and the console. It covers queued and rejected mail too. */

import { iterateMatchingRecipients } from "../queue/batches.ts";
import { AFTER_LAST_ID } from "../queue/history-sql.ts";
import type { FinalStatus, QueuedMessageHistory, QueuedRecipient } from "../queue/queue.ts";
import type { Selector, SelectorOutcome } from "../queue/selector.ts";
import { iterateQueuePages } from "../queue/views.ts";
import {
  type AdminContext,
  type Caller,
  normalizeQueueId,
  restrictSelector,
  visibleReasonText,
} from "./context.ts";
import { type MessageHistory, toMessageHistory } from "./history.ts";
import { visibleAddress, wasRejected } from "./timeline.ts";

export interface SearchRequest {
  selector: Selector;
  /** The largest number of results. Without it, there is no limit. */
  count?: number | undefined;
  /** The queue ID of the last result of an earlier search, which this one continues. */
  before?: string | undefined;
}

/** The matching recipients of a message that have one outcome. `address` and `reason` are those of the first. */
export interface OutcomeGroup {
  outcome: SelectorOutcome;
  count: number;
  address: string;
  reason: string | undefined;
}

export interface SearchResult {
  /** The whole message, as `mmdf why` shows it. */
  history: MessageHistory;
  matches: OutcomeGroup[];
}

const OUTCOME_BY_FATE: Record<FinalStatus, SelectorOutcome> = {
  delivered: "delivered",
  relayed: "delivered",
  failed: "bounced",
  expired: "bounced",
  returned: "bounced",
  deleted: "deleted",
  requeued: "requeued",
};

function outcomeOfRecipient({ fate }: QueuedRecipient, history: QueuedMessageHistory): SelectorOutcome {
  if (wasRejected(history)) return "rejected";
  return fate ? OUTCOME_BY_FATE[fate] : "queued";
}

async function groupMatches(
  history: QueuedMessageHistory,
  selector: Selector,
  caller: Caller,
  { queue }: AdminContext,
): Promise<OutcomeGroup[]> {
  const groups = new Map<SelectorOutcome, OutcomeGroup>();
  for await (const batch of iterateMatchingRecipients(queue.views, history.id, selector)) {
    for (const recipient of batch) {
      const outcome = outcomeOfRecipient(recipient, history);
      const group = groups.get(outcome) ?? {
        outcome,
        count: 0,
        address: visibleAddress(recipient, caller),
        reason: visibleReasonText(recipient.reason, caller),
      };
      group.count++;
      groups.set(outcome, group);
    }
  }
  return [...groups.values()];
}

/** Yields the matching messages that the caller may see, newest first. */
export async function* searchHistory(
  { selector: filters, count = Infinity, before }: SearchRequest,
  caller: Caller,
  context: AdminContext,
): AsyncGenerator<SearchResult> {
  const { views } = context.queue;
  const selector = restrictSelector(filters, caller, context.router);
  const start = before === undefined ? AFTER_LAST_ID : normalizeQueueId(before);
  let remaining = count;
  for await (const page of iterateQueuePages((next) => views.search(selector, next), start)) {
    if (caller.signal?.aborted) return;
    for (const { id } of page) {
      const history = await views.history(id);
      const matches = history ? await groupMatches(history, selector, caller, context) : [];
      // The message may have been pruned or changed since the page was read.
      if (!history || matches.length === 0) continue;
      yield { history: await toMessageHistory(history, caller, context, selector.recipient), matches };
      remaining--;
      if (remaining === 0) return;
      await new Promise(setImmediate);
    }
  }
}
