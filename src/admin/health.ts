/**
 * Judges the daemon's health, for `mmdf status`, `/healthz`, the console and the metrics.
 *
 * It adds what can be seen at a glance, such as a missing directory, to the problems that the daemon's parts
 * have reported (see base/health.ts). Nothing here throws.
 */

import { accessSync, constants } from "node:fs";
import { join } from "node:path";
import { waitAtMost } from "../base/async/timeout.ts";
import { errorCause, errorText } from "../base/errors.ts";
import { currentProblems, findProblem, type ProblemKind, type ProblemName } from "../base/health.ts";
import { requireFreeSpace } from "../base/os/free-space.ts";
import { oneLine } from "../base/text-format.ts";
import { statePaths } from "../config/locate.ts";
import { type Config, findChannelConfig } from "../config/model/config.ts";
import { describeRelayFailure, fixedNextHopOf } from "../deliver/channel-health.ts";
import { milterConnectionProblem } from "../policy/milter/health.ts";
import type { QueueStats } from "../queue/views.ts";
import { QUEUE_WRITE_PROBLEM } from "../queue/write-health.ts";
import { type AdminContext, isoTime, requireDaemon } from "./context.ts";
import { findUnsetSecretVariables } from "./secret-variables.ts";

/** Scripts read this as JSON, so its member names must not change. */
export interface HealthWarning {
  kind: ProblemKind;
  text: string;
  /** When the problem began, if that is known. */
  since?: string;
}

type NamedProblem = HealthWarning & ProblemName;

const QUEUE_READ_TIMEOUT_MS = 5000;

/** Returns the problem of a milter that is down, if that makes every SMTP client get 451. */
function findMilterOutage({ milters }: Config): string | undefined {
  return milters
    .filter(({ whenDown, sources }) => whenDown === "defer" && sources.includes("smtp"))
    .map((milter) => findProblem(milterConnectionProblem(milter)))
    .find((problem) => problem !== undefined)?.text;
}

/** Returns the reason why the daemon or sendmail would not accept a message now. */
export function whyNotAcceptingMail(context: AdminContext): string | undefined {
  const { config, queue } = context;
  try {
    requireFreeSpace(config.state);
    return (
      queue.cluster?.outage ??
      requireDaemon(context).checkResources()?.text ??
      findProblem(QUEUE_WRITE_PROBLEM)?.text ??
      findMilterOutage(config)
    );
  } catch (error) {
    return errorText(error);
  }
}

/** For a caller that reads nothing else from the queue, this also finds out whether the queue answers. */
export async function testAcceptingMail(context: AdminContext): Promise<string | undefined> {
  const known = whyNotAcceptingMail(context);
  if (known !== undefined) return known;
  const read = context.queue.views.message("").then(() => undefined, errorText);
  return waitAtMost(QUEUE_READ_TIMEOUT_MS, read, "the queue does not answer");
}

function findUnusableDirectories({ state, queue }: Config): NamedProblem[] {
  const directories = [{ path: statePaths(state).drop, effect: "sendmail's mail cannot be picked up" }];
  if (!queue) {
    directories.push({ path: join(state, "queue", "texts"), effect: "large messages cannot be queued" });
  }
  return directories.flatMap(({ path, effect }) => {
    try {
      // The trailing "/." makes this throw if the path is not a directory.
      accessSync(`${path}/.`, constants.R_OK | constants.W_OK);
      return [];
    } catch (error) {
      return [{ kind: "queue", subject: path, text: `${effect}: ${path}: ${errorCause(error)}` }];
    }
  });
}

/** A relay's dead mark may come from before a restart, or from another node, so no attempt here has seen it. */
function findDeadRelays(config: Config, stats: QueueStats | undefined): NamedProblem[] {
  return (stats?.dead ?? []).flatMap(({ channel, reason }) => {
    const relay = fixedNextHopOf(findChannelConfig(config, channel));
    if (relay === undefined || findProblem({ kind: "delivery", subject: channel })) return [];
    return [{ kind: "delivery", subject: channel, text: describeRelayFailure(channel, relay, reason) }];
  });
}

/** Lists the daemon's problems. `stats` is undefined while the queue cannot be reached. */
export function listNamedProblems({ config }: AdminContext, stats: QueueStats | undefined): NamedProblem[] {
  const problems: NamedProblem[] = [
    ...findUnsetSecretVariables(config).map(({ text }) => ({ kind: "secret" as const, subject: text, text })),
    ...findUnusableDirectories(config),
    ...currentProblems().map((problem) => ({ ...problem, since: isoTime(problem.since) })),
    ...findDeadRelays(config, stats),
  ];
  // One fault can be reported under several names, such as for each stage of a milter.
  const byText = new Map<string, NamedProblem>();
  for (const problem of problems) {
    if (!byText.has(problem.text)) byText.set(problem.text, { ...problem, text: oneLine(problem.text) });
  }
  return [...byText.values()];
}

export function listHealthWarnings(context: AdminContext, stats: QueueStats | undefined): HealthWarning[] {
  return listNamedProblems(context, stats).map(({ subject: _subject, ...warning }) => warning);
}
