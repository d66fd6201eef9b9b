/**
 * A transport that begins on the main thread, and moves to a TLS thread at the start of the handshake if the pool
 * offers one. If the socket cannot move, it stays. Clear text never goes to another thread, so none of it can be
 * taken for text that came under TLS (RFC 3207 §4.2).
 */

import type { Socket } from "node:net";
import { duplicateSocketDescriptor } from "../../base/os/posix.ts";
import type { SmtpInput } from "../input.ts";
import type { ListenerTls } from "../listener-tls.ts";
import type { SmtpdTransport, SmtpdTransportHooks } from "../smtp-server-adapter.ts";
import type { DetachedSocket } from "./messages.ts";
import type { TlsThreadPool } from "./pool.ts";
import type { StartedTransport } from "./thread-transport.ts";

/** Closes the socket, but not its connection. Returns undefined, and changes nothing, if that cannot be done now. */
function detachSocket(socket: Socket): DetachedSocket | undefined {
  // Replies that the kernel has not yet taken would be lost.
  if (!socket.writable || socket.writableLength > 0) return undefined;
  const fd = duplicateSocketDescriptor(socket);
  if (fd === undefined) return undefined;
  socket.unpipe().pause();
  const unread = socket.read() as Buffer | null;
  socket.destroy();
  return { fd, unread: unread?.toString("latin1") ?? "" };
}

export class MovableTransport implements SmtpdTransport {
  readonly #socket: Socket;
  readonly #hooks: SmtpdTransportHooks;
  readonly #tls: ListenerTls;
  readonly #pool: TlsThreadPool;
  readonly #local: SmtpdTransport;
  #current: StartedTransport;

  constructor(socket: Socket, hooks: SmtpdTransportHooks, tls: ListenerTls, pool: TlsThreadPool) {
    this.#socket = socket;
    this.#hooks = hooks;
    this.#tls = tls;
    this.#pool = pool;
    this.#local = tls.factory.create(socket, {
      ...hooks,
      onClosed: () => {
        if (this.#current === this.#local) hooks.onClosed();
      },
    });
    this.#current = this.#local;
  }

  get input(): SmtpInput {
    return this.#current.input;
  }

  get isSecure(): boolean {
    return this.#current.isSecure;
  }

  get isClosed(): boolean {
    return this.#current.isClosed;
  }

  get needsDrain(): boolean {
    return this.#current.needsDrain;
  }

  start(tls: "implicit" | "later", onReady: () => void): void {
    const hasMoved = tls === "implicit" && this.#moveToThread(onReady);
    if (!hasMoved) this.#local.start(tls, onReady);
  }

  startTls(): void {
    if (!this.#moveToThread()) this.#local.startTls();
  }

  write(text: string): void {
    this.#current.write(text);
  }

  waitForDrain(): Promise<void> {
    return this.#current.waitForDrain();
  }

  restartIdleTimer(): void {
    this.#current.restartIdleTimer();
  }

  close(): void {
    this.#current.close();
  }

  destroy(): void {
    this.#current.destroy();
  }

  #moveToThread(onReady?: () => void): boolean {
    const thread = this.#pool.chooseThread();
    const detached = thread && detachSocket(this.#socket);
    if (!detached) return false;
    this.#local.input.close();
    this.#current = thread.open(detached, this.#tls.settings, {
      ...this.#hooks,
      onTlsStarted: (handshake) => {
        this.#hooks.onTlsStarted(handshake);
        onReady?.();
      },
    });
    return true;
  }
}
