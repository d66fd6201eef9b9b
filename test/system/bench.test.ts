import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { estimateCeiling } from "../../bench/parts/threads.ts";
import { renderChart } from "../../bench/report/chart.ts";
import { formatCells } from "../../bench/report/measurement.ts";
import { mergeResultFiles } from "../../bench/report/publish.ts";
import { interleave, seriesOf } from "../../bench/rig/rounds.ts";
import { needs, needsRoot, PATH } from "../support/needs.ts";
import { scratch } from "../support/scratch.ts";
import { ROOT, run } from "../support/site.ts";

function bench(context, args, path = PATH) {
  needs(context, "postfix");
  needsRoot(context);
  const argv = [
    process.execPath,
    join(ROOT, "scripts/bench.js"),
    "--rounds",
    "1",
    "--scale",
    "0.002",
    ...args,
  ];
  return run(argv, { env: { PATH: path } });
}

test("the benchmark measures both systems, and saves every round", async (context) => {
  const file = join(scratch(), "figures.json");
  const { stdout, ...ending } = await bench(context, ["--rounds", "2", "--json", file, "relay", "queued"]);
  expect(ending).toEqual({ status: 0, stderr: "" });
  expect(stdout).toMatch(/^Relay, 20 sessions .*\/s +Postfix: .* [\d.]+\S+ to [\d.]+\S+ .* (yes|NO)$/m);
  const { figures } = JSON.parse(readFileSync(file, "utf8"));
  const twoRounds = [expect.toSatisfy((value) => value > 0), expect.toSatisfy((value) => value > 0)];
  expect(figures.map(({ part, label, rounds, beside }) => [part, label, rounds, beside.rounds])).toEqual([
    ["relay", "Relay, 20 sessions", twoRounds, twoRounds],
    ["queued", "100 queued: list as JSON", twoRounds, twoRounds],
    ["queued", "100 queued: hold them all", twoRounds, twoRounds],
  ]);
});

test("the benchmark reports CPU time by thread", async (context) => {
  const { stdout, ...ending } = await bench(context, ["threads"]);
  expect(ending).toEqual({ status: 0, stderr: "" });
  expect(stdout).toMatch(
    /^20 sessions: CPU a message, main thread +[1-9][\d,.]* \S+s +no session thread: [1-9]/m,
  );
  expect(stdout).toMatch(/^A handshake for each message: CPU a message, main thread +[1-9]/m);
  expect(stdout).toMatch(/^100 KB with DKIM: estimated ceiling, 32 cores +[\d,.]+\/s /m);
});

test("a ceiling is set by the main thread or by all the cores, whichever is full first", () => {
  expect([8, 32].map((cores) => estimateCeiling({ main: 100, other: 1500 }, cores))).toEqual([5000, 10_000]);
});

test("the benchmark fails when a message goes missing", async (context) => {
  // The last -m wins, so this sends two of the three that warm the server up.
  const folder = scratch({
    "smtp-source": '#!/bin/bash\nPATH=/usr/sbin exec smtp-source "${@:1:$#-1}" -m2 "${@: -1}"\n',
  });
  const { status, stdout, stderr } = await bench(context, ["relay"], `${folder}:${PATH}`);
  expect(stderr).toBe("relay FAILED: messages that arrived through Postfix: 2, but there should be 3\n");
  expect(stdout).not.toContain("Relay");
  expect(status).toBe(1);
});

test("the benchmark's report counts a higher rate and a lower time as better", () => {
  const figure = {
    label: "a < b",
    ...seriesOf([300, 100, 800]),
    beside: { name: "Postfix", ...seriesOf([100, 150, 200]) },
    target: { ratio: 1 },
  };
  const rate = { ...figure, unit: "/s" } as const;
  const time = { ...figure, unit: "ms" } as const;
  expect(formatCells(rate)).toEqual([
    "a < b",
    "300/s",
    "Postfix: 150/s",
    "2.00×",
    "0.67× to 4.00×",
    "≥ 1×",
    "yes",
  ]);
  expect(formatCells(time)).toEqual([
    "a < b",
    "300 ms",
    "Postfix: 150 ms",
    "2.00×",
    "0.67× to 4.00×",
    "≤ 1×",
    "NO",
  ]);
  expect(renderChart([rate, time])).toMatch(
    />a &#60; b<[^]*>2\.00× \(0\.67× to 4\.00×\)<[^]*>0\.50× \(0\.25× to 1\.50×\)</,
  );
});

test.for([
  ["no ratio", [5, 3, 9], undefined, "3 ms to 9 ms"],
  ["a round with no ratio", [5, 3, 9], [1, 0, 1], "3 ms to 9 ms"],
  ["one round", [5], [1], ""],
] as const)("the range of a figure with %s", ([, rounds, others, range]) => {
  const beside = others && { name: "Postfix", ...seriesOf([...others]) };
  const figure = { label: "wait", unit: "ms", ...seriesOf([...rounds]), beside } as const;
  expect(formatCells(figure)[4]).toBe(range);
  expect(renderChart([figure])).not.toMatch(/NaN|Infinity/);
});

test("measurements take turns, and a round's value is the median of its runs", async () => {
  let calls = 0;
  const count = async () => ++calls;
  expect(await interleave(2, { first: count, second: count }, { runsInRound: 3 })).toEqual({
    first: { value: 6, rounds: [3, 9] },
    second: { value: 7, rounds: [4, 10] },
  });
});

test("publishing merges runs by part, and refuses too few rounds or another machine", () => {
  const saved = (value, parts, conditions = {}) => {
    const figures = parts.map((part) => ({ part, label: part, unit: "/s", ...seriesOf([value]) }));
    return JSON.stringify({ machine: "oak", rounds: 3, scale: 1, figures, ...conditions });
  };
  const folder = scratch({
    all: saved(1, ["relay", "idle", "queued"]),
    more: saved(2, ["hosted", "idle"]),
    short: saved(3, ["relay"], { rounds: 2 }),
    elsewhere: saved(4, ["relay"], { machine: "elm" }),
  });
  const mergeWith = (name) =>
    mergeResultFiles([join(folder, "all"), join(folder, name)], ["relay", "hosted", "idle", "queued"]);
  expect(mergeWith("more").figures.map(({ label, value }) => `${label} ${value}`)).toEqual([
    "relay 1",
    "hosted 2",
    "idle 2",
    "queued 1",
  ]);
  expect(() => mergeWith("short")).toThrow("short was measured with --rounds 2, but a range needs 3 or more");
  expect(() => mergeWith("elsewhere")).toThrow(/elsewhere has "elm.*all has "oak/);
});
