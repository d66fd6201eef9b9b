/**
 * Reads and atomically replaces private files in a state directory. After a crash, a file has either its old
 * content or all of its new content.
 */

import { randomUUID } from "node:crypto";
import { readFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { type Chunks, makeDirectory } from "./durable.ts";
import { ignoreErrorCodes } from "../errors.ts";
import { replaceFile } from "./replace-file.ts";

export const readStateFile = (path: string): Promise<string | undefined> =>
  readFile(path, "utf8").catch(ignoreErrorCodes("ENOENT", "ENAMETOOLONG"));

export async function writeStateFile(path: string, content: string | Chunks): Promise<void> {
  const directory = dirname(path);
  await makeDirectory(directory);
  await replaceFile(path, content, { temporaryPath: join(directory, `.draft-${randomUUID()}`) });
}
