/** `mmdf held` shows what quotas and the flood guard are holding or refusing, and the commands that settle it. */

import type { Command } from "commander";
import { collectAdminResponses } from "../admin/admin-request.ts";
import type { HeldCause, HeldSource } from "../admin/held.ts";
import { printJson, printLines } from "../base/os/stdout.ts";
import { oneLine, plural, quoteForShell } from "../base/text-format.ts";
import { formatIsoTime } from "./history-format.ts";
import { addSubcommand, type CliContext, JSON_LINES_HELP } from "./subcommand.ts";

const ACTION_WORDS: Record<HeldCause["action"], string> = {
  hold: "Held",
  defer: "Deferred",
  reject: "Rejected",
};

function formatHeldSource({ name, causes, messages, recipients, since, sample }: HeldSource): string[] {
  // A quota that defers or rejects holds nothing.
  const summary =
    messages === 0 ? "stopped" : `${plural(messages, "message")} held (${plural(recipients, "recipient")}),`;
  const lines = [
    `${name}: ${summary} since ${formatIsoTime(since)}`,
    ...causes.map(({ action, reason }) => `  ${ACTION_WORDS[action]}: ${oneLine(reason)}`),
    ...sample.map(
      ({ id, sender, recipient, subject = "" }) =>
        `    ${oneLine(`${id}  ${sender || "<>"} -> ${recipient}  ${subject}`, 160)}`,
    ),
  ];
  if (messages === 0) return lines;
  const filter = `--held-for ${quoteForShell(name)}`;
  return [
    ...lines,
    `  To send it:   mmdf queue release ${filter}`,
    `  To delete it: mmdf queue delete ${filter}`,
  ];
}

export function addHeldCommand(program: Command, context: CliContext): void {
  addSubcommand(
    program,
    "held [source]",
    "show what quotas and the flood guard have stopped",
    "mmdf held login:ann",
  )
    .option("--json", JSON_LINES_HELP)
    .action(async (source: string | undefined, { json }: { json?: true }) => {
      const sources = await collectAdminResponses(context.configFile(), { op: "held", source });
      if (json) {
        for (const held of sources) await printJson(held);
        return;
      }
      const lines = sources.flatMap((held) => ["", ...formatHeldSource(held)]).slice(1);
      await printLines(
        lines.length > 0 ? lines : ["Neither a quota nor the flood guard has stopped any mail."],
      );
    });
}
