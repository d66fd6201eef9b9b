/** `mmdf why` prints the state of each recipient of a message, its routing and its history. */

import type { Command } from "commander";
import type { MessageHistory } from "../admin/history.ts";
import type { TimelineEvent } from "../admin/timeline.ts";
import { collectAdminResponses, sendAdminRequest } from "../admin/admin-request.ts";
import { plural } from "../base/text-format.ts";
import * as is from "../config/yaml/values.ts";
import {
  eventColour,
  formatEnvelopeLines,
  formatHistoryEvent,
  formatIsoTime,
  formatNodeSuffix,
} from "./history-format.ts";
import { printHistoryJson, printWholeEnvelope } from "./history-output.ts";
import { flagParser } from "./queue/filters.ts";
import { formatRoutingStep } from "./route.ts";
import { addSubcommand, type CliContext, JSON_LINES_HELP } from "./subcommand.ts";
import { colourize, wrapParagraph, printStyled } from "./terminal.ts";

interface WhyFlags {
  json?: true;
  all?: true;
  limit: number;
}

const DEFAULT_MESSAGE_LIMIT = 5;
const MIN_DEFERRALS_TO_OMIT = 2;
const MIN_RECIPIENTS_TO_OMIT = 20;

/**
 * Finds the deferrals that can be left out: of those with the same recipient and reason, all but the first
 * and the last. Each is mapped to its group of omitted events.
 */
function findRepeatedDeferrals(timeline: TimelineEvent[]): Map<TimelineEvent, TimelineEvent[]> {
  const deferralsByReason = new Map<string, TimelineEvent[]>();
  for (const event of timeline) {
    if (event.kind !== "deferred") continue;
    const key = `${event.address} ${event.text}`;
    const deferrals = deferralsByReason.get(key) ?? [];
    deferrals.push(event);
    deferralsByReason.set(key, deferrals);
  }
  const groupByEvent = new Map<TimelineEvent, TimelineEvent[]>();
  for (const deferrals of deferralsByReason.values()) {
    const group = deferrals.slice(1, -1);
    if (group.length < MIN_DEFERRALS_TO_OMIT) continue;
    for (const event of group) groupByEvent.set(event, group);
  }
  return groupByEvent;
}

function formatTimeline(
  timeline: TimelineEvent[],
  omittedGroups?: Map<TimelineEvent, TimelineEvent[]>,
): string[] {
  return timeline.flatMap((event) => {
    const time = `  ${formatIsoTime(event.at)}  `;
    const omitted = omittedGroups?.get(event);
    if (omitted) {
      if (event !== omitted[0]) return [];
      return [
        colourize(
          `${time}${event.address} deferred ${omitted.length} more times for the same reason; --all shows each`,
          "dim",
        ),
      ];
    }
    // The sender and the origin of an accepted message are already shown with the envelope.
    const text =
      event.kind === "accepted" ? `accepted${formatNodeSuffix(event.node)}` : formatHistoryEvent(event);
    // The time replaces the indentation of the first line.
    const [firstLine = "", ...otherLines] = wrapParagraph(text, " ".repeat(time.length), eventColour(event));
    return [time + firstLine.slice(time.length), ...otherLines];
  });
}

function formatRouting({ steps }: MessageHistory): string[] {
  return steps.length > 0 ? ["", "Routing", ...steps.map((step) => colourize(formatRoutingStep(step)))] : [];
}

function formatHistory(history: MessageHistory): string[] {
  const { omittedRecipients, isTimelineTruncated, timeline } = history;
  const omitted = `  and ${plural(omittedRecipients ?? 0, "more recipient")}; --all shows each`;
  return [
    ...formatEnvelopeLines(history),
    ...(omittedRecipients ? [colourize(omitted, "dim")] : []),
    ...formatRouting(history),
    "",
    "History",
    ...(isTimelineTruncated ? [colourize("  Earlier events are left out; --all shows each.", "dim")] : []),
    ...formatTimeline(timeline, findRepeatedDeferrals(timeline)),
  ];
}

async function printWholeHistory(configFile: string | undefined, history: MessageHistory): Promise<void> {
  const { id, omittedRecipients, isTimelineTruncated, timeline } = history;
  await printWholeEnvelope(configFile, history);
  await printStyled([...formatRouting(history), "", "History"]);
  const isTruncated = omittedRecipients !== undefined || isTimelineTruncated;
  for await (const events of isTruncated
    ? sendAdminRequest(configFile, { op: "timeline", id })
    : [timeline]) {
    await printStyled(formatTimeline(events));
  }
}

/** If the query is one recipient of a large message, such as a list posting, the others are left out. */
function formatRelevantHistory(history: MessageHistory, query: string): string[] {
  // The query may have been pasted from a header, as "Name <address>".
  const queriedAddress = query.replace(/^[^<]*<(.*)>$/, "$1").toLowerCase();
  const recipients = history.recipients.filter(({ address }) => address.toLowerCase() === queriedAddress);
  const otherCount = history.recipients.length - recipients.length + (history.omittedRecipients ?? 0);
  if (recipients.length === 0 || otherCount < MIN_RECIPIENTS_TO_OMIT) return formatHistory(history);

  const timeline = history.timeline.filter(
    ({ address }) => address === undefined || address.toLowerCase() === queriedAddress,
  );
  return [
    ...formatHistory({ ...history, recipients, steps: [], timeline, omittedRecipients: undefined }),
    "",
    colourize(`--all adds the routing and ${otherCount} other recipients.`, "dim"),
  ];
}

async function runWhy(
  configFile: string | undefined,
  query: string,
  { json, all, limit }: WhyFlags,
): Promise<void> {
  // One more than the limit is requested, to learn whether any are left out.
  const newestFirst = await collectAdminResponses(configFile, { op: "why", query, count: limit + 1 });
  if (newestFirst.length > limit) {
    process.stderr.write(`mmdf: showing only the latest ${limit}; --limit shows more\n`);
  }
  // The newest message is printed last, so that it stays on the screen.
  const histories = newestFirst.slice(0, limit).reverse();
  for (const [index, history] of histories.entries()) {
    if (json) {
      await printHistoryJson(configFile, history);
    } else {
      if (index > 0) await printStyled(["", ""]);
      if (all) await printWholeHistory(configFile, history);
      else await printStyled(formatRelevantHistory(history, query));
    }
  }
}

export function addWhyCommand(program: Command, context: CliContext): void {
  addSubcommand(
    program,
    "why <what>",
    "trace a message by queue ID, Message-ID or email address",
    "mmdf why ann@example.net",
  )
    .option("--json", JSON_LINES_HELP)
    .option("--limit <count>", "show at most this many messages", flagParser(is.count), DEFAULT_MESSAGE_LIMIT)
    .option("--all", "show every delivery attempt and every recipient")
    .action((query: string, flags: WhyFlags) => runWhy(context.configFile(), query, flags));
}
