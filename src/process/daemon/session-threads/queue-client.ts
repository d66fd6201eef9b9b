/**
 * The queue as a session thread sees it. Small content stays on the thread until the commit, and large content is
 * streamed to the main thread, which stores it. Every call fails as the queue's own does.
 */

import { isAscii } from "node:buffer";
import { isDeepStrictEqual } from "node:util";
import type { RpcPeer } from "../../../base/async/rpc.ts";
import { type OfferedStreams, readOfferedBytes } from "../../../base/async/rpc-streams.ts";
import { mergeObjects } from "../../../base/merge-objects.ts";
import type { Chunks } from "../../../base/os/durable.ts";
import type { Content } from "../../../mail/message/content.ts";
import { coalesceChunks, iteratorOf, prependChunks, readChunkBatch } from "../../../mail/message/lines.ts";
import { MAX_IN_ROW_CONTENT_BYTES } from "../../../queue/content.ts";
import type { StateStore, StateUpdate } from "../../../queue/state.ts";
import type { CommitRequest } from "../../../submit/commit.ts";
import type { SubmitQueue } from "../../../submit/context.ts";
import type { PreparedMessage } from "../../../submit/prepared-message.ts";
import {
  type ConditionalStateWrite,
  CONTENT_BATCH_BYTES,
  type MainProcedures,
  type SentMessage,
} from "./protocol.ts";

/** A try fails only if another writer has just changed the same entry. */
const MAX_STATE_WRITE_TRIES = 20;

class SmallContent implements Content {
  readonly size: number;
  readonly headerSize: number;
  readonly eightBit: boolean;
  readonly bytes: Buffer;

  constructor(bytes: Buffer, headerSize: number) {
    this.size = bytes.length;
    this.headerSize = headerSize;
    this.eightBit = !isAscii(bytes);
    this.bytes = bytes;
  }

  read(): Chunks {
    return [this.bytes];
  }
}

function toSentMessage(message: PreparedMessage): SentMessage {
  const { content } = message;
  const small =
    content instanceof SmallContent
      ? { text: content.bytes.toString("latin1"), headerSize: content.headerSize }
      : undefined;
  return mergeObjects(message, { content: small, reports: message.reports.map(toSentMessage) });
}

export class QueueClient implements SubmitQueue {
  readonly #main: RpcPeer<MainProcedures>;
  readonly #streams: OfferedStreams;
  readonly #idsOfStored = new WeakMap<Content, string>();

  readonly views: SubmitQueue["views"] = { message: (...args) => this.#main.call("findMessage", ...args) };

  readonly state: StateStore = {
    read: (namespace, keys) => this.#main.call("readState", namespace, keys),
    list: (namespace, range) => this.#main.call("listState", namespace, range),
    commit: (updates) => this.#commitState(updates),
  };

  constructor(main: RpcPeer<MainProcedures>, streams: OfferedStreams) {
    this.#main = main;
    this.#streams = streams;
  }

  async storeContent(id: string, chunks: Chunks, headerSize: number): Promise<Content> {
    const source = iteratorOf(chunks);
    const { chunks: firstChunks, isLast } = await readChunkBatch(source, MAX_IN_ROW_CONTENT_BYTES);
    if (isLast) return new SmallContent(Buffer.concat(firstChunks), headerSize);
    try {
      return await this.#storeLarge(id, prependChunks(firstChunks, source), headerSize);
    } finally {
      await source.return?.();
    }
  }

  async discardContent(content: Content): Promise<void> {
    const id = this.#idsOfStored.get(content);
    if (id !== undefined) this.#main.notify("discardContent", id);
  }

  commit({ message, ...request }: CommitRequest): Promise<string> {
    return this.#main.call("commit", request, toSentMessage(message));
  }

  async #storeLarge(id: string, chunks: Chunks, headerSize: number): Promise<Content> {
    // The session must get the very error that its own stream threw, such as a lost connection, and not a copy.
    let sourceError: unknown;
    async function* readSource(): AsyncGenerator<Buffer> {
      try {
        yield* coalesceChunks(chunks, CONTENT_BATCH_BYTES);
      } catch (error) {
        sourceError = error;
        throw error;
      }
    }
    const streamId = this.#streams.offerBytes(readSource());
    try {
      const metadata = await this.#main.call("storeContent", id, streamId, headerSize);
      const content = { ...metadata, read: () => this.#readStored(id) };
      this.#idsOfStored.set(content, id);
      return content;
    } catch (error) {
      throw sourceError ?? error;
    } finally {
      await this.#streams.close(streamId);
    }
  }

  async *#readStored(id: string): AsyncGenerator<Buffer> {
    yield* readOfferedBytes(this.#main, await this.#main.call("offerContent", id));
  }

  /** A change is a function, which cannot be sent. So it runs here, and again if the entry has changed meanwhile. */
  async #commitState(updates: StateUpdate[]): Promise<void> {
    for (let tries = 0; tries < MAX_STATE_WRITE_TRIES; tries++) {
      const writes: ConditionalStateWrite[] = [];
      for (const { namespace, key, change } of updates) {
        const earlier = writes.findLast((write) => write.namespace === namespace && write.key === key);
        const expected = earlier ? earlier.next : (await this.state.read(namespace, [key]))[0];
        writes.push({ namespace, key, expected, next: change(expected) });
      }
      const changesNothing = writes.every(({ expected, next }) => isDeepStrictEqual(expected, next));
      if (changesNothing || (await this.#main.call("writeState", writes))) return;
    }
    throw new Error("an entry of the state store keeps changing");
  }
}
