/** What a server costs while it has nothing to do. */

import { copyFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { type Figure, POSTFIX } from "../report/figure.ts";
import { run } from "../rig/programs.ts";
import { scratch } from "../rig/scope.ts";
import { processorTime, proportionalSize } from "../rig/usage.ts";
import { Mmdf } from "../servers/mmdf.ts";
import { startPostfix } from "../servers/postfix.ts";
import { startSink } from "../servers/sink.ts";
import type { Plan } from "./part.ts";

/** V8 tidies its heap two or three times, beginning some eight seconds after the start. */
const SETTLING = 25_000;
const WATCHED = 10_000;

export async function* idle({ scaled }: Plan): AsyncIterable<Figure> {
  // PSS divides shared pages among their users, so the benchmark's own Node would flatter the daemon's.
  const node = join(scratch(), "node");
  copyFileSync(process.execPath, node);
  await run(["sync", node]);
  await run(["dd", `if=${node}`, "iflag=nocache", "count=0"]); // to be paged in as after a boot

  const relay = (await startSink()).port;
  const mmdf = await Mmdf.start({ relay, program: [node, resolve("bin/mmdf")] });
  // The smtpd that answers our probe would otherwise linger for 100 seconds.
  const postfix = await startPostfix({ relay, settings: { max_idle: "1s" } });
  await sleep(scaled(SETTLING));

  const period = scaled(WATCHED);
  const [ours = NaN, theirs = NaN] = await Promise.all(
    [mmdf, postfix].map(async ({ pid }) => {
      const before = processorTime(pid);
      await sleep(period);
      return ((processorTime(pid) - before) / period) * 100;
    }),
  );
  yield {
    label: "Idle: memory (PSS)",
    unit: "MB",
    value: proportionalSize(mmdf.pid),
    beside: { name: POSTFIX, value: proportionalSize(postfix.pid) },
    target: { value: 70 },
  };
  yield {
    label: "Idle: processor",
    unit: "% CPU",
    value: ours,
    beside: { name: POSTFIX, value: theirs },
    target: { value: 0.1 }, // the least that top shows
  };
}
