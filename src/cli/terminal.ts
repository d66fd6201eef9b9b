/**
 * Formats tables, paragraphs and colour for a terminal. Control characters are removed from all text, because
 * much of it comes from mail.
 */

import { sanitizeForTerminal, writeStdout } from "../base/os/stdout.ts";

const ANSI_CODES = { red: 31, green: 32, yellow: 33, bold: 1, dim: 2 };

export type Colour = keyof typeof ANSI_CODES;

interface StyledText {
  text: string;
  colour: Colour | undefined;
}

export type TableCell = string | number | StyledText;

export interface TableColumn {
  title: string;
  /** Numbers are aligned to the right. */
  isNumber?: boolean;
  /** What happens to the column if the terminal is too narrow. Columns without this are hidden last. */
  whenNarrow?: "truncate" | "hide" | undefined;
}

export const CLEAR_TO_END_OF_LINE = "\x1b[K";

const DEFAULT_TERMINAL_WIDTH = 80;
const MIN_COLUMN_WIDTH = 12;
const MIN_PARAGRAPH_WIDTH = 20;
const COLUMN_GAP = "  ";
const ELLIPSIS = "\u2026";

const ZERO_WIDTH_CHARACTERS = /[\p{M}\p{Cf}]/gu;
const DOUBLE_WIDTH_CHARACTERS =
  /[\p{sc=Han}\p{sc=Hangul}\p{sc=Hiragana}\p{sc=Katakana}\p{Emoji_Presentation}\u3000-\u303f\uff01-\uff60]/gu;

/** NO_COLOR is described at https://no-color.org. */
function isColourEnabled(): boolean {
  return process.stdout.isTTY && !process.env.NO_COLOR && process.env.TERM !== "dumb";
}

/** Sanitizes a line, and colours it if the output is a terminal. */
export function colourize(text: string, colour?: Colour): string {
  const safeText = sanitizeForTerminal(text);
  return colour && isColourEnabled() ? `\x1b[${ANSI_CODES[colour]}m${safeText}\x1b[0m` : safeText;
}

/** Returns Infinity for a pipe or a file, so that such output is never truncated or wrapped. */
export function terminalWidth(): number {
  if (!process.stdout.isTTY) return Infinity;
  return process.stdout.columns || DEFAULT_TERMINAL_WIDTH;
}

/** Counts the terminal cells that a text occupies, by replacing each character with one dash per cell. */
function displayWidth(text: string): number {
  return text.replace(ZERO_WIDTH_CHARACTERS, "").replace(DOUBLE_WIDTH_CHARACTERS, "--").replace(/./gsu, "-")
    .length;
}

export function truncateToWidth(text: string, width: number): string {
  if (displayWidth(text) <= width) return text;
  let prefix = "";
  let prefixWidth = 0;
  for (const char of text) {
    prefixWidth += displayWidth(char);
    if (prefixWidth >= width) break;
    prefix += char;
  }
  return prefix + ELLIPSIS;
}

/**
 * Returns column widths that fit the terminal. A hidden column has the width 0, and the first is never
 * hidden.
 */
function fitColumnWidths(columns: TableColumn[], contentWidths: number[]): number[] {
  const widths = [...contentWidths];

  function isTooWide(): boolean {
    const visibleWidths = widths.filter((width) => width > 0);
    const gaps = (visibleWidths.length - 1) * COLUMN_GAP.length;
    return visibleWidths.reduce((total, width) => total + width, gaps) > terminalWidth();
  }
  function truncateWidest(minWidth: number): void {
    while (isTooWide()) {
      const candidates = widths.map((width, index) =>
        columns[index]?.whenNarrow === "truncate" ? width : 0,
      );
      const widest = Math.max(...candidates);
      if (widest <= minWidth) return;
      widths[candidates.indexOf(widest)] = widest - 1;
    }
  }
  function hideFromRight(canHide: (column: TableColumn | undefined) => boolean): void {
    for (let index = columns.length - 1; index > 0 && isTooWide(); index--) {
      if (canHide(columns[index])) widths[index] = 0;
    }
  }

  truncateWidest(2 * MIN_COLUMN_WIDTH);
  hideFromRight((column) => column?.whenNarrow === "hide");
  truncateWidest(MIN_COLUMN_WIDTH);
  hideFromRight(() => true);
  return widths;
}

function sanitizeCell(cell: TableCell): StyledText {
  if (typeof cell === "object") return { text: sanitizeForTerminal(cell.text), colour: cell.colour };
  return { text: sanitizeForTerminal(String(cell)), colour: undefined };
}

function formatCell({ text, colour }: StyledText, width: number, isRightAligned = false): string {
  const truncated = truncateToWidth(text, width);
  const padding = " ".repeat(Math.max(width - displayWidth(truncated), 0));
  const coloured = colourize(truncated, colour);
  return isRightAligned ? padding + coloured : coloured + padding;
}

export function numberColumns(titles: string[], whenNarrow?: "hide"): TableColumn[] {
  return titles.map((title) => ({ title, isNumber: true, whenNarrow }));
}

/** Returns the heading and the rows as lines for printStyled. */
export function formatTable(columns: TableColumn[], rows: TableCell[][]): string[] {
  const heading = columns.map(({ title }): TableCell => ({ text: title, colour: "bold" }));
  const allRows = [heading, ...rows].map((row) => row.map(sanitizeCell));
  const contentWidths = columns.map((_, index) =>
    allRows.reduce((widest, row) => Math.max(widest, displayWidth(row[index]?.text ?? "")), 1),
  );
  const widths = fitColumnWidths(columns, contentWidths);
  return allRows.map((row) => {
    const visibleCells: string[] = [];
    for (const [index, cell] of row.entries()) {
      const width = widths[index] ?? 0;
      if (width > 0) visibleCells.push(formatCell(cell, width, columns[index]?.isNumber));
    }
    return visibleCells.join(COLUMN_GAP).trimEnd();
  });
}

/** Wraps a text at spaces to fit the terminal, and returns lines for printStyled. */
export function wrapParagraph(text: string, indent: string, colour?: Colour): string[] {
  const maxWidth = Math.max(terminalWidth() - indent.length, MIN_PARAGRAPH_WIDTH);
  const lines: string[] = [];
  let currentLine = "";
  for (const word of sanitizeForTerminal(text).split(" ")) {
    if (currentLine === "") {
      currentLine = word;
    } else if (displayWidth(`${currentLine} ${word}`) > maxWidth) {
      lines.push(currentLine);
      currentLine = word;
    } else {
      currentLine += ` ${word}`;
    }
  }
  lines.push(currentLine);
  return lines.map((line) => indent + colourize(line, colour));
}

/** Prints lines without sanitizing them, to keep their colours. They must come from the functions above. */
export function printStyled(lines: readonly string[]): Promise<void> {
  return writeStdout(lines.map((line) => `${line}\n`).join(""));
}

export function printWarning(text: string): void {
  process.stderr.write(`mmdf: ${sanitizeForTerminal(text)}\n`);
}
