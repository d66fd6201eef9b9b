/** Figures as lines for the terminal, and as a Markdown table. */

import { cellsOf, HEADINGS, type Results } from "./figure.ts";

const WIDTHS = [56, 11, 28, 7, 11];

export const plainRow = (cells: string[]): string =>
  cells
    .map((cell, column) => cell.padEnd(WIDTHS[column] ?? 0))
    .join(" ")
    .trimEnd();

export const conditionsOf = ({ machine, rounds, scale }: Results): string =>
  `${machine}. Rounds: ${rounds}.${scale === 1 ? "" : ` Counts scaled by ${scale}, so the targets do not apply.`}`;

export function markdownTable(results: Results): string {
  const row = (cells: string[]): string => `| ${cells.join(" | ")} |`;
  const rule = `|${"---|".repeat(HEADINGS.length)}`;
  return [row(HEADINGS), rule, ...results.figures.map(cellsOf).map(row), "", conditionsOf(results)].join(
    "\n",
  );
}
