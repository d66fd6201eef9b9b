/**
 * Puts saved results into docs/internals/speed.md and docs/internals/speed.svg. Throws, and changes nothing, if the
 * results have too few rounds or were not all measured under the same conditions.
 */

import { readFileSync, writeFileSync } from "node:fs";
import { renderChart } from "./chart.ts";
import type { BenchResults } from "./measurement.ts";
import { formatConditions, formatMarkdownTable } from "./tables.ts";

const PAGE = "docs/internals/speed.md";
const CHART = "docs/internals/speed.svg";
const BEGIN_MARKER = "<!-- figures -->";
const END_MARKER = "<!-- end of figures -->";
const MIN_PUBLISHED_ROUNDS = 3;

function readResults(file: string): BenchResults {
  const results = JSON.parse(readFileSync(file, "utf8")) as BenchResults;
  if (!Array.isArray(results.figures) || !results.figures.every(({ rounds }) => Array.isArray(rounds))) {
    throw new Error(`${file} was not written by this version's --json`);
  }
  if (results.rounds < MIN_PUBLISHED_ROUNDS) {
    throw new Error(
      `${file} was measured with --rounds ${results.rounds}, but a range needs ${MIN_PUBLISHED_ROUNDS} or more`,
    );
  }
  return results;
}

/** Gives the figures in the order of `parts`. If several files have the same part, the last one's is taken. */
export function mergeResultFiles(
  [firstFile, ...otherFiles]: [string, ...string[]],
  parts: string[],
): BenchResults {
  const first = readResults(firstFile);
  const runs = [first];
  for (const file of otherFiles) {
    const results = readResults(file);
    if (formatConditions(results) !== formatConditions(first)) {
      throw new Error(
        `${file} has "${formatConditions(results)}", but ${firstFile} has "${formatConditions(first)}"`,
      );
    }
    runs.push(results);
  }
  const figures = parts.flatMap((name) => {
    const ofEachRun = runs.map((run) => run.figures.filter(({ part }) => part === name));
    return ofEachRun.findLast((found) => found.length > 0) ?? [];
  });
  return { ...first, figures };
}

export function publishResults(results: BenchResults): void {
  const page = readFileSync(PAGE, "utf8");
  const begin = page.indexOf(BEGIN_MARKER);
  const end = page.indexOf(END_MARKER);
  if (begin < 0 || end < begin) throw new Error(`${PAGE} needs the lines ${BEGIN_MARKER} and ${END_MARKER}`);
  const image = "![mmdf's speed as a multiple of Postfix's](speed.svg)";
  writeFileSync(CHART, renderChart(results.figures));
  writeFileSync(
    PAGE,
    [page.slice(0, begin) + BEGIN_MARKER, image, formatMarkdownTable(results), page.slice(end)].join("\n\n"),
  );
}
