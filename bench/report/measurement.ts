/** One measured result, its range over the rounds, and whether it meets its target. */

import type { Series } from "../rig/rounds.ts";

export interface Measurement extends Series {
  label: string;
  /** Higher is better for "/s", and lower is better for the other units. */
  unit: "/s" | "ms" | "µs" | "MB" | "% CPU";
  /** The figure to compare with, in the same unit and from the same rounds. */
  beside?: Series & { name: string };
  /** A bound on the value, or on its ratio to `beside`. */
  target?: { value: number } | { ratio: number };
}

export interface BenchResults {
  /** The hardware and the versions. */
  machine: string;
  rounds: number;
  scale: number;
  figures: (Measurement & { part: string })[];
}

export const POSTFIX = "Postfix";

export const HEADINGS = ["Measurement", "mmdf", "Beside", "Ratio", "Range", "Target", "Met"];

export const isRate = ({ unit }: Measurement): boolean => unit === "/s";

export const ratioOf = ({ value, beside }: Measurement): number => value / (beside?.value ?? NaN);

/** Gives the ratio within each round. Gives none if one of them is undefined, as when Postfix's figure is 0. */
export function roundRatiosOf({ rounds, beside }: Measurement): number[] {
  const ratios = rounds.map((value, round) => value / (beside?.rounds[round] ?? NaN));
  return ratios.every(Number.isFinite) ? ratios : [];
}

export const formatRatio = (ratio: number): string => `${ratio.toFixed(2)}×`;

/** Gives the lowest and the highest value, or nothing if there are fewer than two. */
export const formatRange = (values: number[], format: (value: number) => string): string =>
  values.length < 2 ? "" : `${format(Math.min(...values))} to ${format(Math.max(...values))}`;

function isMet(figure: Measurement, target: NonNullable<Measurement["target"]>): boolean {
  const found = "ratio" in target ? ratioOf(figure) : figure.value;
  const bound = "ratio" in target ? target.ratio : target.value;
  return isRate(figure) ? found >= bound : found <= bound;
}

function formatAmount(value: number, unit: Measurement["unit"]): string {
  let digits = 2;
  if (value >= 100) digits = 0;
  else if (value >= 1) digits = 1;
  const space = /^[\wµ]/.test(unit) ? " " : "";
  return `${value.toLocaleString("en", { maximumFractionDigits: digits })}${space}${unit}`;
}

/** Returns the cells of one table row, in the order of HEADINGS. */
export function formatCells(figure: Measurement): string[] {
  const { label, unit, value, rounds, beside, target } = figure;
  const ratio = ratioOf(figure);
  const range =
    formatRange(roundRatiosOf(figure), formatRatio) ||
    formatRange(rounds, (amount) => formatAmount(amount, unit));
  const bound = target && ("ratio" in target ? `${target.ratio}×` : formatAmount(target.value, unit));
  let verdict = "";
  if (target) verdict = isMet(figure, target) ? "yes" : "NO";
  return [
    label,
    formatAmount(value, unit),
    beside ? `${beside.name}: ${formatAmount(beside.value, unit)}` : "",
    Number.isFinite(ratio) ? formatRatio(ratio) : "",
    range,
    bound ? `${isRate(figure) ? "≥" : "≤"} ${bound}` : "",
    verdict,
  ];
}
