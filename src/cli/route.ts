/** `mmdf route`: where mail would go, and which line of which file says so. */

import { formatPlace } from "../config/diagnostics.ts";
import type { Config } from "../config/model.ts";
import { routerFor } from "../daemon/configure.ts";
import { fromThisHost } from "../routing/router.ts";
import type { Recipient, Routing, Step, Verdict } from "../routing/types.ts";
import { Exit } from "../system/errors.ts";
import { ownLogin } from "../system/identity.ts";
import { printJson, printLines } from "./output.ts";

const STATUSES: Record<Verdict, number> = {
  USER: Exit.noUser,
  BHST: Exit.noHost,
  NAUTH: Exit.noPermission,
  NS: Exit.tempFail,
  PARSE: Exit.dataError,
};

export function stepLine({ text, depth, file, line }: Step): string {
  return `${"  ".repeat(depth + 1)}${text}${file === undefined ? "" : `  (${formatPlace({ file, line })})`}`;
}

export const wayOut = ({ channel, nextHop }: Recipient): string =>
  `channel ${channel}${nextHop && `, next hop ${nextHop}`}`;

function explanation(address: string, routing: Routing): string[] {
  const results =
    routing.verdict === "OK"
      ? [
          ...routing.recipients.map((each) => `${each.address}: ${wayOut(each)}`),
          ...routing.badMembers.map(
            (each) => `${each.address}: fails (${each.verdict}): ${each.reason.text}`,
          ),
        ]
      : [`${routing.verdict === "NS" ? "waits" : "fails"} (${routing.verdict}): ${routing.reason.text}`];
  return [address, ...routing.steps.map(stepLine), ...results.map((result) => `  => ${result}`)];
}

function asJson(address: string, routing: Routing): object {
  const { verdict, steps } = routing;
  const found = routing.verdict === "OK" ? routing.recipients : [];
  const recipients = found.map((each) => ({
    channel: each.channel,
    nextHop: each.nextHop,
    address: each.address,
  }));
  return {
    address,
    verdict,
    reason: routing.verdict === "OK" ? undefined : routing.reason.text,
    recipients,
    steps,
  };
}

/** The exit status is that of the first address that cannot be routed. */
export async function route(
  config: Config,
  addresses: string[],
  { json, from }: { json?: boolean; from?: string },
): Promise<number> {
  const router = routerFor(config);
  const written = from ?? ownLogin();
  const sender =
    written.includes("@") || /^(<>)?$/.test(written)
      ? written.replace("<>", "")
      : `${written}@${config.origin}`;
  let status: number = Exit.ok;
  for (const address of addresses) {
    const routing = await router.route(address, fromThisHost(sender));
    const leaves = routing.verdict === "OK" && routing.recipients.some(({ nextHop }) => nextHop !== "");
    const shown = router.rewriter.sender(sender, leaves);
    for (const { place } of shown.by) {
      routing.steps.push({ text: `the sender ${sender} is shown as ${shown.address}`, depth: 0, ...place });
    }
    await (json ? printJson(asJson(address, routing)) : printLines(explanation(address, routing)));
    if (routing.verdict !== "OK") status ||= STATUSES[routing.verdict];
  }
  return status;
}
