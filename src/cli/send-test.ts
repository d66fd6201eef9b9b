/**
 * `mmdf send-test` sends one message, and prints its routing, the SMTP dialogue and the outcome. It exits
 * with 0 if every recipient was delivered, EX_UNAVAILABLE if any failed, and otherwise EX_TEMPFAIL.
 */

import type { Command } from "commander";
import type { MessageHistory } from "../admin/history.ts";
import type { RecipientStatus } from "../admin/recipient-status.ts";
import type { SendTestUpdate } from "../admin/send-test.ts";
import { Exit } from "../base/errors.ts";
import { printJson } from "../base/os/stdout.ts";
import type { Config } from "../config/model/config.ts";
import { eventColour, formatHistoryEvent, formatRecipientStatus } from "./history-format.ts";
import { formatRoutingStep } from "./route.ts";
import { addSubcommand, type CliContext, JSON_LINES_HELP } from "./subcommand.ts";
import { requestWithTemporaryDaemon } from "./temporary-daemon.ts";
import { colourize, wrapParagraph, printStyled } from "./terminal.ts";

interface SendTestFlags {
  from?: string;
  json?: true;
}

function formatRouting({ id, sender, steps }: MessageHistory): string[] {
  return [
    colourize(`Queued as ${id}, from <${sender}>.`),
    ...steps.map((step) => colourize(formatRoutingStep(step))),
    "",
  ];
}

function formatDialogueLine(line: string): string {
  const isServerReply = line.startsWith("<");
  return colourize(`  ${line}`, isServerReply ? undefined : "dim");
}

function formatResult({ id, timeline, recipients }: MessageHistory): string[] {
  const lines = [""];
  for (const event of timeline) {
    if (event.kind !== "accepted") {
      lines.push(...wrapParagraph(formatHistoryEvent(event), "", eventColour(event)));
    }
  }
  for (const recipient of recipients) {
    if (recipient.state === "held" || recipient.state === "paused") {
      lines.push(
        ...wrapParagraph(`${recipient.address}: ${formatRecipientStatus(recipient, id)}`, "", "yellow"),
      );
    }
  }
  const hints = new Set(recipients.flatMap(({ hint }) => hint ?? []));
  for (const hint of hints) lines.push(...wrapParagraph(`Hint: ${hint}`, "", "bold"));

  const isStillQueued = recipients.some(({ state }) => ["waiting", "held", "paused"].includes(state));
  if (isStillQueued) {
    const advice = `The message is still queued. Trace it with "mmdf why ${id}", or remove it with "mmdf queue delete ${id}".`;
    lines.push(...wrapParagraph(advice, ""));
  }
  return lines;
}

function formatUpdate(update: SendTestUpdate): string[] {
  if ("routed" in update) return formatRouting(update.routed);
  if ("line" in update) return [formatDialogueLine(update.line)];
  return formatResult(update.result);
}

async function runSendTest(config: Config, address: string, { from, json }: SendTestFlags): Promise<number> {
  const states = new Set<RecipientStatus["state"]>();
  for await (const update of requestWithTemporaryDaemon(config, { op: "test", address, from })) {
    if ("result" in update) {
      for (const { state } of update.result.recipients) states.add(state);
    }
    if (json) await printJson(update);
    else await printStyled(formatUpdate(update));
  }
  if (states.has("failed")) return Exit.unavailable;
  return states.size === 1 && states.has("delivered") ? Exit.ok : Exit.tempFail;
}

export function addSendTestCommand(program: Command, context: CliContext): void {
  addSubcommand(
    program,
    "send-test <address>",
    "send a test message and show its delivery",
    "mmdf send-test ann@example.net",
  )
    .option("--json", JSON_LINES_HELP)
    .option("--from <sender>", "the envelope sender (default: you)")
    .action(async (address: string, flags: SendTestFlags) =>
      context.setExitStatus(await runSendTest(context.loadConfig(), address, flags)),
    );
}
