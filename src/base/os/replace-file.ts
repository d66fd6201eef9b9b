/**
 * Replaces a file atomically and durably. After a crash or a rejection, the file has either its old content or all
 * of its new content.
 */

import { rename, rm } from "node:fs/promises";
import { dirname } from "node:path";
import { type Chunks, createFile, syncDirectory } from "./durable.ts";

interface ReplaceOptions {
  mode?: number;
  /** This must be in the same directory. With the default, PATH.new, the caller must lock out other writers. */
  temporaryPath?: string;
  /** May change the new file's owner or mode before anyone can see it. */
  beforeRename?: (temporaryPath: string) => Promise<void>;
}

export async function replaceFile(
  path: string,
  content: string | Chunks,
  { mode, temporaryPath = `${path}.new`, beforeRename }: ReplaceOptions = {},
): Promise<void> {
  // A crash may have left the temporary file behind.
  await rm(temporaryPath, { force: true });
  await createFile(temporaryPath, typeof content === "string" ? [Buffer.from(content)] : content, mode);
  await beforeRename?.(temporaryPath);
  await rename(temporaryPath, path);
  await syncDirectory(dirname(path));
}
