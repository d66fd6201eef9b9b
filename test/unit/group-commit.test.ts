import { expect, onTestFinished, test, vi } from "vitest";
import { SqliteGroupCommit, SYNC_FAILED_CODE } from "../../src/queue/sqlite/group-commit.ts";

/** A write is a string, and its result is that string in upper case. The write "bad" fails its batch. */
function createCommits(commitOnThread?) {
  const batches: string[][] = [];
  function commit(writes: string[]) {
    if (writes.includes("bad")) throw new Error("a bad write");
    batches.push(writes);
    return writes.map((write) => write.toUpperCase());
  }
  return { batches, commits: new SqliteGroupCommit({ commit, commitOnThread }) };
}

/** Returns a group commit that has just committed new mail, on a clock that only the test advances. */
async function createBusyCommits() {
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "performance"] });
  onTestFinished(() => void vi.useRealTimers());
  const { batches, commits } = createCommits();
  await commits.write("message");
  batches.length = 0;
  return {
    addMessage: () => commits.write("message"),
    addOutcome: () => commits.write("outcome", { mayPiggyback: true }),
    batches,
  };
}

const statusesOf = async (promises) => (await Promise.allSettled(promises)).map(({ status }) => status);

test("concurrent writes share a commit, and a bad write fails alone", async () => {
  const { batches, commits } = createCommits();
  expect(await Promise.all(["a", "b"].map((write) => commits.write(write)))).toEqual(["A", "B"]);
  const statuses = await statusesOf(["c", "bad", "d"].map((write) => commits.write(write)));
  expect(statuses).toEqual(["fulfilled", "rejected", "fulfilled"]);
  expect(batches).toEqual([["a", "b"], ["c"], ["d"]]);
});

test("an outcome that waits for a commit does not cut short the gathering of new mail", async () => {
  const { addMessage, addOutcome, batches } = await createBusyCommits();
  const writes = [addOutcome(), addMessage()];
  vi.advanceTimersByTime(5);
  await Promise.all([...writes, addMessage()]);
  expect(batches).toHaveLength(1);
});

test("an outcome is committed alone if no new mail comes", async () => {
  const { addOutcome, batches } = await createBusyCommits();
  const outcome = addOutcome();
  expect(batches).toHaveLength(0);
  vi.advanceTimersByTime(5);
  await outcome;
  expect(batches).toHaveLength(1);
});

test("nothing is committed while the thread has a batch, and draining waits for it", async () => {
  let finish;
  const onThread = vi.fn().mockReturnValueOnce(new Promise((resolve) => (finish = resolve)));
  const { batches, commits } = createCommits(onThread);
  const first = commits.write("a");
  await expect.poll(() => onThread).toHaveBeenCalledOnce();
  const later = [commits.write("b"), commits.write("c")];
  const drained = commits.drain();
  for (let turn = 0; turn < 20; turn++) await new Promise(setImmediate);
  expect(batches).toEqual([]);
  finish(["from the thread"]);
  await drained;
  expect(batches).toEqual([["b", "c"]]);
  expect(await Promise.all([first, ...later])).toEqual(["from the thread", "B", "C"]);
});

test("a batch that the thread has rolled back is tried again, but not one that may be on disk", async () => {
  const syncFailure = Object.assign(new Error("disk I/O error"), { code: SYNC_FAILED_CODE });
  const { batches, commits } = createCommits(
    vi.fn().mockResolvedValueOnce(undefined).mockRejectedValueOnce(syncFailure),
  );
  expect(await statusesOf([commits.write("a"), commits.write("bad")])).toEqual(["fulfilled", "rejected"]);
  expect(await statusesOf([commits.write("b"), commits.write("c")])).toEqual(["rejected", "rejected"]);
  expect(batches).toEqual([["a"]]);
});
