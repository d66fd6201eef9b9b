/**
 * Prepares a message for SMTP or LMTP, as a stream, without changing what a reader sees. DKIM signing comes after.
 *
 * The result has no long line and no bare CR. A message that needs no change is returned as it is, after at most one
 * reading. The same message always gives the same bytes, which lets a milter sign them long before they are sent.
 * It rejects only if the content cannot be read.
 */

import { isAscii } from "node:buffer";
import { bodyOf, type Content, headersOf, withHeaders } from "../message/content.ts";
import { formatHeaderSection, type Header, readHeaderSection } from "../message/header.ts";
import { coalesceChunks } from "../message/lines.ts";
import { foldHeader } from "./header-encoding.ts";
import { forceValidLines, hasOnlyValidLines } from "./line-limits.ts";
import type { BodyType } from "./reencode.ts";

const isSignature = ({ name }: Header): boolean =>
  name === "dkim-signature" || name === "arc-message-signature";

/** Reads a stream once, because MAIL declares the size and the body type before the content is sent. */
async function measure(read: Content["read"]): Promise<Content> {
  const { headers, body } = await readHeaderSection(read(), Infinity);
  const headerSection = formatHeaderSection(headers);
  const headerSize = headerSection.length;
  const content = { size: headerSize, headerSize, eightBit: /[\x80-\xff]/.test(headerSection), read };
  for await (const chunk of body) {
    content.size += chunk.length;
    content.eightBit ||= !isAscii(chunk);
  }
  return content;
}

/**
 * With "7BIT", 8-bit content is converted too (RFC 6152 §3), unless it is signed. Conversion is certain to break a
 * signature, whereas nearly every server takes 8-bit bytes even if it does not say so.
 */
export async function prepareForWire(content: Content, accepted: BodyType): Promise<Content> {
  const mustConvert =
    accepted === "7BIT" && content.eightBit && !(await headersOf(content)).some(isSignature);
  if (!mustConvert && (content.hasValidLines || (await hasOnlyValidLines(content.read())))) return content;

  const folded = withHeaders(content, (await headersOf(content)).map(foldHeader));
  if (!mustConvert && (await hasOnlyValidLines(bodyOf(content)))) return folded;

  const { planReencoding } = await import("./reencode.ts");
  const readReencoded = await planReencoding(folded, mustConvert ? "7BIT" : "8BITMIME");
  return measure(() => forceValidLines(coalesceChunks(readReencoded?.() ?? folded.read())));
}
