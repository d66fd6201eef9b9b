/** Says how each kind of keyed table file is parsed, on whichever thread. Nothing here throws. */

import type { Diagnostics } from "../config/diagnostics.ts";
import type { TableEntry } from "../config/model/config.ts";
import { parseTextTable } from "./postfix-syntax.ts";
import { parseAccessTable, parseAliases, parseMmdfTable, type TablePart } from "./syntax.ts";

export const KEYED_KINDS = ["mmdf", "aliases", "access", "text"] as const;
export type KeyedKind = (typeof KEYED_KINDS)[number];

export type ChunkParser = (text: string, diagnostics: Diagnostics, part: TablePart) => TableEntry[];

export interface TableFormat {
  /** A function cannot be sent to another thread, so that thread finds the format again by these two. */
  kind: KeyedKind;
  file: string;
  parse: ChunkParser;
  /** Whether a key that appears again gives a further entry, or is ignored with a warning. */
  duplicates: "kept" | "ignored";
}

export function tableFormatOf(kind: KeyedKind, file: string): TableFormat {
  if (kind === "access") {
    const parse: ChunkParser = (text, _diagnostics, part) => parseAccessTable(file, text, part);
    return { kind, file, parse, duplicates: "kept" };
  }
  const parseFile = { mmdf: parseMmdfTable, aliases: parseAliases, text: parseTextTable }[kind];
  const parse: ChunkParser = (text, diagnostics, part) => parseFile(file, text, diagnostics, part);
  return { kind, file, parse, duplicates: kind === "mmdf" ? "kept" : "ignored" };
}
