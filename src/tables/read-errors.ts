/** Turns the failure to read a table, a list or a password file into a LookupError that names the file. */

import { existsSync } from "node:fs";
import { LookupError } from "../base/net/dns.ts";
import { errorCause, errorCode, errorText } from "../base/errors.ts";
import { clearProblem, type ProblemName, reportProblem } from "../base/health.ts";
import { EditedFile } from "../base/os/edited-file.ts";

/** The endings of the files that postmap makes. */
const INDEX_SUFFIXES = [".db", ".lmdb", ".cdb", ".pag"];

export function toLookupError(file: string, error: unknown): LookupError {
  if (error instanceof LookupError) return error;
  const indexed =
    errorCode(error) === "ENOENT"
      ? INDEX_SUFFIXES.map((suffix) => file + suffix).find(existsSync)
      : undefined;
  const hint = indexed
    ? `; only ${indexed} exists, and mmdf reads the text that it was made from, which postmap -s or postalias -s can print`
    : "";
  return new LookupError(`cannot read ${file}: ${errorCause(error)}${hint}`, "unreadable-file");
}

type Readable<Content> = Pick<EditedFile<Content>, "read">;

/** Gives a file's current content. Rejects with a LookupError that names the file. */
export async function readEditedFile<Content>(path: string, file: Readable<Content>): Promise<Content> {
  try {
    return await file.read();
  } catch (error) {
    throw toLookupError(path, error);
  }
}

/** Like `readEditedFile`, for a file that the configuration names. A failure is also a health problem. */
export async function readConfiguredFile<Content>(path: string, file: Readable<Content>): Promise<Content> {
  const problem: ProblemName = { kind: "table", subject: path };
  try {
    const content = await readEditedFile(path, file);
    clearProblem(problem);
    return content;
  } catch (error) {
    reportProblem(problem, errorText(error), () => file.read());
    throw error;
  }
}

/** Runs `read`, and turns any error into a LookupError that names the file. */
export function withReadErrors<T>(file: string, read: () => T): T {
  try {
    return read();
  } catch (error) {
    throw toLookupError(file, error);
  }
}
