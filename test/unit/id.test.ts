import { expect, onTestFinished, test, vi } from "vitest";
import { isDropId, newDropId, newId } from "../../src/queue/id.ts";

test("sendmail's ids sort by the millisecond, and are never the daemon's", () => {
  vi.useFakeTimers({ now: 1_800_000_000_000 });
  onTestFinished(() => void vi.useRealTimers());
  const ids = Array.from({ length: 2500 }, () => (vi.advanceTimersByTime(1), newDropId()));
  expect(ids).toEqual([...new Set(ids)].sort());
  expect(ids.filter((id) => !isDropId(id))).toEqual([]);
  expect(isDropId(newId())).toBe(false);
});
