/**
 * Measures lasting load with a session thread and without one: the rate, and the CPU time of each message on the
 * daemon's main thread and elsewhere. From the CPU time it estimates the rate that more cores would allow.
 */

import { resolve } from "node:path";
import type { Measurement } from "../report/measurement.ts";
import { measureThroughput } from "../rig/load.ts";
import { seriesOf } from "../rig/rounds.ts";
import { withCleanupScope } from "../rig/scope.ts";
import { cpuTimeMs, mainThreadCpuTimeMs } from "../rig/usage.ts";
import type { BenchPlan } from "./benchmark.ts";
import { THREAD_WORKLOADS, type Workload } from "./throughput.ts";

/** Microseconds for each message. `other` covers all other threads and child processes. */
interface CpuCost {
  main: number;
  other: number;
}

interface LoadResult extends CpuCost {
  rate: number;
}

const CORE_COUNTS = [8, 32];
/** A session thread starts after about 11 seconds of load, and V8 then has to optimize its code. */
const WARM_UP_MS = 18_000;

async function measureLoad(
  workload: Workload,
  { cores, count, warmUpMs }: { cores: "idle" | "full"; count: number; warmUpMs: number },
): Promise<LoadResult> {
  const program = [
    process.execPath,
    "--require",
    resolve(`bench/rig/cores-${cores}.cjs`),
    resolve("bin/mmdf"),
  ];
  const setup = await workload("mmdf", { program });
  const { pid } = setup.mta;
  let mainBefore = 0;
  let totalBefore = 0;
  // The last call of the source sends the timed messages, so the warm-up is left out.
  const source: typeof setup.source = (port, batch) => {
    mainBefore = mainThreadCpuTimeMs(pid);
    totalBefore = cpuTimeMs(pid);
    return setup.source(port, batch);
  };
  const rate = await measureThroughput({ ...setup, source, warmUpMs }, count);
  const mainMs = mainThreadCpuTimeMs(pid) - mainBefore;
  const otherMs = Math.max(0, cpuTimeMs(pid) - totalBefore - mainMs);
  return { rate, main: (mainMs * 1000) / count, other: (otherMs * 1000) / count };
}

/** By Amdahl's law: the main thread's work cannot be shared, and the rest is assumed to spread evenly. */
export const estimateCeiling = ({ main, other }: CpuCost, cores: number): number =>
  1e6 / Math.max(main, (main + other) / cores);

export async function* threads({ rounds, scaled }: BenchPlan): AsyncIterable<Measurement> {
  for (const { label, count, workload } of THREAD_WORKLOADS) {
    const results: Record<"idle" | "full", LoadResult[]> = { idle: [], full: [] };
    for (let round = 0; round < rounds; round++) {
      for (const cores of ["full", "idle"] as const) {
        const plan = { cores, count: scaled(count), warmUpMs: scaled(WARM_UP_MS) };
        results[cores].push(await withCleanupScope(() => measureLoad(workload, plan)));
      }
    }
    const compare = (
      name: string,
      unit: Measurement["unit"],
      read: (result: LoadResult) => number,
    ): Measurement => ({
      label: `${label}: ${name}`,
      unit,
      ...seriesOf(results.idle.map(read)),
      beside: { name: "no session thread", ...seriesOf(results.full.map(read)) },
    });
    yield compare("lasting load", "/s", ({ rate }) => rate);
    yield compare("CPU a message, main thread", "µs", ({ main }) => main);
    yield compare("CPU a message, other threads", "µs", ({ other }) => other);
    for (const cores of CORE_COUNTS) {
      yield compare(`estimated ceiling, ${cores} cores`, "/s", (cost) => estimateCeiling(cost, cores));
    }
  }
}
