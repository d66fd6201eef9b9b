/** Collects the errors, warnings and notes about a configuration file or a table, each with its file and line. */

import { CommandError, Exit } from "../base/errors.ts";
import { oneLine } from "../base/text-format.ts";

export interface FileLocation {
  file: string;
  line?: number | undefined;
}

export interface Diagnostic extends FileLocation {
  /** An error stops the daemon from starting. A note is only shown by `check`. */
  severity: "error" | "warning" | "note";
  text: string;
}

/** The `file` of a setting when there is no configuration file. */
export const BUILT_IN_DEFAULTS = "(defaults)";

export const formatLocation = ({ file, line }: FileLocation): string =>
  line === undefined ? file : `${file}:${line}`;

export const formatDiagnostic = (diagnostic: Diagnostic): string =>
  oneLine(`${formatLocation(diagnostic)}: ${diagnostic.severity}: ${diagnostic.text}`);

/** Hides the database password, because an error may quote the line that holds the queue's URL. */
const redactPassword = (text: string): string =>
  text.replace(/(postgres(?:ql)?:\/\/[^:@]*:).*@/i, "$1[secret]@");

export class Diagnostics {
  readonly all: Diagnostic[] = [];

  get errors(): Diagnostic[] {
    return this.all.filter(({ severity }) => severity === "error");
  }

  error(location: FileLocation, text: string): void {
    this.all.push({ ...location, severity: "error", text: redactPassword(text) });
  }

  warning(location: FileLocation, text: string): void {
    this.all.push({ ...location, severity: "warning", text });
  }

  note(location: FileLocation, text: string): void {
    this.all.push({ ...location, severity: "note", text });
  }

  /** Combines all the errors into one, which makes a command exit with EX_CONFIG. */
  toCommandError(): CommandError {
    return new CommandError(Exit.config, this.errors.map(formatDiagnostic).join("\n"));
  }
}

export const compareByLocation = (a: Diagnostic, b: Diagnostic): number =>
  a.file.localeCompare(b.file) || (a.line ?? 0) - (b.line ?? 0);
