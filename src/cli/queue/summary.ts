/** `mmdf queue summary` counts the queued recipients by group and by age, like Postfix's qshape. */

import { formatShortDuration, formatShortSize } from "../../base/text-format.ts";
import type { QueueSummary } from "../../admin/summary.ts";
import type { GROUPINGS } from "../../queue/views.ts";
import { collectAdminResponses } from "../../admin/admin-request.ts";
import { printJson } from "../../base/os/stdout.ts";
import {
  type TableCell,
  type TableColumn,
  wrapParagraph,
  printStyled,
  formatTable,
  numberColumns,
} from "../terminal.ts";
import { type QueueFilterFlags, selectorFromFlags } from "./filters.ts";

export interface SummaryFlags extends QueueFilterFlags {
  by: (typeof GROUPINGS)[number];
  limit: number;
  json?: true;
}

/** The label of the group whose key is empty. */
const EMPTY_KEY_LABELS: Record<SummaryFlags["by"], string> = {
  channel: "(no route)",
  destination: "(none)",
  reason: "(not tried yet)",
  sender: "<>",
  subject: "(no subject)",
  login: "(no login)",
  apiKey: "(no API key)",
  user: "(no local user)",
  client: "(no client)",
};

function formatAgeTitle(minutes: number): string {
  return minutes < 100 ? `${minutes}m` : `${Math.round(minutes / 60)}h`;
}

function histogramCells(histogram: number[]): TableCell[] {
  return histogram.map((count) => (count === 0 ? { text: ".", colour: "dim" } : count));
}

function formatSummary(summary: QueueSummary, by: SummaryFlags["by"]): string[] {
  const { groups, omitted, recipients, ages, ageLimits } = summary;
  const labelOf = (key: string): string => key || EMPTY_KEY_LABELS[by];
  // A reason is too long for a row of the table, so the row has a number that refers to a footnote.
  const usesFootnotes = by === "reason";
  const columns: TableColumn[] = [
    { title: by.toUpperCase(), whenNarrow: "truncate" },
    ...numberColumns(["RCPTS", ...ageLimits.map(formatAgeTitle), "more"]),
    ...numberColumns(["MSGS", "SIZE", "OLDEST"], "hide"),
  ];
  const rows = groups.map((group, index): TableCell[] => [
    usesFootnotes ? `(${index + 1})` : labelOf(group.key),
    group.recipients,
    ...histogramCells(group.ages),
    group.messages,
    formatShortSize(group.bytes),
    formatShortDuration(Date.now() - Date.parse(group.oldest)),
  ]);
  rows.push([{ text: "total", colour: "bold" }, recipients, ...histogramCells(ages)]);

  const lines = formatTable(columns, rows);
  if (omitted > 0) lines.push(`and ${omitted} more; --limit shows them`);
  if (usesFootnotes) {
    for (const [index, { key, hint }] of groups.entries()) {
      lines.push("", ...wrapParagraph(`(${index + 1}) ${labelOf(key)}`, ""));
      if (hint !== undefined) lines.push(...wrapParagraph(`Hint: ${hint}`, "    ", "bold"));
    }
  }
  return lines;
}

export async function printSummary(configFile: string | undefined, flags: SummaryFlags): Promise<void> {
  const { by, limit, json } = flags;
  const selector = selectorFromFlags(flags) ?? {};
  for (const summary of await collectAdminResponses(configFile, {
    op: "summary",
    selector,
    by,
    count: limit,
  })) {
    if (json) await printJson(summary);
    else await printStyled(summary.recipients === 0 ? ["No mail is waiting."] : formatSummary(summary, by));
  }
}
