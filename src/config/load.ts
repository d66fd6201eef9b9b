/** Loads a Config from mmdf.yaml, from a tailor file, or from both. */

import { statSync } from "node:fs";
import { basename, dirname, resolve } from "node:path";
import { errorCause } from "../base/errors.ts";
import { currentLogin, currentUid } from "../base/os/current-user.ts";
import { fileStamp, readTextFile } from "../base/os/text-file.ts";
import { assembleConfig } from "./compile/assemble.ts";
import { checkSystemModeVariables, decidesState } from "./compile/environment.ts";
import { BUILT_IN_DEFAULTS, type Diagnostics, type FileLocation } from "./diagnostics.ts";
import type { Config } from "./model/config.ts";
import { isServedByRoot } from "./summary.ts";
import { parseTailor, type TailorConfig } from "./tailor/tailor-config.ts";
import { parseYaml } from "./yaml/document.ts";
import type { DriverDeclarations } from "./yaml/schema.ts";
import { validateSettings } from "./yaml/validate.ts";

/** Guesses the syntax from the file's name, or else from its first entry, which in YAML would have a colon. */
export function isTailorFile(file: string, text: string): boolean {
  if (/\.(ya?ml|json)$/i.test(file)) return false;
  const firstEntry = text.split("\n").find((line) => /^\s*[^\s#;]/.test(line)) ?? "";
  return /tailor/i.test(basename(file)) || /^[a-z_]\w*[ \t,]+[^\s:]/i.test(firstEntry);
}

/**
 * Whether a tailor file with no mmdf.yaml describes a system-wide installation. Ordinary users must load it as root
 * does, or their sendmail would queue mail where no daemon looks. MLOGIN's cron job must too, or it would run as a
 * personal instance and deliver its users' mail into the state directory.
 */
function isSystemTailorFile(file: string, tailor: TailorConfig): boolean {
  if (currentUid() === 0 || isServedByRoot(file)) return true;
  return currentLogin() === tailor.login && statSync(file).uid === 0;
}

/**
 * Loads `file`, or the built-in defaults if it is undefined. `unsavedYaml` is used in place of the file's content.
 * Errors, warnings and notes are added to `diagnostics`, and the result is undefined if there is an error.
 * Tables are not opened here.
 */
export function loadConfig(
  file: string | undefined,
  drivers: DriverDeclarations,
  diagnostics: Diagnostics,
  unsavedYaml?: string,
): Config | undefined {
  const sources: Config["sources"] = {};
  function readSource(path: string, referencedAt: FileLocation): string | undefined {
    try {
      sources[path] = fileStamp(path);
      return readTextFile(path);
    } catch (error) {
      diagnostics.error(
        referencedAt,
        `cannot read ${referencedAt.file === path ? "the configuration file" : path}: ${errorCause(error)}`,
      );
      return undefined;
    }
  }

  const name = file ?? BUILT_IN_DEFAULTS;
  const directory = file === undefined ? process.cwd() : dirname(file);
  const text = file === undefined ? "" : (unsavedYaml ?? readSource(file, { file }));
  if (text === undefined) return undefined;

  const isTailorOnly = unsavedYaml === undefined && isTailorFile(name, text);
  // Postfix's parameters would pass as the unknown keywords of a tailor file, which are only warnings.
  if (isTailorOnly && basename(name) === "main.cf") {
    diagnostics.error(
      { file: name },
      `this is Postfix's configuration; convert it with "mmdf config import postfix ${directory}"`,
    );
    return undefined;
  }
  const document = parseYaml(name, isTailorOnly ? "" : text, drivers, diagnostics);
  if (!document) return undefined;
  Object.assign(sources, document.fileStamps);
  const settings = validateSettings(document, drivers, diagnostics);
  if (!settings) return undefined;

  let tailor: TailorConfig | undefined;
  if (isTailorOnly) {
    tailor = parseTailor(name, text, diagnostics);
    if (isSystemTailorFile(name, tailor)) settings.user = tailor.login;
  } else if (settings.tailor) {
    const tailorFile = resolve(directory, settings.tailor);
    const tailorText = readSource(tailorFile, document.locationOf(["tailor"]));
    if (tailorText !== undefined) tailor = parseTailor(tailorFile, tailorText, diagnostics);
  }

  if (settings.user !== undefined) checkSystemModeVariables(document, diagnostics);
  const isStateFromEnvironment = document.variables.some(decidesState);

  const layers = { drivers, settings, document, directory, tailor };
  const config = { file, sources, isStateFromEnvironment, ...assembleConfig(layers, diagnostics) };
  return diagnostics.errors.length === 0 ? config : undefined;
}
