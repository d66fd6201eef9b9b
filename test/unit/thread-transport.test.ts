// What depends on the order of messages between threads, which test/system/tls-threads.test.ts cannot arrange.

import { expect, test, vi } from "vitest";
import type { ConnectionCommand } from "../../src/smtpd/tls-threads/messages.ts";
import { ThreadTransport } from "../../src/smtpd/tls-threads/thread-transport.ts";

function secureTransport() {
  const sent: ConnectionCommand[] = [];
  const hooks = {
    idleTimeoutMs: () => 1000,
    onIdle: vi.fn(),
    onTlsStarted: vi.fn(),
    onTlsFailed: vi.fn(),
    onClosed: vi.fn(),
  };
  const transport = new ThreadTransport(1, (command) => sent.push(command), hooks);
  transport.onEvent({ kind: "tlsStarted", id: 1, handshake: { version: "", cipher: "", peer: undefined } });
  return { transport, sent, hooks };
}

test("a client is not idle if a reply was on its way when the thread's timer expired", () => {
  const { transport, sent, hooks } = secureTransport();
  transport.write("250 OK\r\n");
  transport.onEvent({ kind: "idle", id: 1, commandCount: 0 });
  expect(hooks.onIdle).not.toHaveBeenCalled();
  expect(sent.at(-1)).toEqual({ kind: "restartIdleTimer", id: 1, idleTimeoutMs: 1000 });
  transport.onEvent({ kind: "idle", id: 1, commandCount: sent.length });
  expect(hooks.onIdle).toHaveBeenCalledOnce();
});

test("if both sides close at once, the session hears of it once, and reads and waits no further", async () => {
  const { transport, hooks } = secureTransport();
  transport.write("x".repeat(100_000));
  const drained = transport.waitForDrain();
  transport.close();
  transport.onEvent({ kind: "data", id: 1, text: "NOOP\r\n" });
  transport.onEvent({ kind: "closed", id: 1 });
  transport.onEvent({ kind: "released", id: 1 });
  await drained;
  expect(await transport.input.readCommand()).toBeUndefined();
  expect(hooks.onClosed).toHaveBeenCalledOnce();
});
