/**
 * Measures the CPU time of each message, on the daemon's main thread and elsewhere, and estimates from it the rate
 * that more cores would allow.
 */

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

const CORE_COUNTS = [8, 32];

async function measureCost(workload: Workload, count: number): Promise<CpuCost> {
  const setup = await workload("mmdf");
  const { pid } = setup.mta;
  let mainBefore = 0;
  let totalBefore = 0;
  // The last call of the source sends the timed messages, so the warm-up is left out.
  const source: typeof setup.source = (port, batch) => {
    mainBefore = mainThreadCpuTimeMs(pid);
    totalBefore = cpuTimeMs(pid);
    return setup.source(port, batch);
  };
  await measureThroughput({ ...setup, source }, count);
  const mainMs = mainThreadCpuTimeMs(pid) - mainBefore;
  const otherMs = Math.max(0, cpuTimeMs(pid) - totalBefore - mainMs);
  return { main: (mainMs * 1000) / count, other: (otherMs * 1000) / count };
}

/** By Amdahl's law: the main thread's work cannot be shared, and the rest is assumed to spread evenly. */
export const estimateCeiling = ({ main, other }: CpuCost, cores: number): number =>
  1e6 / Math.max(main, (main + other) / cores);

export async function* threads({ rounds, scaled }: BenchPlan): AsyncIterable<Measurement> {
  for (const { label, count, workload } of THREAD_WORKLOADS) {
    const costs: CpuCost[] = [];
    for (let round = 0; round < rounds; round++) {
      costs.push(await withCleanupScope(() => measureCost(workload, scaled(count))));
    }
    yield {
      label: `${label}: CPU a message, main thread`,
      unit: "µs",
      ...seriesOf(costs.map(({ main }) => main)),
    };
    yield {
      label: `${label}: CPU a message, other threads`,
      unit: "µs",
      ...seriesOf(costs.map(({ other }) => other)),
    };
    for (const cores of CORE_COUNTS) {
      const ceiling = seriesOf(costs.map((cost) => estimateCeiling(cost, cores)));
      yield { label: `${label}: estimated ceiling, ${cores} cores`, unit: "/s", ...ceiling };
    }
  }
}
