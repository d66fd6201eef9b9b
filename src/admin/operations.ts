/**
 * Dispatches each admin request to its operation. This runs in the daemon, for commands and the console, or in
 * the command itself when no daemon is running (see offline.ts). A failed request throws CommandError.
 */

import { findChannelConfig } from "../config/model/config.ts";
import { ContentLostError } from "../mail/message/content.ts";
import { iterateRecipients } from "../queue/batches.ts";
import { IMPORTED_SUBMISSION_PREFIX } from "../queue/queue.ts";
import type { Selector } from "../queue/selector.ts";
import { iterateQueuePages } from "../queue/views.ts";
import { CommandError, errorText, Exit, isDiskFault } from "../base/errors.ts";
import { oneLine } from "../base/text-format.ts";
import { addApiKey, listApiKeys, revokeApiKey } from "./api-keys.ts";
import { answerCall, finishCalls, finishCallsSilently, makeCalls } from "./phone-calls.ts";
import { createWaitExplainer } from "./peers.ts";
import { currentCursor } from "./events.ts";
import { exportMessages } from "./export.ts";
import { applyChangeAndInformGuard } from "./guard/decisions.ts";
import { listHeldSources } from "./held.ts";
import { listQueue } from "./listing.ts";
import { buildReport } from "./report/report.ts";
import { searchHistory } from "./search.ts";
import { resolveSentByFilters } from "./sent-by.ts";
import { sendTest } from "./send-test.ts";
import { createQueueRunContext, runQueue } from "./queue-run.ts";
import { tailEvents } from "./tail.ts";
import {
  actorOf,
  type Caller,
  restrictSelector,
  isOperator,
  unknownChannelError,
  type AdminContext,
  requireDaemon,
  requireOperator,
} from "./context.ts";
import { readPastMail } from "./past-mail.ts";
import { pauseOrResume } from "./pause.ts";
import { submitForProgram } from "./program-submission.ts";
import type { AdminResponses, AdminRequest } from "./requests.ts";
import { reloadForCaller, stopForCaller } from "./reload-stop.ts";
import { createStateTableReader } from "./state-tables.ts";
import { getSystemStatus } from "./status.ts";
import { iterateRecipientStatuses } from "./recipient-status.ts";
import { iterateTimeline } from "./timeline.ts";
import { findMessageHistories } from "./history-search.ts";
import { manageSuppressions } from "./suppressions.ts";
import { summarizeQueue } from "./summary.ts";
import {
  changeOneMessage,
  readMessageContent,
  redactHistory,
  requeueOneMessage,
  requireMessage,
} from "./message-operations.ts";

type RequestOf<Op extends AdminRequest["op"]> = Extract<AdminRequest, { op: Op }>;

type AdminResponse = AdminResponses[keyof AdminResponses];

const MAX_COMPLAINT_LENGTH = 500;

/** These change no queued mail, so they need not wait until a backlog has left the drop directory. */
const REPORT_OPERATIONS = new Set<AdminRequest["op"]>([
  "status",
  "list",
  "summary",
  "held",
  "why",
  "search",
  "pastMail",
  "report",
  "activity",
  "tail",
  "console",
  "addKey",
  "listKeys",
  "revokeKey",
  "pause",
  "resume",
  "suppression",
  "members",
  "state-table",
]);

/**
 * Rejects a misspelt channel, which would otherwise just appear to have no mail. A channel that has been removed
 * from the configuration is accepted while it still has mail.
 */
async function requireKnownChannel({ channel }: Selector, { config, queue }: AdminContext): Promise<void> {
  if (channel === undefined || findChannelConfig(config, channel)) return;
  const { channels } = await queue.views.stats();
  if (!channels.some((counts) => counts.channel.toLowerCase() === channel.toLowerCase())) {
    throw unknownChannelError(channel, config);
  }
}

