/** Measures what a local user waits for: sendmail, mailq, and the delivery of a message. */

import { watch } from "node:fs";
import { type Measurement, POSTFIX } from "../report/measurement.ts";
import { awaitArrivals, confirmArrivals, maildirCounter } from "../rig/arrivals.ts";
import { runForOutput } from "../rig/programs.ts";
import { interleave, type Series } from "../rig/rounds.ts";
import { measureMs } from "../rig/timing.ts";
import { Mmdf } from "../servers/mmdf.ts";
import { LOCAL_RECIPIENT, type Mta } from "../servers/mta.ts";
import { startPostfix } from "../servers/postfix.ts";
import { startSink } from "../servers/sink.ts";
import type { BenchPlan } from "./benchmark.ts";

const RUNS_IN_A_ROUND = 7;

export const timeBareNode = (): Promise<number> =>
  measureMs(() => runForOutput([process.execPath, "-e", "0"]));

/** Sends one message, and resolves once it has arrived. */
export async function sendmail(mta: Mta): Promise<{ startedAt: number; exitedAt: number }> {
  const arrived = maildirCounter(mta.maildir);
  const total = arrived() + 1;
  const startedAt = performance.now();
  await runForOutput(mta.command("sendmail", LOCAL_RECIPIENT), { input: "Subject: bench\n\nhello\n" });
  const exitedAt = performance.now();
  await awaitArrivals(mta, arrived, total);
  return { startedAt, exitedAt };
}

async function timeSendmail(mta: Mta): Promise<number> {
  const { startedAt, exitedAt } = await sendmail(mta);
  return exitedAt - startedAt;
}

/** Returns the time from sendmail's exit to the delivery, or zero if the delivery came first. */
async function timeToMaildir(mta: Mta): Promise<number> {
  const watcher = watch(mta.maildir);
  const appeared = new Promise<number>((resolve) => watcher.once("change", () => resolve(performance.now())));
  try {
    const { exitedAt } = await sendmail(mta);
    return Math.max(0, (await appeared) - exitedAt);
  } finally {
    watcher.close();
  }
}

export async function* commands({ rounds, scaled }: BenchPlan): AsyncIterable<Measurement> {
  const relay = (await startSink()).port;
  const mmdf = await Mmdf.start({ relay });
  const postfix = await startPostfix({ relay });
  const runsInRound = scaled(RUNS_IN_A_ROUND);
  const compare = (
    time: (mta: Mta) => Promise<number>,
  ): Promise<Record<"node" | "mmdf" | "postfix", Series>> =>
    interleave(
      rounds,
      { node: timeBareNode, mmdf: () => time(mmdf), postfix: () => time(postfix) },
      { runsInRound },
    );
  for (const mta of [mmdf, postfix]) await sendmail(mta); // makes the Maildir

  const timeMailq = (mta: Mta): Promise<number> => measureMs(() => runForOutput(mta.command("mailq")));
  for (const [label, time, ratio] of [
    ["sendmail", timeSendmail, 1.25],
    ["mailq", timeMailq, 2],
  ] as const) {
    const times = await compare(time);
    const figure = { label, unit: "ms", ...times.mmdf } as const;
    yield { ...figure, beside: { name: "node -e 0", ...times.node }, target: { ratio } };
    yield { ...figure, beside: { name: POSTFIX, ...times.postfix } };
  }

  const delays = await interleave(
    rounds,
    {
      mmdf: () => timeToMaildir(mmdf),
      postfix: () => timeToMaildir(postfix),
    },
    { runsInRound },
  );
  const sent = 1 + 2 * rounds * runsInRound;
  for (const mta of [mmdf, postfix]) await confirmArrivals(mta, maildirCounter(mta.maildir), sent);
  yield {
    label: "From sendmail's exit to the Maildir",
    unit: "ms",
    ...delays.mmdf,
    beside: { name: POSTFIX, ...delays.postfix },
    target: { value: 20 },
  };
}
