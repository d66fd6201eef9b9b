/** Measures whether long tables and long lists cost more per entry than short ones. */

import type { Measurement } from "../report/measurement.ts";
import { awaitArrivals, confirmArrivals } from "../rig/arrivals.ts";
import { BenchSmtpClient } from "../rig/client.ts";
import { interleave } from "../rig/rounds.ts";
import { createTempDirectory, withCleanupScope } from "../rig/scope.ts";
import { measureMs } from "../rig/timing.ts";
import { peakRssMb } from "../rig/usage.ts";
import { Mmdf, type MmdfSetup } from "../servers/mmdf.ts";
import { ACCOUNT, HOST } from "../servers/mta.ts";
import { startPeer } from "../servers/peer.ts";
import { startSink } from "../servers/sink.ts";
import { type BenchPlan, formatWithCommas } from "./benchmark.ts";

const SHORT_TABLE_ENTRIES = 100;
/** Stepping by a prime spreads the lookups over the whole table. */
const LOOKUP_STRIDE = 7919;

interface Lookup {
  setup(entries: number): Omit<MmdfSetup, "relay">;
  /** Returns an address that is accepted only if this entry is found. */
  address(entry: number): string;
}

const lines = (count: number, line: (index: number) => string): string =>
  Array.from({ length: count }, (_, index) => `${line(index)}\n`).join("");

const LOOKUPS: Record<string, Lookup> = {
  aliases: {
    setup: (entries) => ({
      settings: { aliases: "aliases" },
      files: { aliases: lines(entries, (index) => `name${index}: ${ACCOUNT}`) },
    }),
    address: (entry) => `name${entry}@${HOST}`,
  },
  "hosts in tables": {
    setup: (entries) => ({
      settings: {
        tables: { hosts: "hosts", smtp: "smtp" },
        hostTables: [{ suffix: "far.test", table: "hosts" }],
      },
      smtp: { table: "smtp" },
      files: {
        hosts: lines(entries, (index) => `h${index}: h${index}.far.test`),
        smtp: lines(entries, (index) => `h${index}.far.test: 127.0.0.1`),
      },
    }),
    address: (entry) => `carol@h${entry}.far.test`,
  },
};

/** Returns a function that measures RCPT commands per second, for names from all over the table. */
async function prepareLookups(
  lookup: Lookup,
  entries: number,
  batches: number,
): Promise<() => Promise<number>> {
  const mmdf = await Mmdf.start({ relay: (await startSink()).port, ...lookup.setup(entries) });
  const client = await BenchSmtpClient.open(mmdf.port);
  let entry = 0;
  const nextAddress = (): string => {
    entry += LOOKUP_STRIDE;
    return lookup.address(entry % entries);
  };
  const sendBatches = async (): Promise<void> => {
    for (let batch = 0; batch < batches; batch++) {
      await client.sendEnvelope(Array.from({ length: SHORT_TABLE_ENTRIES }, nextAddress));
      await client.command("RSET");
    }
  };
  await sendBatches(); // reads the table, and warms up
  return async () => ((batches * SHORT_TABLE_ENTRIES) / (await measureMs(sendBatches))) * 1000;
}

export async function* tables({ rounds, scaled }: BenchPlan): AsyncIterable<Measurement> {
  const entries = scaled(100_000, SHORT_TABLE_ENTRIES);
  const batches = scaled(50);
  for (const [name, lookup] of Object.entries(LOOKUPS)) {
    const { long, short } = await withCleanupScope(async () =>
      interleave(
        rounds,
        {
          long: await prepareLookups(lookup, entries, batches),
          short: await prepareLookups(lookup, SHORT_TABLE_ENTRIES, batches),
        },
        { runsInRound: 3 },
      ),
    );
    yield {
      label: `Addresses routed, with ${formatWithCommas(entries)} ${name}`,
      unit: "/s",
      ...long,
      beside: { name: `with ${SHORT_TABLE_ENTRIES}`, ...short },
      target: { ratio: 0.9 },
    };
  }
}

/** Returns list members per second, timed from MAIL until the last member has a copy. */
async function measureListRate(members: number): Promise<number> {
  const { port: relay, arrived } = await startPeer();
  const folder = createTempDirectory({ members: lines(members, (index) => `member${index}@far.test`) });
  const files = { aliases: `all: :include:${folder}/members\n` };
  const mmdf = await Mmdf.start({ relay, settings: { aliases: "aliases" }, files });
  const client = await BenchSmtpClient.open(mmdf.port);
  const time = await measureMs(async () => {
    await client.send(`all@${HOST}`);
    await awaitArrivals(mmdf, arrived, members);
  });
  await confirmArrivals(mmdf, arrived, members);
  return (members / time) * 1000;
}

/** Returns the daemon's peak memory, once every member of a list in `lists` has a copy of one post. */
async function measureManagedListMemory(members: number): Promise<number> {
  const { port: relay, arrived } = await startPeer();
  const files = { members: lines(members, (index) => `member${index}@far.test`) };
  const lists = { all: { members: "./members", posters: "anybody" } };
  const mmdf = await Mmdf.start({ relay, settings: { lists }, files });
  const client = await BenchSmtpClient.open(mmdf.port);
  // An author in another domain would need a DMARC lookup, and the benchmark's name server fails every query.
  await client.send(`all@${HOST}`, `From: ${ACCOUNT}@${HOST}\r\nSubject: bench\r\n\r\nhello\r\n`);
  await awaitArrivals(mmdf, arrived, members);
  await confirmArrivals(mmdf, arrived, members);
  return peakRssMb(mmdf.pid);
}

export async function* list({ rounds, scaled }: BenchPlan): AsyncIterable<Measurement> {
  const shortListSize = scaled(5000);
  const { long, short } = await interleave(rounds, {
    long: () => withCleanupScope(() => measureListRate(shortListSize * 10)),
    short: () => withCleanupScope(() => measureListRate(shortListSize)),
  });
  yield {
    label: `Members reached, of a list of ${formatWithCommas(shortListSize * 10)}`,
    unit: "/s",
    ...long,
    beside: { name: `of ${formatWithCommas(shortListSize)}`, ...short },
    target: { ratio: 0.8 },
  };

  const memory = await interleave(rounds, {
    long: () => withCleanupScope(() => measureManagedListMemory(shortListSize * 10)),
    short: () => withCleanupScope(() => measureManagedListMemory(shortListSize * 2)),
  });
  yield {
    label: `Peak memory, for a managed list of ${formatWithCommas(shortListSize * 10)}`,
    unit: "MB",
    ...memory.long,
    beside: { name: `of ${formatWithCommas(shortListSize * 2)}`, ...memory.short },
    target: { ratio: 1.25 },
  };
}
