import { MessageChannel } from "node:worker_threads";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { RpcNotSentError, RpcPeer } from "../../src/base/async/rpc.ts";
import { OfferedStreams, readOfferedBytes, readOfferedStream } from "../../src/base/async/rpc-streams.ts";
import { collect } from "../support/scratch.ts";

function connect(procedures, options = {}) {
  const { port1, port2 } = new MessageChannel();
  onTestFinished(() => port1.close());
  const posted = vi.spyOn(port1, "postMessage");
  return { client: new RpcPeer(port1, {}, options), server: new RpcPeer(port2, procedures, options), posted };
}

describe.each([false, true])("with isBatched %s", (isBatched) => {
  test("calls start in order, and each gets its own result or error", async () => {
    const started = [];
    const { client, posted } = connect(
      {
        note: (name) => void started.push(name),
        slow: (name) => new Promise((resolve) => setImmediate(() => resolve(name), started.push(name))),
        fail: () => Promise.reject(Object.assign(new Error("no space"), { code: "ENOSPC" })),
      },
      { isBatched },
    );
    const slow = client.call("slow", "first");
    client.notify("note", "second");
    client.notify("fail");
    await expect(client.call("fail")).rejects.toMatchObject({ message: "no space", code: "ENOSPC" });
    expect([await slow, started]).toEqual(["first", ["first", "second"]]);
    expect(posted).toHaveBeenCalledTimes(isBatched ? 1 : 4);
  });

  test("an argument or a result that cannot be copied fails only its own call", async () => {
    const { client } = connect({ echo: (value) => value, closure: () => () => {} }, { isBatched });
    const calls = [
      client.call("echo", 1),
      client.call("echo", () => {}),
      client.call("closure"),
      client.call("echo", 2),
    ];
    expect(await Promise.allSettled(calls)).toMatchObject([
      { value: 1 },
      { reason: expect.any(RpcNotSentError) },
      { reason: { message: expect.stringMatching(/could not be cloned/) } },
      { value: 2 },
    ]);
  });
});

test("closing rejects the calls that are waiting, and later ones", async () => {
  const { client } = connect({ hang: () => new Promise(() => {}) });
  const waiting = client.call("hang");
  const reason = new Error("the thread has ended");
  client.close(reason);
  await expect(waiting).rejects.toBe(reason);
  await expect(client.call("hang")).rejects.toBe(reason);
});

test("a stream is read only as far as it is asked for, and is closed when its reader stops", async () => {
  const streams = new OfferedStreams();
  const { client } = connect(streams.procedures);
  const source = { count: 0, isClosed: false };
  function* count() {
    try {
      for (;;) yield ++source.count;
    } finally {
      source.isClosed = true;
    }
  }
  for await (const number of readOfferedStream(client, streams.offer(count()))) if (number === 3) break;
  await expect.poll(() => source).toEqual({ count: 3, isClosed: true });
});

test("bytes arrive whole and stay usable at their source, and a stream that fails never looks complete", async () => {
  const streams = new OfferedStreams();
  const { client } = connect(streams.procedures);
  const bytes = Buffer.from([0, 255, 13, 10, 7]);
  async function* read(error?) {
    yield bytes.subarray(0, 2);
    yield bytes.subarray(2);
    if (error) throw error;
  }
  const receive = (id) => collect(readOfferedBytes(client, id));
  expect([await receive(streams.offerBytes(read())), bytes.length]).toEqual([await collect([bytes]), 5]);
  await expect(receive(streams.offerBytes(read(new Error("lost"))))).rejects.toThrow("lost");
  const withdrawn = streams.offerBytes(read());
  await streams.close(withdrawn);
  await expect(receive(withdrawn)).rejects.toThrow("closed");
});
