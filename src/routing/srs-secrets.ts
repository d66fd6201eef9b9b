/** Loads the SRS secrets, from the file that the configuration names or else from one that the daemon generates. */

import { randomBytes } from "node:crypto";
import { existsSync } from "node:fs";
import { join } from "node:path";
import type { Config } from "../config/model/config.ts";
import { LookupError } from "../base/net/dns.ts";
import { errorText } from "../base/errors.ts";
import { readRegularFile } from "../base/os/text-file.ts";
import { Srs } from "../mail/auth/srs.ts";
import { replaceFile } from "../base/os/replace-file.ts";

const MIN_SECRET_LENGTH = 16;
const GENERATED_SECRET_BYTES = 32;

const generatedSecretFile = (state: string): string => join(state, "srs-secret");

/** Reads one secret from each line that is not a comment. An error names `file`, but never quotes a secret. */
export function parseSrsSecrets(text: string, file: string): [string, ...string[]] {
  const lines = text.split("\n").map((line) => line.trim());
  const isSecret = (line: string): boolean => line !== "" && !line.startsWith("#");
  const shortIndex = lines.findIndex((line) => isSecret(line) && line.length < MIN_SECRET_LENGTH);
  if (shortIndex >= 0) {
    throw new Error(`${file}:${shortIndex + 1}: a secret needs ${MIN_SECRET_LENGTH} characters or more`);
  }
  const [first, ...others] = lines.filter(isSecret);
  if (first === undefined) throw new Error(`${file} contains no SRS secret`);
  return [first, ...others];
}

/**
 * Generates a secret if there is none.
 * The caller must hold the instance lock. A crash leaves a whole secret or none.
 */
export async function ensureSrsSecret({ srs, state }: Config): Promise<void> {
  const file = generatedSecretFile(state);
  if (!srs || srs.secretFile !== undefined || existsSync(file)) return;
  await replaceFile(file, `${randomBytes(GENERATED_SECRET_BYTES).toString("base64")}\n`);
}

/**
 * Gives undefined if SRS is off. The secret file is read when first needed, unless `preloadedFiles` has it.
 * A process that has no permission to read it gets a LookupError, and the mail waits for the daemon.
 */
export function openSrs(
  { srs, state }: Config,
  preloadedFiles: Readonly<Record<string, string>>,
): Srs | undefined {
  if (!srs) return undefined;
  const file = srs.secretFile ?? generatedSecretFile(state);
  let secrets: [string, ...string[]] | undefined;
  return new Srs(srs.domain, () => {
    try {
      secrets ??= parseSrsSecrets(preloadedFiles[file] ?? readRegularFile(file), file);
      return secrets;
    } catch (error) {
      throw new LookupError(`cannot read the SRS secret: ${errorText(error)}`, "unreadable-file");
    }
  });
}
