/** Measures one, two and three nodes on one PostgreSQL, and what a message costs the database. */

import { createSocket } from "node:dgram";
import { once } from "node:events";
import packet from "dns-packet";
import type { Measurement } from "../report/measurement.ts";
import { awaitArrivals, confirmArrivals } from "../rig/arrivals.ts";
import { BenchSmtpClient } from "../rig/client.ts";
import { measureThroughput, smtpSource } from "../rig/load.ts";
import { runForOutput } from "../rig/programs.ts";
import { interleave, type Series } from "../rig/rounds.ts";
import { addCleanup, withCleanupScope } from "../rig/scope.ts";
import { measureMs } from "../rig/timing.ts";
import { cpuTimeMs, sum } from "../rig/usage.ts";
import { Mmdf, type MmdfSetup } from "../servers/mmdf.ts";
import { REMOTE_RECIPIENT } from "../servers/mta.ts";
import { startPeer } from "../servers/peer.ts";
import { Postgres } from "../servers/postgres.ts";
import { startSink } from "../servers/sink.ts";
import type { Benchmark } from "./benchmark.ts";

const DOMAINS = 100;
const SESSIONS = 30;
const REPLY_DELAY_MS = 500;

/** Starts a name server that gives every name the address 127.0.0.1 and no MX record. */
async function startNameServer(): Promise<string> {
  const socket = createSocket("udp4", (query, { port, address }) => {
    const { id, questions = [] } = packet.decode(query);
    const answers = questions
      .filter(({ type }) => type === "A")
      .map(({ name }) => ({ name, type: "A" as const, ttl: 3600, data: "127.0.0.1" }));
    socket.send(
      packet.encode({ type: "response", id, flags: packet.RECURSION_AVAILABLE, questions, answers }),
      port,
      address,
    );
  });
  await once(socket.bind(0, "127.0.0.1"), "listening");
  addCleanup(() => socket.close());
  return `127.0.0.1:${socket.address().port}`;
}

/**
 * `time` is CPU time in milliseconds. `log` is the write-ahead log, and `history` is the history's tables
 * and indexes, both in MB.
 */
type Cost = Record<"time" | "log" | "history", number>;

async function startCluster(
  size: number,
  setup: MmdfSetup,
): Promise<{ nodes: [Mmdf, ...Mmdf[]]; cost: () => Promise<Cost> }> {
  const postgres = await Postgres.start();
  addCleanup(() => postgres.remove());
  const { name, url } = await postgres.createDatabase();
  const start = (number: number): Promise<Mmdf> =>
    Mmdf.start({ ...setup, settings: { ...setup.settings, queue: { url, node: `node${number}` } } });
  const nodes: [Mmdf, ...Mmdf[]] = [await start(1)];
  while (nodes.length < size) nodes.push(await start(nodes.length + 1));
  const megabytes = async (bytes: string): Promise<number> =>
    Number(await postgres.query(name, `SELECT ${bytes}`)) / 1e6;
  const tables = ["messages", "recipients", "events", "names"].map(
    (table) => `pg_total_relation_size('${table}')`,
  );
  const cost = async (): Promise<Cost> => ({
    time: cpuTimeMs(postgres.pid),
    log: await megabytes("pg_current_wal_lsn() - '0/0'"),
    history: await megabytes(tables.join(" + ")),
  });
  return { nodes, cost };
}

/** Returns a function that adds to `costs` the cost per thousand messages since this call. */
async function startCostMeter(
  cost: () => Promise<Cost>,
  costs: Cost[],
): Promise<(messages: number) => Promise<void>> {
  const before = await cost();
  return async (messages) => {
    const after = await cost();
    const perThousand = (kind: keyof Cost): number => ((after[kind] - before[kind]) / messages) * 1000;
    costs.push({ time: perThousand("time"), log: perThousand("log"), history: perThousand("history") });
  };
}

/**
 * Returns messages per second. The mail is queued while delivery is paused, and timed from when it resumes.
 */
async function measureSlowPeers(size: number, count: number, costs: Cost[] = []): Promise<number> {
  const { port, arrived } = await startPeer({ replyDelayMs: REPLY_DELAY_MS });
  const settings = { dns: { servers: await startNameServer() } };
  const { nodes, cost } = await startCluster(size, {
    relay: port,
    smtp: { relay: undefined, port },
    settings,
  });
  const [first] = nodes;
  await runForOutput(first.command("queue", "pause", "--all"));
  const recordCost = await startCostMeter(cost, costs);
  let remaining = count;
  const session = async (_: unknown, index: number): Promise<void> => {
    const client = await BenchSmtpClient.open((nodes[index % size] ?? first).port);
    while (remaining > 0) {
      remaining--;
      await client.send(`carol@far${remaining % DOMAINS}.test`);
    }
    await client.quit();
  };
  await Promise.all(Array.from({ length: SESSIONS }, session));
  await runForOutput(first.command("queue", "resume", "--all"));
  const time = await measureMs(() => awaitArrivals(first, arrived, count));
  await confirmArrivals(first, arrived, count);
  await recordCost(count);
  return (count / time) * 1000;
}

/** Returns messages per second on PostgreSQL if `costs` is given, and otherwise on SQLite. */
async function measureFullSpeedRelay(count: number, costs?: Cost[]): Promise<number> {
  const { port: relay, arrived } = await startSink();
  const load = { source: smtpSource(REMOTE_RECIPIENT), arrived };
  if (!costs) return measureThroughput({ ...load, mta: await Mmdf.start({ relay }) }, count);
  const { nodes, cost } = await startCluster(1, { relay });
  const recordCost = await startCostMeter(cost, costs);
  const rate = await measureThroughput({ ...load, mta: nodes[0] }, count);
  await recordCost(arrived());
  return rate;
}

function costFigures(when: string, costs: Cost[]): Measurement[] {
  const mean = (kind: keyof Cost): Series => {
    const rounds = costs.map((cost) => cost[kind]);
    return { value: sum(rounds) / rounds.length, rounds };
  };
  return [
    { label: `Database CPU for 1,000, ${when}`, unit: "ms", ...mean("time") },
    { label: `Database log for 1,000, ${when}`, unit: "MB", ...mean("log") },
    { label: `History of 1,000, ${when}`, unit: "MB", ...mean("history") },
  ];
}

export const cluster: Benchmark = async function* ({ rounds, scaled }) {
  const costs: Cost[] = [];
  const round = (size: number) => () =>
    withCleanupScope(() => measureSlowPeers(size, scaled(6000), size === 3 ? costs : []));
  const { one, two, three } = await interleave(rounds, {
    one: round(1),
    two: round(2),
    three: round(3),
  });
  const beside = { name: "1 node", ...one };
  yield { label: "Slow peers, 1 node", unit: "/s", ...one };
  yield { label: "Slow peers, 2 nodes", unit: "/s", ...two, beside };
  yield { label: "Slow peers, 3 nodes", unit: "/s", ...three, beside };
  yield* costFigures("3 nodes", costs);
};

export const database: Benchmark = async function* ({ rounds, scaled }) {
  const costs: Cost[] = [];
  const round = (recordedCosts?: Cost[]) => () =>
    withCleanupScope(() => measureFullSpeedRelay(scaled(10_000), recordedCosts));
  const { postgres, sqlite } = await interleave(rounds, { postgres: round(costs), sqlite: round() });
  yield {
    label: "Relay, 1 node on PostgreSQL",
    unit: "/s",
    ...postgres,
    beside: { name: "SQLite", ...sqlite },
  };
  yield* costFigures("flat out", costs);
};
