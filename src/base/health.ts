/**
 * The problems that the parts of this process have now. `mmdf status`, the console and the metrics show them.
 *
 * Any part reports a problem under a name, and clears that name when it works again:
 *
 *     const name = { kind: "table", subject: path };
 *     reportProblem(name, `cannot read ${path}: ${errorCause(error)}`, () => load());
 *     clearProblem(name);
 *
 * or lets `monitorHealth` do both around one call. No function here throws an error of its own, and clearing
 * costs one comparison while there is no problem. The text is shown to operators, so it must hold no secret.
 * A reload clears the problems of the parts that it replaces.
 */

import { errorText } from "./errors.ts";

/** These are the values of a metric's label and of a JSON member, so they must not change. */
export const PROBLEM_KINDS = [
  "alert",
  "authentication",
  "delivery",
  "dns",
  "log",
  "milter",
  "policy",
  "queue",
  "secret",
  "table",
  "webhook",
] as const;

export type ProblemKind = (typeof PROBLEM_KINDS)[number];

export interface ProblemName {
  kind: ProblemKind;
  /** Which one of its kind, such as a file or a server. It must come from the configuration, never from mail. */
  subject: string;
}

export interface HealthProblem extends ProblemName {
  /** A phrase that names the part and the cause, such as "cannot read /etc/aliases: permission denied". */
  text: string;
  since: number;
}

/**
 * Tests a part that has a problem, so that the problem clears even if no mail uses the part again. It throws
 * or rejects if the part still fails, and it must have a deadline.
 */
export type Recheck = () => unknown;

/** The `recheck` for a problem that must not lapse, because its reporter is sure to clear it. */
export const UNTIL_CLEARED: Recheck = () => Promise.reject(new Error("not cleared yet"));

/** A call that has taken this long is a problem already, even if its own timeout is minutes away. */
const STALL_MS = 20_000;
const RECHECK_INTERVAL_MS = 5000;
/** Without a recheck, nothing shows that a problem still exists, so it lapses unless it is reported again. */
const LAPSE_MS = 600_000;

interface Entry {
  problem: HealthProblem;
  /** The time of the latest report, by `performance.now()`. */
  reportedAt: number;
  recheck: Recheck | undefined;
  timer: NodeJS.Timeout | undefined;
}

export type ProblemListener = (problem: HealthProblem, change: "reported" | "cleared") => void;

const entries = new Map<string, Entry>();
const listeners = new Set<ProblemListener>();

let reloads = 0;

const keyOf = ({ kind, subject }: ProblemName): string => `${kind} ${subject}`;

async function runRecheck(entry: Entry): Promise<void> {
  const isCurrent = (): boolean => entries.get(keyOf(entry.problem)) === entry;
  try {
    await entry.recheck?.();
    if (isCurrent()) clearProblem(entry.problem);
  } catch {
    if (isCurrent()) scheduleRecheck(entry);
  }
}

function scheduleRecheck(entry: Entry): void {
  clearTimeout(entry.timer);
  entry.timer = setTimeout(
    () => void runRecheck(entry),
    entry.recheck ? RECHECK_INTERVAL_MS : LAPSE_MS,
  ).unref();
}

/** Reports a problem, or updates its text. `recheck` is then called every few seconds until it succeeds. */
export function reportProblem(name: ProblemName, text: string, recheck?: Recheck): void {
  const known = entries.get(keyOf(name));
  if (known) {
    const wasRechecked = known.recheck !== undefined;
    known.problem.text = text;
    known.reportedAt = performance.now();
    known.recheck = recheck ?? known.recheck;
    if (!wasRechecked) scheduleRecheck(known);
    return;
  }
  const problem = { kind: name.kind, subject: name.subject, text, since: Date.now() };
  const entry = { problem, reportedAt: performance.now(), recheck, timer: undefined };
  entries.set(keyOf(name), entry);
  scheduleRecheck(entry);
  for (const listener of listeners) listener(problem, "reported");
}

export function clearProblem(name: ProblemName): void {
  if (entries.size === 0) return;
  const entry = entries.get(keyOf(name));
  if (!entry) return;
  clearTimeout(entry.timer);
  entries.delete(keyOf(name));
  for (const listener of listeners) listener(entry.problem, "cleared");
}

export interface HealthCheck extends ProblemName {
  /** Names the part in a sentence, as in "the milter 127.0.0.1:8891". */
  title: string;
  recheck?: Recheck;
}

/**
 * Gives the result of `call`, which is a request to the part. A long wait or a rejection is reported as a
 * problem, and success clears it. `isFault` can exempt a rejection that the part did not cause.
 */
export async function monitorHealth<Result>(
  check: HealthCheck,
  call: Promise<Result>,
  isFault: (error: unknown) => boolean = () => true,
): Promise<Result> {
  const { title, recheck } = check;
  const reloadsAtStart = reloads;
  function report(text: string): void {
    // After a reload the part may be gone, and its recheck would then never succeed.
    if (reloads === reloadsAtStart) reportProblem(check, `${title} ${text}`, recheck);
  }
  const reportStall = (): void => report(`has not answered for ${STALL_MS / 1000} seconds`);
  const stallTimer = setTimeout(reportStall, STALL_MS).unref();
  try {
    const result = await call;
    clearProblem(check);
    return result;
  } catch (error) {
    if (isFault(error)) report(`has failed: ${errorText(error)}`);
    throw error;
  } finally {
    clearTimeout(stallTimer);
  }
}

export const findProblem = (name: ProblemName): HealthProblem | undefined =>
  entries.get(keyOf(name))?.problem;

/** Lists the problems, the oldest first. */
export const currentProblems = (): HealthProblem[] => [...entries.values()].map(({ problem }) => problem);

/** A reload does not replace the logs or the queue. */
const KINDS_KEPT_AT_RELOAD = new Set<ProblemKind>(["log", "queue"]);

/**
 * Drops the problems that were last reported before a reload began, at `reloadStartedAt`. The listeners are not
 * told, because nothing is known to have recovered.
 */
export function forgetProblems(reloadStartedAt: number): void {
  reloads++;
  for (const [key, { problem, reportedAt, timer }] of entries) {
    if (reportedAt >= reloadStartedAt || KINDS_KEPT_AT_RELOAD.has(problem.kind)) continue;
    clearTimeout(timer);
    entries.delete(key);
  }
}

/** Calls `listener` when a problem begins and when it ends. Returns a function that stops this. */
export function watchProblems(listener: ProblemListener): () => void {
  listeners.add(listener);
  return () => listeners.delete(listener);
}
