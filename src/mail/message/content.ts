/** The content of a queued message: its header section, a blank line and its body. Every line ends in CRLF. */

import { type Header, formatHeaderSection, readHeaderSection } from "./header.ts";
import { concatStreams } from "./lines.ts";

/** The stored content is missing or truncated. */
export class ContentLostError extends Error {}

export interface Content {
  size: number;
  /** The size of the header section, including the blank line. */
  headerSize: number;
  eightBit: boolean;
  /** True if the content is already known to have no line that SMTP cannot carry. Checking that takes a whole reading. */
  hasValidLines?: boolean | undefined;
  /** Streams the content. Each call starts at the beginning. */
  read(): AsyncIterable<Buffer> | Iterable<Buffer>;
}

/** Reads the header section, including the blank line. */
export async function headerSectionOf(content: Content): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of content.read()) {
    chunks.push(chunk);
    size += chunk.length;
    if (size >= content.headerSize) break;
  }
  return Buffer.concat(chunks, content.headerSize);
}

export async function headersOf(content: Content): Promise<Header[]> {
  const headerSection = await headerSectionOf(content);
  const { headers } = await readHeaderSection([headerSection], Infinity);
  return headers;
}

export async function* bodyOf(content: Content): AsyncGenerator<Buffer> {
  let bytesToSkip = content.headerSize;
  for await (const chunk of content.read()) {
    if (chunk.length > bytesToSkip) yield chunk.subarray(Math.max(bytesToSkip, 0));
    bytesToSkip -= chunk.length;
  }
}

/** Gives content that has the same body, with these headers in place of the original ones. */
export function withHeaders(content: Content, headers: readonly Header[]): Content {
  const headerSection = formatHeaderSection(headers);
  return {
    size: content.size - content.headerSize + headerSection.length,
    headerSize: headerSection.length,
    eightBit: content.eightBit || /[\x80-\xff]/.test(headerSection),
    read: () => concatStreams(headerSection, bodyOf(content)),
  };
}
