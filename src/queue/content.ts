/**
 * Receives streamed message content for a store that keeps small content in a row and large content elsewhere.
 */

import { isAscii } from "node:buffer";
import { coalesceChunks, iteratorOf, prependChunks, readChunkBatch } from "../mail/message/lines.ts";
import type { Content } from "../mail/message/content.ts";
import { LineInspector } from "../mail/mime/line-limits.ts";
import type { Chunks } from "../base/os/durable.ts";
import { type ExpectedContent, extendChecksum } from "./checksum.ts";

export const MAX_IN_ROW_CONTENT_BYTES = 65_536;

export type ContentMetadata = Omit<Content, "read"> & ExpectedContent;

/** The columns of `messages` that describe the content, in either store. */
export interface ContentColumns {
  size: number;
  header_size: number;
  eight_bit: boolean | number;
  checksum: number | null;
}

export const contentMetadataOf = (row: ContentColumns): ContentMetadata => ({
  size: row.size,
  headerSize: row.header_size,
  eightBit: Boolean(row.eight_bit),
  checksum: row.checksum ?? undefined,
});

async function* measureChunks(chunks: Chunks, metadata: ContentMetadata): AsyncGenerator<Buffer> {
  const lines = new LineInspector();
  for await (const chunk of chunks) {
    lines.inspect(chunk);
    metadata.size += chunk.length;
    metadata.checksum = extendChecksum(metadata.checksum ?? 0, chunk);
    metadata.eightBit ||= !isAscii(chunk);
    yield chunk;
  }
  metadata.hasValidLines = lines.areAllValid;
}

/**
 * Returns small content as `bytes`. Large content is passed to `storeLarge`, in batches of about `batchBytes`.
 */
export async function receiveContent(
  chunks: Chunks,
  headerSize: number,
  batchBytes: number,
  storeLarge: (batches: AsyncIterable<Buffer>) => Promise<unknown>,
): Promise<{ metadata: ContentMetadata; bytes?: Buffer }> {
  const source = iteratorOf(chunks);
  // A loop here would keep its last chunk alive for as long as the rest takes to arrive.
  const { chunks: firstChunks, isLast } = await readChunkBatch(source, MAX_IN_ROW_CONTENT_BYTES);
  if (isLast) {
    const bytes = Buffer.concat(firstChunks);
    return {
      metadata: {
        size: bytes.length,
        headerSize,
        eightBit: !isAscii(bytes),
        checksum: extendChecksum(0, bytes),
      },
      bytes,
    };
  }

  const metadata: ContentMetadata = { size: 0, headerSize, eightBit: false, checksum: 0 };
  try {
    await storeLarge(measureChunks(coalesceChunks(prependChunks(firstChunks, source), batchBytes), metadata));
  } finally {
    await source.return?.();
  }
  return { metadata };
}
