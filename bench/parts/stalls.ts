/** Measures the slowest small SMTP transaction while the daemon handles a large table, list or queue. */

import { appendFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { Measurement } from "../report/measurement.ts";
import { expectCount } from "../rig/arrivals.ts";
import { fillMmdfQueue, SEED_MESSAGE_COUNT } from "../rig/backlog.ts";
import { BenchSmtpClient } from "../rig/client.ts";
import { probeDuring } from "../rig/probe.ts";
import { runForOutput } from "../rig/programs.ts";
import { interleave, measuredOnce, type Series } from "../rig/rounds.ts";
import { createTempDirectory, withCleanupScope } from "../rig/scope.ts";
import { peakRssMb } from "../rig/usage.ts";
import { Mmdf } from "../servers/mmdf.ts";
import { HOST, REMOTE_RECIPIENT } from "../servers/mta.ts";
import { startSink } from "../servers/sink.ts";
import { type BenchPlan, formatWithCommas } from "./benchmark.ts";

/** The probe goes on for this long after an event, so that it also meets the work that the event leaves behind. */
const AFTERMATH_MS = 1500;

const lines = (count: number, line: (index: number) => string): string =>
  Array.from({ length: count }, (_, index) => `${line(index)}\n`).join("");

async function worstDuring(mmdf: Mmdf, event: () => Promise<unknown>, recipient?: string): Promise<number> {
  const eventAndAftermath = async (): Promise<void> => {
    await event();
    await sleep(AFTERMATH_MS);
  };
  return (await probeDuring(mmdf.port, eventAndAftermath, recipient)).worstMs;
}

const stallFigure = (event: string, worst: Series): Measurement => ({
  label: `Worst wait: ${event}`,
  unit: "ms",
  ...worst,
  target: { value: 250 },
});

export async function* reload({ rounds, scaled }: BenchPlan): AsyncIterable<Measurement> {
  const count = scaled(500_000);
  const folder = createTempDirectory({
    aliases: lines(count, (index) => `name${index}: person${index}@far.test`),
    senders: lines(count, (index) => `sender${index}@spam${index % 1000}.test refuse`),
  });
  const aliases = join(folder, "aliases");
  const settings = { aliases, access: { senders: join(folder, "senders") } };
  const mmdf = await Mmdf.start({ relay: (await startSink()).port, settings });
  // Each of the probe's transactions looks in both tables.
  const recipient = `name0@${HOST}`;
  let addedCount = 0;
  async function addAlias(): Promise<void> {
    const name = `added${addedCount++}`;
    appendFileSync(aliases, `${name}: ${REMOTE_RECIPIENT}\n`);
    await (await BenchSmtpClient.open(mmdf.port)).send(`${name}@${HOST}`);
  }
  const worst = await interleave(rounds, {
    reload: () => worstDuring(mmdf, () => runForOutput(mmdf.command("reload")), recipient),
    append: () => worstDuring(mmdf, addAlias, recipient),
  });
  yield stallFigure(`reload, two tables of ${formatWithCommas(count)} lines`, worst.reload);
  yield stallFigure("a line appended to one of them", worst.append);
  yield {
    label: "Peak memory with those tables",
    unit: "MB",
    ...measuredOnce(peakRssMb(mmdf.pid)),
    target: { value: 300 },
  };
}

async function worstDuringLongList(members: number): Promise<number> {
  const folder = createTempDirectory({ members: lines(members, (index) => `member${index}@far.test`) });
  const files = { aliases: `all: :include:${folder}/members\n` };
  const mmdf = await Mmdf.start({ relay: (await startSink()).port, settings: { aliases: "aliases" }, files });
  return worstDuring(mmdf, async () => (await BenchSmtpClient.open(mmdf.port)).send(`all@${HOST}`));
}

export async function* recipients({ rounds, scaled }: BenchPlan): AsyncIterable<Measurement> {
  const members = scaled(50_000);
  const { worst } = await interleave(rounds, {
    worst: () => withCleanupScope(() => worstDuringLongList(members)),
  });
  yield stallFigure(`accepting ${formatWithCommas(members)} recipients`, worst);
}

async function worstDuringFlush(messages: number, destinations: number): Promise<number> {
  const mmdf = await Mmdf.start({ relay: (await startSink()).port });
  await fillMmdfQueue(mmdf, { messages, destinations, size: 300 });
  await mmdf.resume();
  expectCount("messages queued", await mmdf.queued(), messages);
  return worstDuring(mmdf, () => runForOutput(mmdf.command("queue", "flush")));
}

export async function* flush({ rounds, scaled }: BenchPlan): AsyncIterable<Measurement> {
  const messages = scaled(200_000, SEED_MESSAGE_COUNT + 1);
  const { worst } = await interleave(rounds, {
    worst: () => withCleanupScope(() => worstDuringFlush(messages, scaled(2000, 2))),
  });
  yield stallFigure(`queue flush, ${formatWithCommas(messages)} queued`, worst);
}
