/**
 * The main thread's side of a connection whose socket is on a TLS thread. To the session it is a transport like any
 * other, which begins with the handshake. Each direction holds a bounded amount of text. Nothing here throws.
 */

import { SmtpInput } from "../input.ts";
import type { SmtpdTransport, SmtpdTransportHooks } from "../smtp-server-adapter.ts";
import { type ConnectionCommand, type ConnectionEvent, INPUT_WINDOW_BYTES } from "./messages.ts";

/** After this many bytes of replies, the session waits until the thread has passed them to the kernel. */
const OUTPUT_WINDOW_BYTES = 16_384;

/** A transport whose handshake has already been started. */
export type StartedTransport = Omit<SmtpdTransport, "start" | "startTls">;

export class ThreadTransport implements StartedTransport {
  readonly input = new SmtpInput();
  isSecure = false;
  isClosed = false;
  readonly #id: number;
  readonly #sendToThread: (command: ConnectionCommand) => void;
  readonly #hooks: SmtpdTransportHooks;
  #commandCount = 0;
  /** The input that the session has read, and that the thread has not been told about. */
  #consumedBytes = 0;
  #undrainedBytes = 0;
  #stopWaitingForDrain: (() => void) | undefined;

  constructor(id: number, sendToThread: (command: ConnectionCommand) => void, hooks: SmtpdTransportHooks) {
    this.#id = id;
    this.#sendToThread = sendToThread;
    this.#hooks = hooks;
  }

  get needsDrain(): boolean {
    return this.#undrainedBytes >= OUTPUT_WINDOW_BYTES;
  }

  write(text: string): void {
    if (!this.isSecure || this.isClosed) return;
    const isDraining = this.needsDrain;
    this.#send({ kind: "write", id: this.#id, text });
    this.#undrainedBytes += text.length;
    if (this.needsDrain && !isDraining) this.#send({ kind: "drain", id: this.#id });
  }

  waitForDrain(): Promise<void> {
    if (this.isClosed || !this.needsDrain) return Promise.resolve();
    return new Promise((resolve) => (this.#stopWaitingForDrain = resolve));
  }

  restartIdleTimer(): void {
    this.#send({ kind: "restartIdleTimer", id: this.#id, idleTimeoutMs: this.#hooks.idleTimeoutMs() });
  }

  close(): void {
    if (this.isClosed) return;
    this.#send({ kind: "close", id: this.#id });
    this.#reportClosed();
  }

  destroy(): void {
    this.#send({ kind: "destroy", id: this.#id });
  }

  onEvent(event: ConnectionEvent): void {
    // A handshake that we have broken off is logged too.
    if (this.isClosed && event.kind !== "tlsFailed") return;
    switch (event.kind) {
      case "tlsStarted":
        this.isSecure = true;
        this.#hooks.onTlsStarted(event.handshake);
        break;
      case "tlsFailed":
        this.#hooks.onTlsFailed(event.reason);
        break;
      case "data":
        this.input.write(event.text, "latin1", () => this.#onConsumed(event.text.length));
        break;
      case "end":
        this.input.end();
        break;
      case "idle":
        // If a command was still on its way to the thread, the client may have been waiting for us.
        if (event.commandCount === this.#commandCount) this.#hooks.onIdle();
        else this.restartIdleTimer();
        break;
      case "drained":
        this.#undrainedBytes = 0;
        this.#stopWaitingForDrain?.();
        break;
      case "closed":
      case "released":
        this.#reportClosed();
        break;
    }
  }

  #onConsumed(bytes: number): void {
    this.#consumedBytes += bytes;
    if (this.#consumedBytes < INPUT_WINDOW_BYTES / 2) return;
    this.#send({ kind: "consumed", id: this.#id, bytes: this.#consumedBytes });
    this.#consumedBytes = 0;
  }

  #send(command: ConnectionCommand): void {
    this.#commandCount++;
    this.#sendToThread(command);
  }

  #reportClosed(): void {
    this.isClosed = true;
    this.input.close();
    this.#stopWaitingForDrain?.();
    this.#hooks.onClosed();
  }
}
