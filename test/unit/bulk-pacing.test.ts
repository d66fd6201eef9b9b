import { setImmediate as nextTurn } from "node:timers/promises";
import { expect, onTestFinished, test, vi } from "vitest";
import { paceBulkTransfer, postponeBulkTransfers } from "../../src/base/async/bulk-pacing.ts";
import { RecentContent } from "../../src/queue/sqlite/recent-content.ts";
import { concatStreams } from "../../src/mail/message/lines.ts";
import { SmtpInput } from "../../src/smtpd/input.ts";

const CHUNK = Buffer.from(`${"x".repeat(62)}\r\n`.repeat(1024));

function inputWith(chunks: Buffer[]): SmtpInput {
  const input = new SmtpInput();
  for (const chunk of chunks) input.write(chunk);
  input.end(".\r\n");
  return input;
}

test("many large messages are read a little in each turn of the event loop, and a small one does not wait", async () => {
  const received: number[] = Array(50).fill(0);
  const total = () => received.reduce((sum, count) => sum + count);
  const transfers = received.map(async (_, index) => {
    for await (const chunk of inputWith(Array(20).fill(CHUNK)).beginContent()) {
      received[index] += chunk.length / CHUNK.length;
    }
  });
  await nextTurn(); // each input begins with one chunk that it has read already
  while (total() < 500) {
    const before = total();
    await nextTurn();
    expect(total() - before).toBeLessThanOrEqual(8);
  }
  expect(Math.min(...received)).toBeGreaterThanOrEqual(9);

  const before = total();
  for await (const _ of inputWith([Buffer.from("small\r\n")]).beginContent());
  expect(total()).toBe(before);

  await Promise.all(transfers);
  expect(total()).toBe(1000);
});

test("a large message takes no chunk from its socket while it waits for a turn, except before its first", async () => {
  const input = new SmtpInput();
  const content = input.beginContent()[Symbol.asyncIterator]();
  async function readInFullTurn(): Promise<{ tookChunkEarly: boolean }> {
    await paceBulkTransfer(2 ** 20);
    let hasRead = false;
    const reading = content.next().then(() => (hasRead = true));
    input.write(CHUNK);
    await new Promise((resolve) => process.nextTick(resolve));
    expect(hasRead).toBe(false);
    const tookChunkEarly = input.hasUnread;
    await reading;
    return { tookChunkEarly };
  }
  expect(await readInFullTurn()).toEqual({ tookChunkEarly: true });
  input.write(CHUNK);
  await content.next();
  expect(await readInFullTurn()).toEqual({ tookChunkEarly: false });
});

test("bulk transfers wait while clients keep connecting, but not for ever", async () => {
  vi.useFakeTimers({ toFake: ["performance"] });
  onTestFinished(() => void vi.useRealTimers());
  let resumed = 0;
  const transfers = Array.from({ length: 10 }, () => paceBulkTransfer(2 ** 20).then(() => resumed++));
  async function connectClients() {
    for (let count = 0; count < 5; count++) {
      postponeBulkTransfers();
      await nextTurn();
    }
  }
  await nextTurn();
  const before = resumed;
  await connectClients();
  expect(resumed).toBe(before);
  vi.advanceTimersByTime(100);
  await connectClients();
  expect(resumed).toBe(before + 1);
  await Promise.all(transfers);
});

test("a copy of recent content is whole or missing, and the copies are bounded and expire", async () => {
  const recent = new RecentContent();
  async function record(id: string, chunkCount: number) {
    for await (const _ of recent.record(id, concatStreams(Array(chunkCount).fill(CHUNK))));
    return recent.find(id)?.length;
  }
  expect(await record("large", 100)).toBeUndefined();
  const lengths = await Promise.all(Array.from({ length: 1000 }, (_, id) => record(String(id), 2)));
  expect(lengths.filter((length) => length !== undefined && length !== 2)).toEqual([]);
  expect(lengths.filter(Boolean).length).toBeLessThanOrEqual(64);
  const kept = String(lengths.indexOf(2));
  expect(recent.find(kept)).toHaveLength(2);
  await expect.poll(() => recent.find(kept)).toBeUndefined();
});
