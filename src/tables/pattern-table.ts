/** The backend of cidr, regexp and pcre tables. A file is compiled again whenever it has changed. */

import { statSync } from "node:fs";
import { errorCause } from "../base/errors.ts";
import { EditedFile } from "../base/os/edited-file.ts";
import { Diagnostics } from "../config/diagnostics.ts";
import type { TableSpec } from "../config/model/config.ts";
import type { BackendContext, TableBackend } from "./backend.ts";
import { cidrSyntax } from "./patterns/cidr-syntax.ts";
import { compileRules, type RuleFinder } from "./patterns/rules.ts";
import { readPostfixLines } from "./postfix-syntax.ts";
import { readTableFile } from "./static-table.ts";
import { readEditedFile } from "./read-errors.ts";

type PatternTable = Extract<TableSpec, { kind: "patterns" | "inline-patterns" }>;

function wasChangedSince(file: string, time: number | undefined): boolean {
  if (time === undefined) return false;
  const status = statSync(file, { throwIfNoEntry: false });
  return status !== undefined && status.ctimeMs > time;
}

export async function openPatternTable(table: PatternTable, context: BackendContext): Promise<TableBackend> {
  const syntax =
    table.syntax === "cidr"
      ? cidrSyntax
      : (await import("./patterns/regex-syntax.ts")).createRegexSyntax(table.syntax);

  if (table.kind === "inline-patterns") {
    const lines = table.lines
      .map((text) => ({ text, place: table.place }))
      .filter(({ text }) => /^[^#]/.test(text));
    const find = compileRules(syntax, lines, new Diagnostics());
    return {
      lookup: async (key) => find(key),
      check: (diagnostics) => void compileRules(syntax, lines, diagnostics),
    };
  }

  const compile = (diagnostics: Diagnostics): RuleFinder =>
    compileRules(
      syntax,
      readPostfixLines(table.file, readTableFile(table.file, diagnostics), diagnostics),
      diagnostics,
    );
  // If the file is empty now, it may have had rules when the configuration was loaded, and be in mid-rewrite.
  const isNeverMeantEmpty = wasChangedSince(table.file, context.configuredAt);
  const file = new EditedFile(table.file, { load: () => compile(new Diagnostics()), isNeverMeantEmpty });
  return {
    lookup: async (key) => (await readEditedFile(table.file, file))(key),
    check(diagnostics) {
      try {
        compile(diagnostics);
      } catch (error) {
        diagnostics.error(table.place, `cannot read ${table.file}: ${errorCause(error)}`);
      }
    },
  };
}