/** A user may flush one of their own messages by its id. Any other flush is for an operator. */
async function flushQueue(
  { op: _op, id: typedId, ...filters }: RequestOf<"flush">,
  caller: Caller,
  context: AdminContext,
): Promise<number> {
  const id = typedId === undefined ? undefined : (await requireMessage(typedId, caller, context)).id;
  if (id === undefined) requireOperator(caller, "flush the queue");
  const selector = id === undefined ? filters : { ...filters, ids: [id] };
  await requireKnownChannel(selector, context);
  if (id === undefined) context.pickup.retry();
  context.log.notice({ id, domain: selector.domain, ...actorOf(caller), selector }, "flush");
  return context.queue.flush(restrictSelector(selector, caller, context.router));
}

async function* listOwnIds({ uid }: Caller, { queue }: AdminContext): AsyncGenerator<string> {
  for await (const page of iterateQueuePages((after) => queue.views.select({ uid }, after))) {
    for (const { id } of page) yield id;
  }
}

async function* runQueueAndPoll(
  request: RequestOf<"run">,
  caller: Caller,
  context: AdminContext,
): AsyncGenerator<AdminResponses["run"]> {
  const dueSince = Date.now();
  const { op: _op, polls, ...selector } = request;
  yield* runQueue(restrictSelector(selector, caller, context.router), createQueueRunContext(caller, context));
  if (polls && isOperator(caller)) {
    yield* makeCalls({ channels: request.channels, dueSince }, caller, context);
  }
  yield* finishCalls(context);
}

async function* findImported(
  keys: string[],
  { queue }: AdminContext,
): AsyncGenerator<AdminResponses["imported"]> {
  for (const key of keys) {
    const id = await queue.views.findSubmission(IMPORTED_SUBMISSION_PREFIX + key);
    if (id !== undefined) yield [key, id];
  }
}

/** Says whether mail in the drop directory must be moved into the queue first, so that the request sees it. */
function needsPickupFirst(request: AdminRequest): boolean {
  // For a request about one message, requireMessage does the pickup only if the message is not found.
  if ("id" in request && request.id !== undefined) return false;
  if (request.op === "submit" || request.op === "cursor") return false;
  // An alert must work while the queue does not.
  if (request.op === "testAlert") return false;
  // A listing with no selector shows the drop directory itself.
  if (request.op === "list") return request.selector !== undefined;
  return request.op !== "complain" && request.op !== "reload" && request.op !== "stop";
}

async function resolveFilters(request: AdminRequest): Promise<AdminRequest> {
  if (request.op === "flush" || request.op === "run") return resolveSentByFilters(request);
  if (!("selector" in request) || !request.selector) return request;
  return { ...request, selector: await resolveSentByFilters(request.selector) };
}

