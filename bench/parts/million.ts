/**
 * Measures mmdf with a million deferred messages, each with one recipient, for ten thousand dead
 * destinations.
 */

import type { Measurement } from "../report/measurement.ts";
import { expectCount } from "../rig/arrivals.ts";
import { deadAddress, deadDomain, fillMmdfQueue } from "../rig/backlog.ts";
import { BenchSmtpClient } from "../rig/client.ts";
import { measureThroughput, smtpSource } from "../rig/load.ts";
import { countLines, runForOutput } from "../rig/programs.ts";
import { interleave, measuredOnce, seriesOf } from "../rig/rounds.ts";
import { measureMs } from "../rig/timing.ts";
import { peakRssMb } from "../rig/usage.ts";
import { Mmdf } from "../servers/mmdf.ts";
import { REMOTE_RECIPIENT } from "../servers/mta.ts";
import { startSink } from "../servers/sink.ts";
import { timeBareNode } from "./commands.ts";
import { type BenchPlan, formatWithCommas } from "./benchmark.ts";
import { timeListing } from "./queued.ts";

const MESSAGES_PER_DESTINATION = 100;
const PAGE_SIZE = 50;

/** Times a start, until the daemon greets a client. */
async function timeStart(mmdf: Mmdf): Promise<number> {
  await mmdf.stop();
  return measureMs(async () => {
    await mmdf.resume();
    await (await BenchSmtpClient.open(mmdf.port)).quit();
  });
}

function timeAnswer(argv: string[], expected: string): Promise<number> {
  return measureMs(async () => {
    const output = await runForOutput(argv);
    if (!output.includes(expected)) throw new Error(`"${argv.join(" ")}" did not say ${expected}`);
  });
}

/** Returns the peak memory of `queue list`, which is sampled whenever the command prints. */
async function memoryToList(mmdf: Mmdf, count: number): Promise<number> {
  let peak = 0;
  const argv = mmdf.command("queue", "list", "--json", "--limit", String(count));
  const listed = await countLines(argv, (pid) => {
    peak = Math.max(peak, peakRssMb(pid));
  });
  expectCount("messages listed", listed, count);
  return peak;
}

export async function* million({ rounds, scaled }: BenchPlan): AsyncIterable<Measurement> {
  const destinations = scaled(10_000, 2);
  const messages = destinations * MESSAGES_PER_DESTINATION;
  const labelled = (what: string): string => `${formatWithCommas(messages)} deferred: ${what}`;
  const { port: relay, arrived } = await startSink();
  const mmdf = await Mmdf.start({ relay });
  const empty = await Mmdf.start({ relay });
  const id = await fillMmdfQueue(mmdf, { messages, destinations, size: 300 });

  const { start } = await interleave(rounds, { start: () => timeStart(mmdf) });
  yield { label: labelled("ready"), unit: "ms", ...start, target: { value: 2000 } };

  const source = smtpSource(REMOTE_RECIPIENT);
  const freshCount = scaled(4000);
  const rates = await interleave(rounds, {
    empty: () => measureThroughput({ mta: empty, source, arrived }, freshCount),
    full: () => measureThroughput({ mta: mmdf, source, arrived, backlog: messages }, freshCount),
  });
  yield {
    label: labelled("fresh mail"),
    unit: "/s",
    ...rates.full,
    beside: { name: "empty queue", ...rates.empty },
    target: { ratio: 0.9 },
  };

  const address = deadAddress(messages / 2, destinations);
  const filter = ["--domain", deadDomain(destinations - 1), "--limit", String(PAGE_SIZE)];
  const { node, summary, ...queryTimes } = await interleave(rounds, {
    node: timeBareNode,
    "why ID": () => timeAnswer(mmdf.command("why", id), deadDomain(0)),
    "why ADDRESS": () => timeAnswer(mmdf.command("why", address), address),
    status: () => measureMs(async () => expectCount("messages queued", await mmdf.queued(), messages)),
    "a filtered page": () => timeListing(mmdf.command("queue", "list", "--json", ...filter), PAGE_SIZE),
    summary: () => timeAnswer(mmdf.command("queue", "summary", "--json"), `"recipients":${messages},`),
  });
  for (const [what, time] of Object.entries(queryTimes)) {
    yield {
      label: labelled(`${what}, beyond Node`),
      unit: "ms",
      ...seriesOf(time.rounds.map((ms, round) => ms - (node.rounds[round] ?? NaN))),
      target: { value: 300 },
    };
  }
  yield { label: labelled("summary"), unit: "ms", ...summary, target: { value: 2000 } };

  const many = messages / 4;
  const few = messages / 20;
  const memory = await interleave(rounds, {
    many: () => memoryToList(mmdf, many),
    few: () => memoryToList(mmdf, few),
  });
  yield {
    label: labelled(`memory to list ${formatWithCommas(many)}`),
    unit: "MB",
    ...memory.many,
    beside: { name: formatWithCommas(few), ...memory.few },
    target: { ratio: 1.25 },
  };
  yield {
    label: labelled("the daemon's peak memory"),
    unit: "MB",
    ...measuredOnce(peakRssMb(mmdf.pid)),
    target: { value: 250 },
  };
}
