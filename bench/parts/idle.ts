/** Measures the memory and CPU that an idle server uses. */

import { copyFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { type Measurement, POSTFIX } from "../report/measurement.ts";
import { runForOutput } from "../rig/programs.ts";
import { repeatRound } from "../rig/rounds.ts";
import { createTempDirectory, withCleanupScope } from "../rig/scope.ts";
import { cpuTimeMs, pssMb } from "../rig/usage.ts";
import { Mmdf } from "../servers/mmdf.ts";
import { startPostfix } from "../servers/postfix.ts";
import { startSink } from "../servers/sink.ts";
import type { BenchPlan } from "./benchmark.ts";

/** V8 collects garbage two or three times, beginning about eight seconds after start-up. */
const SETTLE_TIME_MS = 25_000;
const SAMPLE_PERIOD_MS = 10_000;

type IdleCost = Record<"mmdfMb" | "postfixMb" | "mmdfCpuPercent" | "postfixCpuPercent", number>;

async function measureIdleCost({ scaled }: BenchPlan): Promise<IdleCost> {
  // The daemon gets its own copy of Node. PSS divides shared pages among processes, so sharing the
  // benchmark's copy would make the daemon look smaller.
  const node = join(createTempDirectory(), "node");
  copyFileSync(process.execPath, node);
  await runForOutput(["sync", node]);
  await runForOutput(["dd", `if=${node}`, "iflag=nocache", "count=0"]); // evicts it from the cache, as after a boot

  const relay = (await startSink()).port;
  const mmdf = await Mmdf.start({ relay, program: [node, resolve("bin/mmdf")] });
  // The smtpd that answers the start-up probe would otherwise stay for 100 seconds.
  const postfix = await startPostfix({ relay, settings: { max_idle: "1s" } });
  await sleep(scaled(SETTLE_TIME_MS));

  const periodMs = scaled(SAMPLE_PERIOD_MS);
  const [mmdfCpuPercent = NaN, postfixCpuPercent = NaN] = await Promise.all(
    [mmdf, postfix].map(async ({ pid }) => {
      const before = cpuTimeMs(pid);
      await sleep(periodMs);
      return ((cpuTimeMs(pid) - before) / periodMs) * 100;
    }),
  );
  return { mmdfMb: pssMb(mmdf.pid), postfixMb: pssMb(postfix.pid), mmdfCpuPercent, postfixCpuPercent };
}

export async function* idle(plan: BenchPlan): AsyncIterable<Measurement> {
  const cost = await repeatRound(plan.rounds, () => withCleanupScope(() => measureIdleCost(plan)));
  yield {
    label: "Idle: memory (PSS)",
    unit: "MB",
    ...cost.mmdfMb,
    beside: { name: POSTFIX, ...cost.postfixMb },
    target: { value: 70 },
  };
  yield {
    label: "Idle: processor",
    unit: "% CPU",
    ...cost.mmdfCpuPercent,
    beside: { name: POSTFIX, ...cost.postfixCpuPercent },
    target: { value: 0.1 }, // the smallest value that top shows
  };
}
