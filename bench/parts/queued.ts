/**
 * Measures listing and holding 50,000 queued messages, and the size of the database after they are
 * delivered.
 */

import { statSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { type Measurement, POSTFIX } from "../report/measurement.ts";
import { awaitArrivals, confirmArrivals, expectCount } from "../rig/arrivals.ts";
import { type BacklogSpec, fillMmdfQueue, fillPostfixQueue, SEED_MESSAGE_COUNT } from "../rig/backlog.ts";
import { countLines, runForOutput } from "../rig/programs.ts";
import { repeatRound, type Series } from "../rig/rounds.ts";
import { withCleanupScope } from "../rig/scope.ts";
import { measureMs, waitUntil } from "../rig/timing.ts";
import { cpuTimeMs, sum } from "../rig/usage.ts";
import { Mmdf } from "../servers/mmdf.ts";
import { REMOTE_RECIPIENT } from "../servers/mta.ts";
import { startPeer } from "../servers/peer.ts";
import { startPostfix } from "../servers/postfix.ts";
import { startSink } from "../servers/sink.ts";
import { type BenchPlan, formatWithCommas } from "./benchmark.ts";

const MESSAGES = 50_000;

export const timeListing = (argv: string[], lines: number): Promise<number> =>
  measureMs(async () => expectCount(`lines from "${argv.join(" ")}"`, await countLines(argv), lines));

type QueueTimes = Record<"postfixList" | "mmdfList" | "postfixHold" | "mmdfHold", number>;

/** Each round needs new queues, because releasing the held messages would start their delivery. */
async function timeQueueCommands(backlog: BacklogSpec): Promise<QueueTimes> {
  const { messages } = backlog;
  const relay = (await startSink()).port;
  const mmdf = await Mmdf.start({ relay });
  await fillMmdfQueue(mmdf, backlog);
  await mmdf.resume();
  const postfix = await startPostfix({ relay, settings: { defer_transports: "smtp" } });
  await fillPostfixQueue(postfix, backlog);
  const times = {
    postfixList: await timeListing(postfix.command("postqueue", "-j"), messages),
    mmdfList: await timeListing(mmdf.command("queue", "list", "--json"), messages),
    postfixHold: await measureMs(() => runForOutput(postfix.command("postsuper", "-h", "ALL"))),
    mmdfHold: await measureMs(() => runForOutput(mmdf.command("queue", "hold", "--all", "--yes"))),
  };
  expectCount("held by Postfix", await countLines(["find", `${postfix.spool}/hold`, "-type", "f"]), messages);
  expectCount("held by mmdf", sum((await mmdf.status()).channels.map(({ held }) => held)), messages);
  return times;
}

export async function* queued({ rounds, scaled }: BenchPlan): AsyncIterable<Measurement> {
  const messages = scaled(MESSAGES, SEED_MESSAGE_COUNT);
  const backlog = { messages, destinations: scaled(500), size: 1024 };
  const times = await repeatRound(rounds, () => withCleanupScope(() => timeQueueCommands(backlog)));
  const figure = (what: string, mmdf: Series, postfix: Series): Measurement => ({
    label: `${formatWithCommas(messages)} queued: ${what}`,
    unit: "ms",
    ...mmdf,
    beside: { name: POSTFIX, ...postfix },
    target: { ratio: 1 },
  });
  yield figure("list as JSON", times.mmdfList, times.postfixList);
  yield figure("hold them all", times.mmdfHold, times.postfixHold);
}

async function isIdle({ pid }: Mmdf): Promise<boolean> {
  const before = cpuTimeMs(pid);
  await sleep(500);
  return cpuTimeMs(pid) - before < 5;
}

/** Returns the size of the database in MB, before and after the messages are delivered. */
async function measureDatabaseSize(messages: number): Promise<{ full: number; emptied: number }> {
  let isDown = true;
  const { port: relay, arrived } = await startPeer({ isDown: () => isDown });
  const mmdf = await Mmdf.start({ relay, settings: { history: { age: "1ms" } } });
  const size = (): number => statSync(mmdf.database).size / 1e6;
  await fillMmdfQueue(mmdf, { messages, destinations: 1, size: 4096, to: REMOTE_RECIPIENT });
  const full = size();

  isDown = false;
  await mmdf.resume();
  await runForOutput(mmdf.command("queue", "flush"));
  await awaitArrivals(mmdf, arrived, messages);
  await confirmArrivals(mmdf, arrived, messages);
  // Starting the daemon runs the hourly maintenance, and stopping it empties the write-ahead log.
  await mmdf.stop();
  await mmdf.resume();
  await waitUntil("mmdf has done its housekeeping", () => isIdle(mmdf));
  await mmdf.stop();
  return { full, emptied: size() };
}

export async function* space({ rounds, scaled }: BenchPlan): AsyncIterable<Measurement> {
  const messages = scaled(MESSAGES, SEED_MESSAGE_COUNT);
  const { full, emptied } = await repeatRound(rounds, () =>
    withCleanupScope(() => measureDatabaseSize(messages)),
  );
  yield {
    label: `${formatWithCommas(messages)} delivered: size of the database`,
    unit: "MB",
    ...emptied,
    beside: { name: "when full", ...full },
    target: { ratio: 0.1 },
  };
}
