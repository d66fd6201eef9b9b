import { expect, test } from "vitest";
import { rejectAtTimeout, waitAtMost } from "../../src/base/async/timeout.ts";

const HOUR_MS = 3_600_000;
const never = new Promise<string>(() => {});
const tooLate = new Error("too late");

test("waitAtMost settles as the work does, or gives up on it", async () => {
  expect(await waitAtMost(HOUR_MS, Promise.resolve("done"), "late")).toBe("done");
  await expect(waitAtMost(HOUR_MS, Promise.reject(new Error("failed")))).rejects.toThrow("failed");
  expect(await waitAtMost(1, never)).toBeUndefined();
  expect(await waitAtMost(1, never, "late")).toBe("late");
});

test("rejectAtTimeout rejects with its own error, whatever the work does about the signal", async () => {
  const run = (durationMs: number, work: (signal: AbortSignal) => Promise<string>) =>
    rejectAtTimeout(durationMs, work, () => tooLate);
  expect(await run(HOUR_MS, () => Promise.resolve("done"))).toBe("done");
  await expect(run(1, () => never)).rejects.toBe(tooLate);

  let reason: unknown;
  const failOnAbort = (signal: AbortSignal) =>
    new Promise<string>((_resolve, reject) => {
      signal.addEventListener("abort", () => {
        reason = signal.reason;
        reject(new Error("aborted"));
      });
    });
  await expect(run(1, failOnAbort)).rejects.toBe(tooLate);
  expect(reason).toBe(tooLate);
});
