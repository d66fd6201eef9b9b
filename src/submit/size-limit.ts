/** The limit on a message's size, enforced on the bytes that really arrive. */

import { MailError } from "../message/status.ts";
import type { Chunks } from "../system/durable.ts";

export function tooLarge(limit: number): MailError {
  return new MailError("5.3.4", `the message is larger than the limit of ${limit} bytes`);
}

export async function* withinSize(chunks: Chunks, limit: number): AsyncGenerator<Buffer> {
  let size = 0;
  for await (const chunk of chunks) {
    size += chunk.length;
    if (size > limit) throw tooLarge(limit);
    yield chunk;
  }
}
