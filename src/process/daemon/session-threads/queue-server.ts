/**
 * The main thread's side of the queue, for one session thread. Each procedure fails as the queue's own call does.
 * Content that the thread has stored is discarded if the thread ends before it has asked for the commit.
 */

import { isDeepStrictEqual } from "node:util";
import { paceBulkTransfer } from "../../../base/async/bulk-pacing.ts";
import type { OfferedStreams } from "../../../base/async/rpc-streams.ts";
import { mergeObjects } from "../../../base/merge-objects.ts";
import type { Content } from "../../../mail/message/content.ts";
import { coalesceChunks, latin1ToBuffer } from "../../../mail/message/lines.ts";
import type { Queue } from "../../../queue/queue.ts";
import type { StateUpdate } from "../../../queue/state.ts";
import type { Commit } from "../../../submit/commit.ts";
import type { PreparedMessage } from "../../../submit/prepared-message.ts";
import {
  type ConditionalStateWrite,
  CONTENT_BATCH_BYTES,
  type QueueProcedures,
  type SentMessage,
} from "./protocol.ts";

interface QueueServerContext {
  queue: Queue;
  commit: Commit;
  streams: OfferedStreams;
  readBytes: (streamId: number) => AsyncIterable<Buffer>;
}

class StateChangedError extends Error {}

function toStateUpdate({ namespace, key, expected, next }: ConditionalStateWrite): StateUpdate {
  return {
    namespace,
    key,
    change(current) {
      if (!isDeepStrictEqual(current?.value, expected?.value)) throw new StateChangedError();
      return next;
    },
  };
}

async function* paceChunks(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  for await (const chunk of chunks) {
    await paceBulkTransfer(chunk.length);
    yield chunk;
  }
}

export function serveQueue(context: QueueServerContext): {
  procedures: QueueProcedures;
  close(): Promise<void>;
} {
  const { queue, commit, streams, readBytes } = context;
  const uncommitted = new Map<string, Content>();
  let isClosed = false;

  function findContent(id: string): Content {
    const content = uncommitted.get(id);
    if (!content) throw new Error(`the content of ${id} has not been stored`);
    return content;
  }

  function takeContent(id: string): Content {
    const content = findContent(id);
    uncommitted.delete(id);
    return content;
  }

  async function toPreparedMessage(sent: SentMessage): Promise<PreparedMessage> {
    const content = sent.content
      ? await queue.storeContent(sent.id, [latin1ToBuffer(sent.content.text)], sent.content.headerSize)
      : takeContent(sent.id);
    const reports: PreparedMessage[] = [];
    for (const report of sent.reports) reports.push(await toPreparedMessage(report));
    return mergeObjects(sent, { content, reports });
  }

  const procedures: QueueProcedures = {
    async storeContent(id, streamId, headerSize) {
      const content = await queue.storeContent(id, paceChunks(readBytes(streamId)), headerSize);
      if (isClosed) await queue.discardContent(content);
      else uncommitted.set(id, content);
      const { size, eightBit, hasValidLines } = content;
      return { size, headerSize, eightBit, hasValidLines };
    },
    offerContent: (id) => streams.offerBytes(coalesceChunks(findContent(id).read(), CONTENT_BATCH_BYTES)),
    discardContent: (id) => queue.discardContent(takeContent(id)),
    commit: async (request, sent) =>
      commit(mergeObjects(request, { message: await toPreparedMessage(sent) })),
    findMessage: (...args) => queue.views.message(...args),
    readState: (namespace, keys) => queue.state.read(namespace, keys),
    listState: (namespace, range) => queue.state.list(namespace, range),
    async writeState(writes) {
      try {
        await queue.state.commit(writes.map(toStateUpdate));
        return true;
      } catch (error) {
        if (error instanceof StateChangedError) return false;
        throw error;
      }
    },
  };

  async function close(): Promise<void> {
    isClosed = true;
    await Promise.all([...uncommitted.keys()].map((id) => queue.discardContent(takeContent(id))));
  }

  return { procedures, close };
}
