/** `mmdf tail` prints queue events as they happen, until it is interrupted. */

import { type Command, InvalidArgumentError } from "commander";
import { sendAdminRequest } from "../admin/admin-request.ts";
import type { TimelineEvent } from "../admin/timeline.ts";
import { formatShortDate } from "../base/dates.ts";
import { printJson } from "../base/os/stdout.ts";
import { CURSOR_SYNTAX } from "../queue/event-log.ts";
import { eventColour, formatHistoryEvent } from "./history-format.ts";
import { parsePastTime } from "./past-time.ts";
import { addFilterOptions, type QueueFilterFlags, selectorFromFlags } from "./queue/filters.ts";
import { addSubcommand, type CliContext, JSON_LINES_HELP } from "./subcommand.ts";
import { colourize, printStyled } from "./terminal.ts";

interface TailFlags extends QueueFilterFlags {
  json?: true;
  /** A time or a cursor. */
  since?: number | string;
}

/** The daemon sends an empty "missed" event to signal that it has started watching the queue. */
function isStartMarker({ kind, text }: TimelineEvent): boolean {
  return kind === "missed" && text === "";
}

function parseSince(text: string): number | string {
  const since = parsePastTime(text) ?? (CURSOR_SYNTAX.test(text) ? text : undefined);
  if (since !== undefined) return since;
  throw new InvalidArgumentError(
    'expected an age such as 2h, a date such as "2026-12-24 10:00", or a cursor',
  );
}

function formatEventLine(event: TimelineEvent): string {
  const at = new Date(event.at);
  const date = formatShortDate(at.getTime());
  const time = at.toDateString() === new Date().toDateString() ? date.slice(-"HH:MM:SS".length) : date;
  return colourize(`${time} ${event.id} ${formatHistoryEvent(event)}`, eventColour(event));
}

async function runTail(configFile: string | undefined, flags: TailFlags): Promise<void> {
  const selector = selectorFromFlags(flags) ?? {};
  for await (const event of sendAdminRequest(configFile, { op: "tail", selector, since: flags.since })) {
    if (isStartMarker(event)) process.stderr.write("Following the queue. Press Ctrl-C to stop.\n");
    else if (flags.json) await printJson(event);
    else await printStyled([formatEventLine(event)]);
  }
}

export function addTailCommand(program: Command, context: CliContext): void {
  const tail = addSubcommand(
    program,
    "tail",
    "follow arrivals and deliveries as they happen",
    "mmdf tail --domain example.net",
  );
  tail.option("--json", JSON_LINES_HELP);
  tail.option(
    "--since <time>",
    "start in the history: at an age such as 2h, a date, or an event's cursor",
    parseSince,
  );
  addFilterOptions(tail).action((flags: TailFlags) => runTail(context.configFile(), flags));
}
