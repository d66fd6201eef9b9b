import { copyFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test, vi } from "vitest";
import type { Job, JobCallbacks } from "../../src/base/async/job.ts";
import { runInPool } from "../../src/base/async/thread-pool.ts";
import { ROOT } from "../support/site.ts";

const JOBS = {
  echo: "(input) => input",
  threadId: "() => require('node:worker_threads').threadId",
  ask: "async (input, { ask }) => `${await ask(input)}!`",
  fail: "() => { throw Object.assign(new Error('no such table'), { code: 'ENOENT' }); }",
  exit: "() => process.exit(1)",
  spin: "() => { for (;;); }",
};

// The real runner is put beside jobs that only this test has.
const folder = await vi.hoisted(async () => {
  const [{ mkdtempSync }, { tmpdir }] = await Promise.all([import("node:fs"), import("node:os")]);
  return mkdtempSync(`${tmpdir()}/mmdf-threads-`);
});
vi.mock("../../src/base/built-file.ts", () => ({ builtFile: (name: string) => join(folder, name) }));

beforeAll(() => {
  copyFileSync(join(ROOT, "dist/job-runner.thread.cjs"), join(folder, "job-runner.thread.cjs"));
  for (const [name, run] of Object.entries(JOBS)) {
    writeFileSync(join(folder, `${name}.job.cjs`), `exports.job = { name: "${name}", run: ${run} };`);
  }
  return () => rmSync(folder, { recursive: true });
});

const job = (name: string): Job<unknown, unknown, JobCallbacks> => ({
  name,
  run: () => "on the main thread",
});
const options = { timeoutMs: 60_000 };

test("concurrent jobs each get their own result", async () => {
  const inputs = Array.from({ length: 50 }, (_, index) => index);
  expect(await Promise.all(inputs.map((input) => runInPool(job("echo"), input, options)))).toEqual(inputs);
});

test("the pool reuses a thread", async () => {
  const pooled = await runInPool(job("threadId"), undefined, options);
  expect(pooled).toBeGreaterThan(0);
  expect(await runInPool(job("threadId"), undefined, options)).toBe(pooled);
});

test("a callback runs on the main thread, and its error reaches the caller as it was thrown", async () => {
  const ask = (text: string) => Promise.resolve(text.toUpperCase());
  expect(await runInPool(job("ask"), "hello", { ...options, callbacks: { ask } })).toBe("HELLO!");
  const error = new RangeError("the content is lost");
  const callbacks = { ask: () => Promise.reject(error) };
  await expect(runInPool(job("ask"), "hello", { ...options, callbacks })).rejects.toBe(error);
});

test.each([
  ["throws", "fail", 60_000, { message: "no such table", code: "ENOENT" }],
  ["is missing", "missing", 60_000, { code: "MODULE_NOT_FOUND" }],
  ["ends its thread", "exit", 60_000, { message: "a worker thread stopped before its job was done" }],
  ["never ends", "spin", 100, { message: "the job spin timed out on a worker thread" }],
])("a job that %s rejects, and the next one works", async (_, name, timeoutMs, error) => {
  await expect(runInPool(job(name), undefined, { timeoutMs })).rejects.toMatchObject(error);
  expect(await runInPool(job("echo"), "next", options)).toBe("next");
});
