/**
 * Streams between two threads that call each other by rpc.ts. One side offers a stream and passes its number, and the
 * other reads it an item at a time, so nothing piles up. A read rejects as a call does.
 */

import { type RpcPeer, TransferredResult } from "./rpc.ts";

/** A side that offers streams must serve these. */
export interface StreamProcedures {
  readStream(id: number): Promise<TransferredResult<IteratorResult<unknown>>>;
  closeStream(id: number): Promise<void>;
}

type Items = AsyncIterable<unknown> | Iterable<unknown>;

async function* iterate(items: Items): AsyncGenerator {
  yield* items;
}

/** A Buffer is often a small part of a larger ArrayBuffer, all of which would be copied to the other thread. */
async function* copyChunks(chunks: AsyncIterable<Buffer>): AsyncGenerator<ArrayBuffer> {
  for await (const chunk of chunks) yield new Uint8Array(chunk).buffer;
}

export class OfferedStreams {
  readonly #streams = new Map<number, AsyncGenerator>();
  #lastId = 0;

  readonly procedures: StreamProcedures = {
    readStream: async (id) => {
      const stream = this.#streams.get(id);
      if (!stream) throw new Error("the stream has been closed");
      const item: IteratorResult<unknown, unknown> = await stream.next();
      return new TransferredResult(item, item.value instanceof ArrayBuffer ? [item.value] : []);
    },
    closeStream: (id) => this.close(id),
  };

  /** The other side reads these with `readOfferedStream`. */
  offer(items: Items): number {
    this.#streams.set(++this.#lastId, iterate(items));
    return this.#lastId;
  }

  /** The other side reads these with `readOfferedBytes`. */
  offerBytes(chunks: AsyncIterable<Buffer>): number {
    return this.offer(copyChunks(chunks));
  }

  /** Resolves once no read of the stream is in progress. It never rejects. */
  async close(id: number): Promise<void> {
    await this.#streams
      .get(id)
      ?.return(undefined)
      .catch(() => {});
    this.#streams.delete(id);
  }

  async closeAll(): Promise<void> {
    await Promise.all([...this.#streams.keys()].map((id) => this.close(id)));
  }
}

type StreamPeer = Pick<RpcPeer<StreamProcedures>, "call" | "notify">;

export async function* readOfferedStream<Item>(peer: StreamPeer, id: number): AsyncGenerator<Item> {
  try {
    for (let item = await peer.call("readStream", id); !item.done; item = await peer.call("readStream", id)) {
      // The procedure that gave the stream's number says what its items are.
      yield item.value as Item;
    }
  } finally {
    peer.notify("closeStream", id);
  }
}

export async function* readOfferedBytes(peer: StreamPeer, id: number): AsyncGenerator<Buffer> {
  for await (const bytes of readOfferedStream<ArrayBuffer>(peer, id)) yield Buffer.from(bytes);
}
