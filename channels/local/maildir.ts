/** Maildir delivery: the message is written and synced in tmp/, and appears in new/ whole. */

import { randomUUID } from "node:crypto";
import { existsSync } from "node:fs";
import { rename, rm } from "node:fs/promises";
import { hostname } from "node:os";
import { join } from "node:path";
import { type Chunks, createFile, makeDirectory, syncDirectory } from "../../src/system/durable.ts";
import { coalesced } from "../../src/message/lines.ts";

const HOST = hostname().replaceAll("/", "\\057").replaceAll(":", "\\072");

let deliveries = 0;

/** Sorts in order of arrival. */
function uniqueName(): string {
  const now = Date.now();
  const micro = String((now % 1000) * 1000 + (deliveries++ % 1000)).padStart(6, "0");
  return `${Math.floor(now / 1000)}.M${micro}P${process.pid}R${randomUUID().slice(0, 8)}.${HOST}`;
}

/** Returns the message's path. */
export async function deliverToMaildir(maildir: string, entry: Chunks, mode: number): Promise<string> {
  for (const part of ["cur", "new", "tmp"]) {
    if (!existsSync(join(maildir, part))) await makeDirectory(join(maildir, part));
  }
  const name = uniqueName();
  const [draft, final] = [join(maildir, "tmp", name), join(maildir, "new", name)];
  await createFile(draft, coalesced(entry), mode);
  try {
    await rename(draft, final);
  } catch (error) {
    await rm(draft, { force: true });
    throw error;
  }
  await syncDirectory(join(maildir, "new"));
  return final;
}
