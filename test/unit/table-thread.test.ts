// A table that is parsed on a thread of the pool must be the same as one that is parsed whole, whatever the thread does.

import { Worker } from "node:worker_threads";
import { afterEach, beforeAll, expect, test, vi } from "vitest";
import { JobThread } from "../../src/base/async/job-thread.ts";
import { currentProblems, forgetProblems } from "../../src/base/health.ts";
import { wasUpgradedSinceStart } from "../../src/base/installation.ts";
import { Diagnostics } from "../../src/config/diagnostics.ts";
import { TableFileIndex } from "../../src/tables/file-index.ts";
import { KEYED_KINDS, type KeyedKind, tableFormatOf } from "../../src/tables/formats.ts";
import { allowTableThread } from "../../src/tables/parse-chunks.ts";
import { WHOLE_TABLE } from "../../src/tables/syntax.ts";
import { mixedLines } from "../support/table-lines.ts";

vi.mock("../../src/base/installation.ts", { spy: true });

vi.mock("node:os", async (importOriginal) => ({
  ...(await importOriginal()),
  availableParallelism: () => 2,
}));

const TEXT = mixedLines(50_000, 1).join("\n");
const realRun = Object.getOwnPropertyDescriptor(JobThread.prototype, "run")!.value;

beforeAll(allowTableThread);
afterEach(() => {
  vi.restoreAllMocks();
  forgetProblems(Infinity);
});

/** Builds an index, compares it with a parse of the whole text, and returns the share that the main thread parsed. */
async function buildAndCompare(kind: KeyedKind = "aliases"): Promise<number> {
  const format = tableFormatOf(kind, "table");
  const parse = vi.fn(format.parse);
  const counted = { ...format, parse };
  const index = await TableFileIndex.build(Buffer.from(TEXT), counted);
  const parsedHere = parse.mock.calls.reduce((sum, [text]) => sum + text.length, 0);
  counted.parse = format.parse as typeof parse;

  const expectedWarnings = new Diagnostics();
  const expected = format.parse(TEXT, expectedWarnings, WHOLE_TABLE);
  const keys = [...new Set(expected.map(({ key }) => key.toLowerCase()))];
  const found = keys.flatMap((key) => index.find(key)).toSorted((a, b) => a.place.line! - b.place.line!);
  expect(JSON.stringify(found) === JSON.stringify(expected), "the entries are the same").toBe(true);

  const warnings = new Diagnostics();
  await index.check(warnings);
  const sorted = ({ all }) => all.map((warning) => JSON.stringify(warning)).toSorted();
  expect(sorted(warnings)).toEqual(sorted(expectedWarnings));
  return parsedHere / TEXT.length;
}

test.each(KEYED_KINDS)(
  "a thread finds the same entries, lines and warnings in a table of kind %s",
  async (kind) => {
    expect(await buildAndCompare(kind)).toBe(0);
    expect(currentProblems()).toEqual([]);
  },
);

test("the thread has only a small part of the table at a time, so that other jobs get their turns", async () => {
  const sizes: number[] = [];
  vi.spyOn(JobThread.prototype, "run").mockImplementation(function (this: JobThread, ...args) {
    expect(this.jobCount).toBe(0);
    const { texts } = args[1] as { texts: Buffer[] };
    // The whole of each underlying buffer is copied to the thread.
    sizes.push(texts.reduce((sum, { buffer }) => sum + buffer.byteLength, 0));
    return realRun.apply(this, args);
  });
  expect(await buildAndCompare()).toBe(0);
  expect(Math.max(...sizes)).toBeLessThan(150_000);
});

test.each([
  ["dies", (worker: Worker) => void worker.terminate(), 60_000, "stopped before its job was done"],
  ["hangs", () => {}, 50, "timed out"],
])("if the thread %s, the main thread parses the rest", async (_, inPlaceOfJob, timeoutMs, cause) => {
  vi.spyOn(JobThread.prototype, "run")
    .mockImplementationOnce(realRun)
    .mockImplementationOnce(function (this: JobThread, name, input, callbacks) {
      vi.spyOn(Worker.prototype, "postMessage").mockImplementationOnce(function (this: Worker) {
        inPlaceOfJob(this);
      });
      return realRun.call(this, name, input, callbacks, timeoutMs);
    });
  const parsedHere = await buildAndCompare();
  expect(parsedHere).toBeGreaterThan(0.5);
  expect(parsedHere).toBeLessThan(1);
  expect(currentProblems()).toMatchObject([{ kind: "table", text: expect.stringContaining(cause) }]);

  expect(await buildAndCompare()).toBe(0);
  expect(currentProblems()).toEqual([]);
});

test("after an upgrade in place, the results of the new release's parser are not used", async () => {
  vi.mocked(wasUpgradedSinceStart).mockReturnValueOnce(true);
  expect(await buildAndCompare()).toBe(1);
  expect(currentProblems()).toEqual([]);
});
