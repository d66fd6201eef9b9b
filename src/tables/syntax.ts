/**
 * Parses the three kinds of table file: MMDF tables, /etc/aliases and access tables.
 * A bad line is skipped, and nothing throws.
 */

import { skipQuotedOrComment } from "../mail/address/tokens.ts";
import { normalizeAccessKey } from "../config/model/access.ts";
import type { Diagnostics } from "../config/diagnostics.ts";
import type { TableEntry } from "../config/model/config.ts";

/** Matches a line that ends in an odd number of backslashes. */
const CONTINUED_LINE = /(?<!\\)(\\\\)*\\$/;
/** Captures the key, which ends at the first unescaped colon or blank, and the value. */
const MMDF_ENTRY = /^((?:[^\\: \t]+|\\.?)*)[: \t]?(.*)$/s;
/** Captures a quoted name or an unquoted one, and the value. */
const ALIAS_ENTRY = /^(?:"((?:[^"\\]|\\.)+)"|([^\s:"]+))\s*:\s*(.*)$/s;
/** Captures the key and the value of a text that is one line such as `name: word`, with nothing to unquote or warn of. */
const PLAIN_ENTRY = /^([\w.+-]+):[ \t]*([\w.+@-]+)\n?$/;
/** Matches an indented line that looks like a new alias, and not like a group. */
const INDENTED_ALIAS = /^\s+[\w.+-]+:[^;]*$/;
/** Matches a word that looks like an email address, an IP address or a domain. */
const LIKELY_ACCESS_KEY = /[@:]|\w\.\w/;

/** Where a text stands in its file, so that a large table can be parsed one part at a time. */
export interface TablePart {
  firstLine: number;
  /** Finds a key, in lower case, in the parts before this one. */
  findEarlier(this: void, key: string): TableEntry | undefined;
}

export const WHOLE_TABLE: TablePart = { firstLine: 1, findEarlier: () => undefined };

const removeBackslashes = (text: string): string => text.replace(/\\(.?)/gs, "$1");

/** A lookup parses a single entry, which is usually so plain that the general parsers' work can be skipped. */
function parsePlainEntry(file: string, text: string, line: number): TableEntry | undefined {
  const match = PLAIN_ENTRY.exec(text);
  return match ? { key: match[1] ?? "", value: match[2] ?? "", place: { file, line } } : undefined;
}

/** An entry is `key value` or `key:value`. A backslash makes the next character literal, even a newline. */
export function parseMmdfTable(
  file: string,
  text: string,
  diagnostics?: Diagnostics,
  { firstLine } = WHOLE_TABLE,
): TableEntry[] {
  const plain = parsePlainEntry(file, text, firstLine);
  if (plain) return [plain];
  const entries: TableEntry[] = [];
  const lines = text.split("\n");
  for (let index = 0; index < lines.length; index++) {
    const place = { file, line: index + firstLine };
    let entry = lines[index] ?? "";
    if (/^[#;]/.test(entry)) continue;
    while (CONTINUED_LINE.test(lines[index] ?? "")) {
      index++;
      entry += `\n${lines[index] ?? ""}`;
    }
    const [, key = "", rawValue = ""] = MMDF_ENTRY.exec(entry) ?? [];
    if (key !== "") {
      const value = removeBackslashes(rawValue).trim().replace(/\s+/g, " ");
      entries.push({ key: removeBackslashes(key), value, place });
    } else if (/^\s*[^\s#;]/.test(entry)) {
      diagnostics?.warning(place, "ignoring this line: a key must begin in the first column");
    }
  }
  return entries;
}

/** Removes a trailing ` # comment`, which sendmail would read as more recipients. */
export function stripTrailingComment(line: string): string {
  if (!line.includes("#")) return line;
  for (let index = 0; index < line.length; index++) {
    if (line[index] === '"') {
      index = (skipQuotedOrComment(line, index) ?? line.length) - 1;
    } else if (line[index] === "#" && (index === 0 || /\s/.test(line.charAt(index - 1)))) {
      return line.slice(0, index);
    }
  }
  return line;
}

/** An alias with its continuation lines, and the number of its first line. */
interface LogicalLine {
  text: string;
  line: number;
}

function joinContinuationLines(
  file: string,
  text: string,
  diagnostics: Diagnostics,
  firstLine: number,
): LogicalLine[] {
  const logicalLines: LogicalLine[] = [];
  for (const [index, rawLine] of text.split("\n").entries()) {
    const line = stripTrailingComment(rawLine).trimEnd();
    const previous = logicalLines.at(-1);
    if (previous && /^\s/.test(line)) {
      if (INDENTED_ALIAS.test(line)) {
        diagnostics.warning(
          { file, line: index + firstLine },
          `this line is indented, so it continues the alias on line ${previous.line}`,
        );
      }
      previous.text += ` ${line.trim()}`;
    } else if (line !== "") {
      logicalLines.push({ text: line.trim(), line: index + firstLine });
    }
  }
  return logicalLines;
}

/** An entry is `name: value, value`, and indented lines continue it. If a name is defined twice, the first wins. */
export function parseAliases(
  file: string,
  text: string,
  diagnostics: Diagnostics,
  { firstLine, findEarlier } = WHOLE_TABLE,
): TableEntry[] {
  const plain = parsePlainEntry(file, text, firstLine);
  if (plain && !findEarlier(plain.key.toLowerCase())) return [plain];
  const entries = new Map<string, TableEntry>();
  for (const { text: entry, line } of joinContinuationLines(file, text, diagnostics, firstLine)) {
    const place = { file, line };
    const [, quotedName, unquotedName, value = ""] = ALIAS_ENTRY.exec(entry) ?? [];
    const key = quotedName?.replace(/\\(.)/g, "$1") ?? unquotedName;
    if (key === undefined) {
      diagnostics.warning(place, 'ignoring this line: expected "name: address, address"');
      continue;
    }
    const earlier = findEarlier(key.toLowerCase()) ?? entries.get(key.toLowerCase());
    if (!/[^\s,]/.test(value)) {
      diagnostics.warning(place, `ignoring "${key}": the alias has no members`);
    } else if (earlier) {
      diagnostics.warning(place, `ignoring "${key}": duplicate of the alias on line ${earlier.place.line}`);
    } else {
      entries.set(key.toLowerCase(), { key, value, place });
    }
    if (key.includes("@")) diagnostics.warning(place, `"${key}" never matches: an alias has no domain`);
  }
  return [...entries.values()];
}

/**
 * An entry is a key, white space and a value, as in Postfix's tables. An indented line continues the value,
 * unless it begins with what looks like a key, in which case it was surely indented by mistake.
 */
export function parseAccessTable(file: string, text: string, { firstLine } = WHOLE_TABLE): TableEntry[] {
  const entries: TableEntry[] = [];
  for (const [index, line] of text.split("\n").entries()) {
    const [, indent, firstWord, value = ""] = /^(\s*)([^\s#]\S*)\s*(.*)$/.exec(line.trimEnd()) ?? [];
    if (firstWord === undefined) continue;
    const previous = entries.at(-1);
    if (indent && previous && !LIKELY_ACCESS_KEY.test(firstWord)) {
      if (previous.value !== "") previous.value += " ";
      previous.value += line.trim();
    } else {
      entries.push({ key: normalizeAccessKey(firstWord), value, place: { file, line: index + firstLine } });
    }
  }
  return entries;
}
