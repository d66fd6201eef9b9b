/** With 50,000 messages queued: listing them, holding them, and the disk space that is left once they have gone. */

import { statSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { type Figure, POSTFIX } from "../report/figure.ts";
import { awaitArrivals, confirmArrivals, expectCount } from "../rig/arrivals.ts";
import { fillMmdf, fillPostfix, SEEDS } from "../rig/backlog.ts";
import { countLines, run } from "../rig/programs.ts";
import { inTurns, timed, until } from "../rig/timing.ts";
import { processorTime, sum } from "../rig/usage.ts";
import { Mmdf } from "../servers/mmdf.ts";
import { REMOTE } from "../servers/mta.ts";
import { startPeer } from "../servers/peer.ts";
import { startPostfix } from "../servers/postfix.ts";
import { startSink } from "../servers/sink.ts";
import { type Plan, spelt } from "./part.ts";

const MESSAGES = 50_000;

export const timeListing = (argv: string[], lines: number): Promise<number> =>
  timed(async () => expectCount(`lines from "${argv.join(" ")}"`, await countLines(argv), lines));

export async function* queued({ rounds, scaled }: Plan): AsyncIterable<Figure> {
  const messages = scaled(MESSAGES, SEEDS);
  const backlog = { messages, destinations: scaled(500), size: 1024 };
  const relay = (await startSink()).port;
  const mmdf = await Mmdf.start({ relay });
  await fillMmdf(mmdf, backlog);
  await mmdf.resume();
  const postfix = await startPostfix({ relay, settings: { defer_transports: "smtp" } });
  await fillPostfix(postfix, backlog);
  const figure = (what: string, times: Record<"mmdf" | "postfix", number>): Figure => ({
    label: `${spelt(messages)} queued: ${what}`,
    unit: "ms",
    value: times.mmdf,
    beside: { name: POSTFIX, value: times.postfix },
    target: { ratio: 1 },
  });

  const listings = await inTurns(rounds, {
    postfix: () => timeListing(postfix.command("postqueue", "-j"), messages),
    mmdf: () => timeListing(mmdf.command("queue", "list", "--json"), messages),
  });
  yield figure("list as JSON", listings);

  // Only once, since releasing them would set off a round of deliveries.
  const holds = await inTurns(1, {
    postfix: () => timed(() => run(postfix.command("postsuper", "-h", "ALL"))),
    mmdf: () => timed(() => run(mmdf.command("queue", "hold", "--all", "--yes"))),
  });
  expectCount("held by Postfix", await countLines(["find", `${postfix.spool}/hold`, "-type", "f"]), messages);
  expectCount("held by mmdf", sum((await mmdf.status()).channels.map(({ held }) => held)), messages);
  yield figure("hold them all", holds);
}

async function isAtRest({ pid }: Mmdf): Promise<boolean> {
  const before = processorTime(pid);
  await sleep(500);
  return processorTime(pid) - before < 5;
}

export async function* space({ scaled }: Plan): AsyncIterable<Figure> {
  const messages = scaled(MESSAGES, SEEDS);
  let isDown = true;
  const { port: relay, arrived } = await startPeer({ isDown: () => isDown });
  const mmdf = await Mmdf.start({ relay, settings: { history: { age: "1ms" } } });
  const size = (): number => statSync(mmdf.database).size / 1e6;
  await fillMmdf(mmdf, { messages, destinations: 1, size: 4096, to: REMOTE });
  const full = size();

  isDown = false;
  await mmdf.resume();
  await run(mmdf.command("queue", "flush"));
  await awaitArrivals(mmdf, arrived, messages);
  await confirmArrivals(mmdf, arrived, messages);
  // A start does the hourly housekeeping, and a stop empties the write-ahead log.
  await mmdf.stop();
  await mmdf.resume();
  await until("mmdf has done its housekeeping", () => isAtRest(mmdf));
  await mmdf.stop();
  yield {
    label: `${spelt(messages)} delivered: size of the database`,
    unit: "MB",
    value: size(),
    beside: { name: "when full", value: full },
    target: { ratio: 0.1 },
  };
}
