/** `mmdf top` shows delivery rates and destinations, and refreshes them until the user quits. */

import { setTimeout as sleep } from "node:timers/promises";
import { type Command, Option } from "commander";
import { collectAdminResponses } from "../admin/admin-request.ts";
import { daemonNotRunningError } from "../admin/context.ts";
import type { SystemStatus } from "../admin/status.ts";
import type { Counts } from "../admin/traffic-meter.ts";
import { printJson, writeStdout } from "../base/os/stdout.ts";
import { formatValue } from "../config/yaml/key.ts";
import * as is from "../config/yaml/values.ts";
import { flagParser } from "./queue/filters.ts";
import {
  formatBusiestDestinationTable,
  formatChannelTable,
  formatDeadDestinationTable,
  formatHeadline,
  formatNodeTable,
  TRAFFIC_COUNTERS,
} from "./status-format.ts";
import { addSubcommand, type CliContext, JSON_LINES_HELP } from "./subcommand.ts";
import { CLEAR_TO_END_OF_LINE, colourize, printStyled, terminalWidth, truncateToWidth } from "./terminal.ts";

interface TopFlags {
  /** The time between updates, in milliseconds. */
  interval: number;
  count?: number;
  json?: true;
}

interface Sample {
  daemon: NonNullable<SystemStatus["daemon"]>;
  takenAt: number;
}

type RatesByChannel = Record<string, Counts>;

const DEFAULT_INTERVAL_MS = 2000;
const DEFAULT_TERMINAL_ROWS = 24;
/** The rows taken by the headline, the cursor, and each table's heading and blank line. */
const FIXED_ROWS = 8;
/** q, Ctrl-C and Ctrl-D. In raw mode the last two arrive as ordinary input. */
const QUIT_KEYS = /[q\x03\x04]/i;

const CURSOR_HOME = "\x1b[H";
const CLEAR_TO_END_OF_SCREEN = "\x1b[J";

/** Computes recipients per second since the previous sample, or since the daemon started if that is later. */
function computeRates({ daemon, takenAt }: Sample, previous: Sample | undefined): RatesByChannel {
  const baseline = previous?.daemon.started === daemon.started ? previous : undefined;
  const periodStart = baseline?.takenAt ?? Date.parse(daemon.started);
  const seconds = Math.max(takenAt - periodStart, 1) / 1000;
  const ratesByChannel: RatesByChannel = {};
  for (const [channel, counts] of Object.entries(daemon.traffic.channels)) {
    const baselineCounts = baseline?.daemon.traffic.channels[channel];
    const rates = { ...counts };
    for (const counter of TRAFFIC_COUNTERS) {
      rates[counter] = (counts[counter] - (baselineCounts?.[counter] ?? 0)) / seconds;
    }
    ratesByChannel[channel] = rates;
  }
  return ratesByChannel;
}

function formatScreen(status: SystemStatus, rates: RatesByChannel): string[] {
  const nodeTable = formatNodeTable(status);
  const terminalRows = process.stdout.rows || DEFAULT_TERMINAL_ROWS;
  const freeRows = terminalRows - FIXED_ROWS - status.channels.length - nodeTable.length;
  const rowsPerTable = Math.max(Math.floor(freeRows / 2), 1);
  return [
    colourize(truncateToWidth(formatHeadline(status), terminalWidth()), "bold"),
    ...formatChannelTable(status, "/s", (channel, counter) => (rates[channel]?.[counter] ?? 0).toFixed(1)),
    ...nodeTable,
    ...formatBusiestDestinationTable(status, rowsPerTable),
    ...formatDeadDestinationTable(status, rowsPerTable),
  ];
}

function redrawScreen(lines: string[]): Promise<void> {
  const text = lines.map((line) => `${line}${CLEAR_TO_END_OF_LINE}\n`).join("");
  return writeStdout(CURSOR_HOME + text + CLEAR_TO_END_OF_SCREEN);
}

async function runTop(
  configFile: string | undefined,
  { interval, count = Infinity, json }: TopFlags,
): Promise<void> {
  const isFullScreen = process.stdout.isTTY && !json && process.env.TERM !== "dumb";
  const quit = new AbortController();
  const keyboard = isFullScreen && process.stdin.isTTY ? process.stdin.setRawMode(true) : undefined;
  keyboard?.on("data", (keys) => {
    if (QUIT_KEYS.test(String(keys))) quit.abort();
  });
  try {
    let previous: Sample | undefined;
    for (let screenNumber = 1; !quit.signal.aborted; screenNumber++) {
      const [status] = await collectAdminResponses(configFile, { op: "status" });
      if (!status?.daemon) throw daemonNotRunningError();
      const sample = { daemon: status.daemon, takenAt: Date.now() };
      const rates = computeRates(sample, previous);
      if (json) await printJson({ ...status, rates });
      else if (isFullScreen) await redrawScreen(formatScreen(status, rates));
      else await printStyled([...formatScreen(status, rates), ""]);
      if (screenNumber >= count) return;
      previous = sample;
      await sleep(interval, undefined, { signal: quit.signal }).catch(() => {});
    }
  } finally {
    keyboard?.setRawMode(false).pause();
  }
}

export function addTopCommand(program: Command, context: CliContext): void {
  addSubcommand(program, "top", "watch delivery rates and destinations (q quits)", "mmdf top --interval 5s")
    .option("--json", JSON_LINES_HELP)
    .addOption(
      new Option("--interval <time>", "the time between updates")
        .argParser(flagParser(is.duration))
        .default(DEFAULT_INTERVAL_MS, formatValue(DEFAULT_INTERVAL_MS, "time")),
    )
    .option("--count <count>", "stop after this many updates", flagParser(is.count))
    .action((flags: TopFlags) => runTop(context.configFile(), flags));
}
