/** Takes in a text as it streams by, for a store that keeps small ones in a row and large ones elsewhere. */

import { isAscii } from "node:buffer";
import { iteratorOf } from "../message/lines.ts";
import type { Text } from "../message/text.ts";
import type { Chunks } from "../system/durable.ts";

export const LARGEST_IN_ROW = 65_536;

export type Measures = Omit<Text, "read">;

/** A small text is given back as `bytes`. A large one goes to `keep`, in batches of about `batchSize`. */
export async function takeText(
  chunks: Chunks,
  headerSize: number,
  batchSize: number,
  keep: (batches: AsyncIterable<Buffer>) => Promise<unknown>,
): Promise<{ measures: Measures; bytes?: Buffer }> {
  const measures = { size: 0, headerSize, eightBit: false };
  const source = iteratorOf(chunks);
  /** More than `least`, or else all that is left. */
  async function batch(least: number): Promise<Buffer> {
    const held: Buffer[] = [];
    for (let size = 0; size <= least;) {
      const next = await source.next();
      if (next.done) break;
      held.push(next.value);
      size += next.value.length;
    }
    const bytes = Buffer.concat(held);
    measures.size += bytes.length;
    measures.eightBit ||= !isAscii(bytes);
    return bytes;
  }

  const first = await batch(LARGEST_IN_ROW);
  if (first.length <= LARGEST_IN_ROW) return { measures, bytes: first };
  async function* batches(): AsyncGenerator<Buffer> {
    for (let bytes = first; bytes.length > 0; bytes = await batch(batchSize)) yield bytes;
  }
  try {
    await keep(batches());
  } finally {
    await source.return?.();
  }
  return { measures };
}
