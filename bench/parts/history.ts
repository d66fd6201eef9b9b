/** Measures `mmdf search` over a history that is as long as the default limits allow. */

import { statSync } from "node:fs";
import { CONFIG_DEFAULTS } from "../../src/config/model/defaults.ts";
import type { Measurement } from "../report/measurement.ts";
import { expectCount } from "../rig/arrivals.ts";
import { fillMmdfHistory } from "../rig/backlog.ts";
import { countLines } from "../rig/programs.ts";
import { interleave, measuredOnce } from "../rig/rounds.ts";
import { measureMs } from "../rig/timing.ts";
import { Mmdf } from "../servers/mmdf.ts";
import { startSink } from "../servers/sink.ts";
import { type BenchPlan, formatWithCommas } from "./benchmark.ts";

export async function* history({ rounds, scaled }: BenchPlan): AsyncIterable<Measurement> {
  const messages = scaled(CONFIG_DEFAULTS.history.messages, 10);
  const mmdf = await Mmdf.start({ relay: (await startSink()).port });
  await fillMmdfHistory(mmdf, { messages, destinations: 1, size: 300 });
  await mmdf.resume();
  const labelled = (what: string): string => `${formatWithCommas(messages)} delivered: ${what}`;
  yield {
    label: labelled("size of the database"),
    unit: "MB",
    ...measuredOnce(statSync(mmdf.database).size / 1e6),
  };

  // Each search finds at most one message, and so reads the whole history.
  const searches: [flag: string, value: string, matches: number][] = [
    ["--recipient", "u1@history.test", 1],
    ["--domain", "b\u00fccher.test", 0],
    ["--sender", "@absent.test", 0],
    ["--subject", "gr\u00fc\u00dfe", 0],
    ["--login", "absent", 0],
    ["--client", "2001:db8::/32", 0],
    ["--outcome", "bounced", 0],
    ["--until", "2000-01-01", 0],
  ];
  for (const [flag, value, matches] of searches) {
    const argv = mmdf.command("search", "--json", flag, value);
    const { time } = await interleave(rounds, {
      time: () => measureMs(async () => expectCount("messages found", await countLines(argv), matches)),
    });
    yield { label: labelled(`search ${flag}`), unit: "ms", ...time, target: { value: 1000 } };
  }
}
