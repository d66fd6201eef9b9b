/**
 * What the main thread and a TLS thread tell each other about their connections. Text has one character for each
 * byte, because a string crosses between threads faster than a buffer does.
 */

import type { ListenerTlsSettings } from "../listener-tls.ts";
import type { TlsHandshake } from "../smtp-server-adapter.ts";

/** A thread stops reading from a client once the session has this much of its text still to read. */
export const INPUT_WINDOW_BYTES = 65_536;

/** A client's socket, on which the TLS handshake is the next thing to happen. */
export interface DetachedSocket {
  fd: number;
  /** The start of the handshake, if it was read together with a PROXY header. */
  unread: string;
}

export interface OpenCommand {
  kind: "open";
  id: number;
  socket: DetachedSocket;
  idleTimeoutMs: number;
  settingsId: string;
  /** This is left out if it is the same as the last time for this `settingsId`. */
  settings: ListenerTlsSettings | undefined;
}

export type ConnectionCommand = { id: number } & (
  | { kind: "write"; text: string }
  | { kind: "consumed"; bytes: number }
  | { kind: "restartIdleTimer"; idleTimeoutMs: number }
  | { kind: "drain" | "close" | "destroy" }
);

/** A thread answers "ping" with "pong" once it has carried out the commands that came before. */
export type TlsThreadCommand = OpenCommand | ConnectionCommand | { kind: "ping" };

export type ConnectionEvent = { id: number } & (
  | { kind: "tlsStarted"; handshake: TlsHandshake }
  | { kind: "tlsFailed"; reason: string }
  | { kind: "data"; text: string }
  | { kind: "idle"; commandCount: number }
  // "closed" ends the session, and "released" follows when the descriptor has been closed too.
  | { kind: "end" | "drained" | "closed" | "released" }
);

export type TlsThreadEvent = ConnectionEvent | { kind: "ready" } | { kind: "pong" };

export interface TlsThreadData {
  /** The id of the last connection whose descriptor the thread has taken. This memory outlives the thread. */
  lastOpenedId: BigInt64Array;
}

/** Returns a function that collects messages, and posts those of one turn of the event loop together. */
export function batchMessages<Message>(post: (batch: Message[]) => void): (message: Message) => void {
  let batch: Message[] = [];
  const flush = (): void => {
    const full = batch;
    batch = [];
    post(full);
  };
  return (message) => {
    if (batch.length === 0) setImmediate(flush);
    batch.push(message);
  };
}
