/**
 * The main function of a TLS thread. It runs the same transports as the main thread does, and relays between them
 * and their sessions. If it throws, the thread ends and Node closes its sockets.
 */

import { Socket } from "node:net";
import { parentPort, workerData } from "node:worker_threads";
import { createTransportFactory } from "../listener-tls.ts";
import type { SmtpdTransport, SmtpdTransportFactory } from "../smtp-server-adapter.ts";
import {
  batchMessages,
  type ConnectionCommand,
  INPUT_WINDOW_BYTES,
  type OpenCommand,
  type TlsThreadCommand,
  type TlsThreadData,
  type TlsThreadEvent,
} from "./messages.ts";

const { lastOpenedId } = workerData as TlsThreadData;
const send = batchMessages<TlsThreadEvent>((batch) => parentPort?.postMessage(batch, []));
const factories = new Map<string, SmtpdTransportFactory>();
const connections = new Map<number, RelayedConnection>();

class RelayedConnection {
  readonly #id: number;
  readonly #transport: SmtpdTransport;
  #idleTimeoutMs: number;
  #commandCount = 0;
  #unconsumedBytes = 0;
  #resumeReading: (() => void) | undefined;

  constructor({ id, idleTimeoutMs }: OpenCommand, factory: SmtpdTransportFactory, socket: Socket) {
    this.#id = id;
    this.#idleTimeoutMs = idleTimeoutMs;
    this.#transport = factory.create(socket, {
      idleTimeoutMs: () => this.#idleTimeoutMs,
      onIdle: () => send({ kind: "idle", id, commandCount: this.#commandCount }),
      onTlsStarted: (handshake) => send({ kind: "tlsStarted", id, handshake }),
      onTlsFailed: (reason) => send({ kind: "tlsFailed", id, reason }),
      onClosed: () => send({ kind: "closed", id }),
    });
    this.#transport.start("implicit", () => void this.#relayInput());
  }

  run(command: ConnectionCommand): void {
    const transport = this.#transport;
    this.#commandCount++;
    switch (command.kind) {
      case "write":
        transport.write(command.text);
        break;
      case "consumed":
        this.#unconsumedBytes -= command.bytes;
        this.#resumeReading?.();
        break;
      case "restartIdleTimer":
        this.#idleTimeoutMs = command.idleTimeoutMs;
        transport.restartIdleTimer();
        break;
      case "drain":
        void this.#reportDrained();
        break;
      case "close":
        transport.close();
        break;
      case "destroy":
        transport.destroy();
        break;
    }
  }

  async #reportDrained(): Promise<void> {
    if (this.#transport.needsDrain) await this.#transport.waitForDrain();
    send({ kind: "drained", id: this.#id });
  }

  async #relayInput(): Promise<void> {
    try {
      for (;;) {
        const bytes = await this.#transport.input.readBytes(INPUT_WINDOW_BYTES);
        send({ kind: "data", id: this.#id, text: bytes.toString("latin1") });
        this.#unconsumedBytes += bytes.length;
        while (this.#unconsumedBytes >= INPUT_WINDOW_BYTES) {
          await new Promise<void>((resolve) => (this.#resumeReading = resolve));
        }
      }
    } catch {
      // This input has no minimum data rate, so a read fails only when the client has nothing more to send.
      send({ kind: "end", id: this.#id });
    }
  }
}

function open(command: OpenCommand): void {
  const { id, settingsId, settings } = command;
  if (settings) factories.set(settingsId, createTransportFactory(settings));
  const factory = factories.get(settingsId);
  if (!factory) throw new Error("a connection came before its TLS settings");
  const socket = new Socket({ fd: command.socket.fd, allowHalfOpen: true });
  Atomics.store(lastOpenedId, 0, BigInt(id));
  if (command.socket.unread !== "") socket.unshift(command.socket.unread, "latin1");
  connections.set(id, new RelayedConnection(command, factory, socket));
  // This comes last because smtp-server removes the socket's listeners when it starts TLS.
  socket.once("close", () => {
    // The TLS socket closes just after this one, and may still have a failed handshake to report.
    setImmediate(() => {
      connections.delete(id);
      send({ kind: "released", id });
    });
  });
}

parentPort?.on("message", (commands: TlsThreadCommand[]) => {
  for (const command of commands) {
    if (command.kind === "open") open(command);
    else if (command.kind === "ping") send({ kind: "pong" });
    else connections.get(command.id)?.run(command);
  }
});
send({ kind: "ready" });