async function* dispatchRequest(
  request: AdminRequest,
  caller: Caller,
  context: AdminContext,
): AsyncGenerator<AdminResponse> {
  const { queue, router, log } = context;
  const actor = actorOf(caller);
  if (needsPickupFirst(request)) {
    // With no daemon, nothing else would empty the drop directory, and a report would stay incomplete.
    const maySkipBacklog = context.daemon !== undefined || request.op === "status";
    if (maySkipBacklog && REPORT_OPERATIONS.has(request.op)) await context.pickup.catchUpForReport();
    else await context.pickup.catchUpForCommand();
  }
  // The history may have mail of a channel that has been removed since.
  if ("selector" in request && request.selector && request.op !== "search") {
    await requireKnownChannel(request.selector, context);
  }
  switch (request.op) {
    case "list":
      yield* listQueue(context, queue, caller, request);
      return;
    case "own":
      yield* listOwnIds(caller, context);
      return;
    case "history": {
      const addWaitReasons = createWaitExplainer(context);
      const history = await requireMessage(request.id, caller, context);
      const batches = request.allRecipients ? iterateRecipients(queue.views, history) : [history.recipients];
      for await (const recipients of batches) {
        yield redactHistory(await addWaitReasons({ ...history, recipients }), caller);
      }
      return;
    }
    case "recipients":
      yield* iterateRecipientStatuses(await requireMessage(request.id, caller, context), caller, context);
      return;
    case "timeline":
      yield* iterateTimeline(await requireMessage(request.id, caller, context), caller, context);
      return;
    case "text": {
      const { id } = await requireMessage(request.id, caller, context);
      yield* readMessageContent(id, context);
      return;
    }
    case "why":
      yield* findMessageHistories(request.query, request.count, caller, context);
      return;
    case "search":
      yield* searchHistory(request, caller, context);
      return;
    case "report":
      yield await buildReport(request, caller, context);
      return;
    case "summary": {
      const selector = restrictSelector(request.selector, caller, router);
      yield await summarizeQueue(queue, selector, request.by, request.count);
      return;
    }
    case "held":
      yield* await listHeldSources(request.source, caller, context);
      return;
    case "pastMail":
      requireOperator(caller, "replay the history");
      yield* readPastMail(queue.views, request.since);
      return;
    case "status":
      yield await getSystemStatus(caller, context);
      return;
    case "activity":
      yield* await queue.views.activity();
      return;
    case "tail":
      yield* tailEvents(restrictSelector(request.selector, caller, router), request.since, caller, context);
      return;
    case "cursor":
      yield await currentCursor(queue);
      return;
    case "submit":
      yield* submitForProgram(caller, context);
      return;
    case "act":
      yield await changeOneMessage(request, caller, context);
      return;
    case "change":
      yield* applyChangeAndInformGuard(request, caller, context);
      return;
    case "requeue":
      yield await requeueOneMessage(request.id, caller, context);
      return;
    case "flush":
      yield await flushQueue(request, caller, context);
      return;
    case "pause":
    case "resume":
      yield await pauseOrResume(request, caller, context);
      return;
    case "run":
      yield* runQueueAndPoll(request, caller, context);
      return;
    case "call":
      yield* makeCalls(request, caller, context);
      await finishCallsSilently(context);
      return;
    case "answer":
      yield* answerCall(request, caller, context);
      return;
    case "test":
      yield* sendTest(request, caller, context);
      return;
    case "testAlert":
      requireOperator(caller, "send a test alert");
      yield* await requireDaemon(context).testAlerts(request.name);
      return;
    case "export":
      requireOperator(caller, "export mail");
      log.notice({ ...actor, selector: request.selector }, "export");
      yield* exportMessages(restrictSelector(request.selector, caller, router), context);
      return;
    case "imported":
      requireOperator(caller, "import mail");
      yield* findImported(request.keys, context);
      return;
    case "suppression":
      yield* manageSuppressions(request, caller, context);
      return;
    case "state-table": {
      requireOperator(caller, "read a state table");
      const value = await createStateTableReader(queue.state)(request.view, request.key);
      if (value !== undefined) yield value;
      return;
    }
    case "members": {
      const { manageListMembers } = await import("./list-members.ts");
      yield* manageListMembers(request, caller, context);
      return;
    }
    case "backup":
      requireOperator(caller, "back up the queue");
      for await (const { path, bytes } of queue.snapshot()) yield { path, bytes: bytes.toString("base64") };
      log.notice(actor, "backup");
      return;
    case "console":
      requireOperator(caller, "open the console");
      yield await requireDaemon(context).consoleLink(request.hasNewToken);
      log.notice(actor, request.hasNewToken ? "replaced the console's token" : "made a console link");
      return;
    case "addKey":
      yield await addApiKey(request, caller, context);
      return;
    case "listKeys":
      yield* listApiKeys(caller, context);
      return;
    case "revokeKey":
      await revokeApiKey(request.name, caller, context);
      return;
    case "reload":
      yield { warnings: await reloadForCaller(caller, context) };
      return;
    case "stop":
      yield* stopForCaller(request.drainMs, caller, context);
      return;
    case "complain":
      log.warn(
        { uid: caller.uid, reason: oneLine(request.complaint, MAX_COMPLAINT_LENGTH) },
        "sendmail failed",
      );
      return;
  }
}

/** Yields the responses to a request. Only an operator may read or change other users' mail. */
export async function* performRequest(
  request: AdminRequest,
  caller: Caller,
  context: AdminContext,
): AsyncGenerator<AdminResponse> {
  try {
    const ownMailOnly = "ownMailOnly" in request && request.ownMailOnly;
    yield* dispatchRequest(await resolveFilters(request), { ...caller, ownMailOnly }, context);
  } catch (error) {
    if (isDiskFault(error) || error instanceof ContentLostError) {
      throw new CommandError(Exit.ioError, errorText(error));
    }
    throw error;
  }
}
