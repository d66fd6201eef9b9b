/**
 * The entry point of `npm run bench` (see docs/internals/speed.md). It runs in the root of the checkout.
 * The exit status is 1 if a part fails, for example because a message is lost. A missed target is only
 * printed.
 */

import { writeFileSync } from "node:fs";
import { availableParallelism, cpus, tmpdir } from "node:os";
import { resolve } from "node:path";
import { parseArgs } from "node:util";
import { errorText } from "../src/base/errors.ts";
import { cluster, database } from "./parts/cluster.ts";
import { commands } from "./parts/commands.ts";
import { checkedCrowd, crowd } from "./parts/crowds.ts";
import { history } from "./parts/history.ts";
import { hosted } from "./parts/hosted.ts";
import { http } from "./parts/api.ts";
import { idle } from "./parts/idle.ts";
import { million } from "./parts/million.ts";
import type { Benchmark, BenchPlan } from "./parts/benchmark.ts";
import { queued, space } from "./parts/queued.ts";
import { flush, recipients, reload } from "./parts/stalls.ts";
import { list, tables } from "./parts/tables.ts";
import { threads } from "./parts/threads.ts";
import { THROUGHPUT } from "./parts/throughput.ts";
import { formatCells, HEADINGS, type BenchResults } from "./report/measurement.ts";
import { mergeResultFiles, publishResults } from "./report/publish.ts";
import { formatConditions, formatTerminalRow } from "./report/tables.ts";
import { runForOutput } from "./rig/programs.ts";
import { runAllCleanups, withCleanupScope } from "./rig/scope.ts";
import { readPostfixDefault } from "./servers/postfix.ts";

/** These parts run only when they are named. Their figures are in docs/internals/speed.md. */
const WITH_POSTGRES = new Set(["hosted", "cluster", "database"]);

const PARTS = new Map<string, Benchmark>(
  Object.entries({
    ...THROUGHPUT,
    http,
    hosted,
    threads,
    commands,
    idle,
    tables,
    list,
    queued,
    space,
    million,
    history,
    reload,
    recipients,
    flush,
    crowd,
    "checked-crowd": checkedCrowd,
    cluster,
    database,
  }),
);

const USAGE = `usage: npm run bench -- [--rounds N] [--scale F] [--json FILE] [NAME...]
       npm run bench -- --publish FILE...
names: ${[...PARTS.keys()].join(" ")}`;

const OPTIONS = {
  rounds: { type: "string", default: "3" },
  scale: { type: "string", default: "1" },
  json: { type: "string" },
  publish: { type: "string" },
  help: { type: "boolean" },
} as const;

async function describeMachine(): Promise<string> {
  if (process.getuid?.() !== 0) throw new Error("only root can start Postfix");
  const postfix = await readPostfixDefault("mail_version").catch((error: unknown) => {
    throw new Error(`Postfix must be installed, though not configured: ${errorText(error)}`);
  });
  const fileSystem = (await runForOutput(["findmnt", "-fno", "FSTYPE", "-T", tmpdir()])).trim();
  const processor = `${availableParallelism()} cores of ${cpus()[0]?.model.trim()}`;
  return `${processor}, ${fileSystem}, Node ${process.versions.node}, Postfix ${postfix}`;
}

/**
 * Adds each measurement to `results`, and returns the exit status. A part that fails does not stop the
 * others.
 */
async function runParts(names: string[], results: BenchResults, save: () => void): Promise<number> {
  const { rounds, scale, figures } = results;
  const plan: BenchPlan = {
    rounds,
    scaled: (count, minimum = 1) => Math.max(minimum, Math.round(count * scale)),
  };
  let status = 0;
  console.log(`${formatConditions(results)}\n\n${formatTerminalRow(HEADINGS)}`);
  for (const [name, part] of PARTS) {
    const isSelected = names.length > 0 ? names.includes(name) : !WITH_POSTGRES.has(name);
    if (!isSelected) continue;
    await withCleanupScope(async () => {
      for await (const figure of part(plan)) {
        figures.push({ part: name, ...figure });
        console.log(formatTerminalRow(formatCells(figure)));
        save();
      }
    }).catch((error: unknown) => {
      console.error(`${name} FAILED: ${errorText(error)}`);
      status = 1;
    });
  }
  return status;
}

async function runCommandLine(args: string[], callerDirectory: string): Promise<number> {
  const { values, positionals } = parseArgs({ args, options: OPTIONS, allowPositionals: true });
  if (values.publish !== undefined) {
    const toPath = (file: string): string => resolve(callerDirectory, file);
    publishResults(mergeResultFiles([toPath(values.publish), ...positionals.map(toPath)], [...PARTS.keys()]));
    return 0;
  }
  if (values.help) {
    console.log(USAGE);
    return 0;
  }
  const rounds = Number(values.rounds);
  const scale = Number(values.scale);
  if (!Number.isInteger(rounds) || rounds < 1) throw new Error("--rounds takes a whole number, 1 or more");
  if (!(scale > 0 && scale <= 1)) throw new Error("--scale takes a number above 0, up to 1");
  const unknown = positionals.find((name) => !PARTS.has(name));
  if (unknown !== undefined) throw new Error(`there is no part "${unknown}"\n${USAGE}`);

  const results: BenchResults = { machine: await describeMachine(), rounds, scale, figures: [] };
  const save = (): void => {
    if (values.json) {
      writeFileSync(resolve(callerDirectory, values.json), `${JSON.stringify(results, null, 2)}\n`);
    }
  };
  save();
  return runParts(positionals, results, save);
}

/** Paths in `args` are relative to `callerDirectory`. */
export async function main(args: string[], callerDirectory: string): Promise<number> {
  process.umask(0o022); // the servers drop root, and must still be able to read their files
  for (const signal of ["SIGINT", "SIGTERM"]) {
    process.on(signal, () => {
      void runAllCleanups().then(() => process.exit(1));
    });
  }
  try {
    return await runCommandLine(args, callerDirectory);
  } catch (error) {
    console.error(`bench: ${errorText(error)}`);
    return 2;
  }
}
