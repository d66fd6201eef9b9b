/** Formats measurements as lines for the terminal, and as a Markdown table. */

import { formatCells, HEADINGS, type BenchResults } from "./measurement.ts";

const COLUMN_WIDTHS = [58, 11, 24, 7, 22, 11];

export const formatTerminalRow = (cells: string[]): string =>
  cells
    .map((cell, column) => cell.padEnd(COLUMN_WIDTHS[column] ?? 0))
    .join(" ")
    .trimEnd();

export const formatConditions = ({ machine, rounds, scale }: BenchResults): string =>
  `${machine}. Rounds: ${rounds}.${scale === 1 ? "" : ` Counts scaled by ${scale}, so the targets do not apply.`}`;

export function formatMarkdownTable(results: BenchResults): string {
  const row = (cells: string[]): string => `| ${cells.join(" | ")} |`;
  const rule = `|${"---|".repeat(HEADINGS.length)}`;
  return [
    row(HEADINGS),
    rule,
    ...results.figures.map(formatCells).map(row),
    "",
    formatConditions(results),
  ].join("\n");
}
