/** Sends a test message and reports its routing, its delivery dialogue and the result, for `mmdf send-test`. */

import type { Config } from "../config/model/config.ts";
import { toCrlf } from "../mail/message/lines.ts";
import { resolveSender } from "../submit/drop-reader.ts";
import { parseEnvelopeSender } from "../submit/local.ts";
import { identifyLocalCaller } from "../submit/source.ts";
import type { PreparedMessage } from "../submit/prepared-message.ts";
import { AsyncQueue } from "../base/async/async-queue.ts";
import { oneLine } from "../base/text-format.ts";
import { type Caller, isSubmitterOf, isOperator, type AdminContext, requireDaemon } from "./context.ts";
import { type MessageHistory, toMessageHistory } from "./history.ts";
import { createQueueRunContext, discardProgress, runQueue } from "./queue-run.ts";
import type { AdminRequest } from "./requests.ts";

/**
 * The updates come in this order: the message as routed, each line of the delivery dialogue, and then the result
 * of the first attempt, for the message and for each forwarded copy.
 */
export type SendTestUpdate = { routed: MessageHistory } | { line: string } | { result: MessageHistory };

type SendTestRequest = Extract<AdminRequest, { op: "test" }>;

function testContent({ machineName }: Config, address: string): Buffer {
  const header = `To: ${oneLine(address)}\nSubject: Test from ${machineName}\n`;
  const body = `This was sent by "mmdf send-test" on ${machineName}. It needs no answer.\n`;
  return Buffer.from(toCrlf(`${header}\n${body}`));
}

async function prepareTestMessage(
  { address, from }: SendTestRequest,
  { uid }: Caller,
  { submitter, config, router }: AdminContext,
): Promise<PreparedMessage> {
  const sender = from === undefined ? undefined : parseEnvelopeSender(from);
  const author = await resolveSender({ sender, recipients: [], options: {} }, uid, config.origin, router);
  const { login } = await identifyLocalCaller(uid, config);
  return submitter.prepare({
    kind: "local",
    ...author,
    login,
    // The caller sees the result directly, so no DSN is requested.
    recipients: [{ address, notify: [] }],
    origin: { kind: "local", uid },
    options: {},
    content: [testContent(config, address)],
  });
}

async function readHistoryIfPermitted(
  id: string,
  caller: Caller,
  context: AdminContext,
): Promise<MessageHistory | undefined> {
  const history = await context.queue.views.history(id);
  if (!history) return undefined;
  if (!isOperator(caller) && !isSubmitterOf(caller, history)) return undefined;
  return toMessageHistory(history, caller, context);
}

export async function* sendTest(
  request: SendTestRequest,
  caller: Caller,
  context: AdminContext,
): AsyncGenerator<SendTestUpdate> {
  const { queue, submitter } = context;
  const { tracers } = requireDaemon(context).scheduler;
  const message = await prepareTestMessage(request, caller, context);
  const updates = new AsyncQueue<SendTestUpdate>();
  const tracedIds: string[] = [];

  function trace(id: string): void {
    tracedIds.push(id);
    tracers.set(id, (line) => updates.push({ line }));
  }

  async function deliverAndReport(): Promise<void> {
    const runContext = createQueueRunContext(caller, context);
    await discardProgress(runQueue({ ids: [message.id] }, runContext, message.arrivedAt));
    for (const id of tracedIds) {
      const result = await readHistoryIfPermitted(id, caller, context);
      if (result) updates.push({ result });
    }
  }

  trace(message.id);
  const unwatch = queue.watch({
    added({ id, origin }) {
      // Only an operator may see where a user forwards their mail.
      if (origin.kind === "forward" && tracedIds.includes(origin.parent) && isOperator(caller)) trace(id);
    },
  });
  try {
    await queue.add(message);
    submitter.logQueued(message);
    const routed = await readHistoryIfPermitted(message.id, caller, context);
    if (routed) yield { routed };
    const delivery = deliverAndReport().finally(() => updates.close());
    // If the caller disconnects, the promise is never awaited, and its rejection must not go unhandled.
    delivery.catch(() => {});
    yield* updates;
    await delivery;
  } finally {
    unwatch();
    for (const id of tracedIds) tracers.delete(id);
  }
}
