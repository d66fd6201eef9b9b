/** `mmdf route` shows where mail would go, and which line of which file decides each step. */

import type { Command } from "commander";
import { BUILT_IN_DEFAULTS, formatLocation } from "../config/diagnostics.ts";
import { type Config, findChannelConfig, leavesSite } from "../config/model/config.ts";
import { createRouter } from "../admin/configure.ts";
import { describeRouting } from "../routing/describe.ts";
import type { Recipient, RoutingResult, RoutingStep, RoutingVerdict } from "../routing/types.ts";
import { simulateRoutingSource } from "../submit/source.ts";
import { byteSize } from "../config/yaml/values.ts";
import { CommandError, Exit } from "../base/errors.ts";
import { printJson, printLines } from "../base/os/stdout.ts";
import { addSubcommand, type CliContext } from "./subcommand.ts";
import { withCallout } from "../admin/route-callout.ts";

interface RouteFlags {
  json?: boolean;
  from?: string | undefined;
  via?: string | undefined;
  host?: string | undefined;
  size?: string | undefined;
}

const EXIT_STATUS_BY_VERDICT: Record<RoutingVerdict, number> = {
  USER: Exit.noUser,
  BHST: Exit.noHost,
  NAUTH: Exit.noPermission,
  NS: Exit.tempFail,
  PARSE: Exit.dataError,
};

export function formatRoutingStep({ text, depth, file, line }: RoutingStep): string {
  const indent = "  ".repeat(depth + 1);
  if (file === undefined) return indent + text;
  const location = file === BUILT_IN_DEFAULTS ? file : `(${formatLocation({ file, line })})`;
  return `${indent}${text}  ${location}`;
}

export function formatChannelAndNextHop({ channel, nextHop }: Recipient): string {
  return nextHop ? `channel ${channel}, next hop ${nextHop}` : `channel ${channel}`;
}

function formatResults(routing: RoutingResult): string[] {
  if (routing.verdict !== "OK") {
    const outcome = routing.verdict === "NS" ? "deferred" : "fails";
    return [`${outcome} (${routing.verdict}): ${routing.reason.text}`];
  }
  return [
    ...routing.recipients.map((recipient) => `${recipient.address}: ${formatChannelAndNextHop(recipient)}`),
    ...routing.badMembers.map(
      ({ address, verdict, reason }) => `${address}: fails (${verdict}): ${reason.text}`,
    ),
  ];
}

function formatRouting(address: string, routing: RoutingResult): string[] {
  const results = formatResults(routing).map((result) => `  => ${result}`);
  return [address, ...routing.steps.map(formatRoutingStep), ...results];
}

function hasOutboundRecipient(config: Config, routing: RoutingResult): boolean {
  if (routing.verdict !== "OK") return false;
  return routing.recipients.some((recipient) => {
    const channel = findChannelConfig(config, recipient.channel);
    return channel !== undefined && leavesSite(channel);
  });
}

/** Returns the exit status for the first address that cannot be routed, or 0 if all can. */
export async function runRoute(
  config: Config,
  addresses: string[],
  { json, from, via, host, size }: RouteFlags,
): Promise<number> {
  const bytes = size === undefined ? undefined : byteSize.safeParse(size).data;
  if (size !== undefined && bytes === undefined) {
    throw new CommandError(Exit.usage, "--size takes a size such as 25MB, or a number of bytes");
  }
  const router = createRouter(config);
  const source = await simulateRoutingSource(config, router, { from, via, host });
  const { sender } = source;
  let status: number = Exit.ok;
  for (const address of addresses) {
    const verified = await withCallout(address, await router.route(address, source), config);
    const routing = await router.withRedirect(address, verified, source, bytes);
    const [firstRecipient] = routing.verdict === "OK" ? routing.recipients : [];
    const rewritten = await router.rewriter.rewriteSender(sender, {
      isTrustedOutbound: hasOutboundRecipient(config, routing),
      generic: findChannelConfig(config, firstRecipient?.channel ?? "")?.generic,
    });
    for (const { place } of rewritten.appliedEntries) {
      routing.steps.push({
        text: `the sender ${sender} is rewritten to ${rewritten.address}`,
        depth: 0,
        ...place,
      });
    }
    if (json) await printJson(describeRouting(address, routing));
    else await printLines(formatRouting(address, routing));
    if (status === Exit.ok && routing.verdict !== "OK") status = EXIT_STATUS_BY_VERDICT[routing.verdict];
  }
  return status;
}

export function addRouteCommand(program: Command, context: CliContext): void {
  addSubcommand(
    program,
    "route <address...>",
    "show how an address is routed, step by step",
    "mmdf route staff ann@example.net",
  )
    .option("--json", "print JSON, one object per address")
    .option("--from <sender>", "route as mail from this envelope sender (default: you)")
    .option("--via <channel>", "route as mail that arrived on this channel")
    .option("--host <host>", "with --via: from this host (default: the channel's, or else the sender's)")
    .option("--size <size>", "route as a message of this size, such as 25MB")
    .action(async (addresses: string[], flags: RouteFlags) =>
      context.setExitStatus(await runRoute(context.loadConfig(), addresses, flags)),
    );
}
