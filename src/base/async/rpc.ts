/**
 * Remote procedure calls between two threads. Each side has an RpcPeer, which serves its own procedures and calls the
 * other's. Calls start in the order in which they were made.
 *
 * Arguments and results are copied as by `structuredClone`: a Buffer arrives as a Uint8Array, and an instance loses its
 * class. A call rejects with a copy of what the procedure threw, or with the error given to `close`. It has no deadline
 * of its own.
 */

import { errorCode, errorText } from "../errors.ts";

/** A Worker, or its `parentPort`. */
export interface RpcPort {
  postMessage(messages: unknown, transferList: ArrayBuffer[]): void;
  on(event: "message", listener: (messages: RpcMessage[]) => void): unknown;
}

/** Turns an error into plain data, and back. Both sides must use the same one. */
export interface ErrorCodec<Data> {
  encode(error: unknown): Data;
  decode(data: Data): Error;
}

export interface PlainError {
  message: string;
  code: string | undefined;
}

export const PLAIN_ERRORS: ErrorCodec<PlainError> = {
  encode: (error) => ({ message: errorText(error), code: errorCode(error) }),
  decode: ({ message, code }) => Object.assign(new Error(message), { code }),
};

export interface RpcOptions {
  errors?: ErrorCodec<unknown>;
  /**
   * Sends the messages of one turn of the event loop together, which is much cheaper for many small calls. The
   * arguments are then copied only at the end of the turn.
   */
  isBatched?: boolean;
}

/** The arguments could not be copied, so the procedure has not run. */
export class RpcNotSentError extends Error {}

/** A procedure returns this to move `buffers`, which are part of `value`, without a copy. The caller gets `value`. */
export class TransferredResult<Value> {
  readonly value: Value;
  readonly buffers: ArrayBuffer[];

  constructor(value: Value, buffers: ArrayBuffer[]) {
    this.value = value;
    this.buffers = buffers;
  }
}

interface RpcCall {
  /** A call with no `id` gets no answer. */
  id: number | undefined;
  name: string;
  args: unknown[];
}

type RpcMessage = RpcCall | { id: number; value: unknown } | { id: number; error: unknown };

interface PendingCall {
  resolve(value: unknown): void;
  reject(error: Error): void;
}

type Procedures<Side> = Record<keyof Side, (...args: never[]) => unknown>;
type Received<Result> = Result extends TransferredResult<infer Value> ? Value : Result;

interface Outgoing {
  message: RpcMessage;
  buffers: ArrayBuffer[];
}

export class RpcPeer<Remote extends Procedures<Remote>> {
  readonly #port: RpcPort;
  readonly #local: object;
  readonly #errors: ErrorCodec<unknown>;
  readonly #isBatched: boolean;
  readonly #pendingCalls = new Map<number, PendingCall>();
  #lastCallId = 0;
  #unsent: Outgoing[] = [];
  #closeReason: Error | undefined;

  /** The members of `local` are the procedures that the other side may call. */
  constructor(port: RpcPort, local: object, { errors = PLAIN_ERRORS, isBatched = false }: RpcOptions = {}) {
    this.#port = port;
    this.#local = local;
    this.#errors = errors;
    this.#isBatched = isBatched;
    port.on("message", (messages) => {
      for (const message of messages) this.#receive(message);
    });
  }

  call<Name extends keyof Remote & string>(
    name: Name,
    ...args: Parameters<Remote[Name]>
  ): Promise<Received<Awaited<ReturnType<Remote[Name]>>>> {
    if (this.#closeReason) return Promise.reject(this.#closeReason);
    return new Promise((resolve, reject) => {
      const id = ++this.#lastCallId;
      this.#pendingCalls.set(id, { resolve, reject });
      this.#send({ id, name, args });
    });
  }

  /** Calls a procedure, and ignores how it ends. */
  notify<Name extends keyof Remote & string>(name: Name, ...args: Parameters<Remote[Name]>): void {
    this.#send({ id: undefined, name, args });
  }

  /** Call this when the other thread has ended. All calls, now and later, reject with `reason`. */
  close(reason: Error): void {
    this.#closeReason ??= reason;
    for (const call of this.#pendingCalls.values()) call.reject(reason);
    this.#pendingCalls.clear();
  }

  #receive(message: RpcMessage): void {
    if ("name" in message) void this.#run(message);
    else if ("error" in message) this.#takeCall(message.id)?.reject(this.#errors.decode(message.error));
    else this.#takeCall(message.id)?.resolve(message.value);
  }

  #takeCall(id: number): PendingCall | undefined {
    const call = this.#pendingCalls.get(id);
    this.#pendingCalls.delete(id);
    return call;
  }

  async #run({ id, name, args }: RpcCall): Promise<void> {
    try {
      // The types of `call` and `notify` have checked the name and the arguments.
      const procedure = Reflect.get(this.#local, name) as (...args: unknown[]) => unknown;
      const result = await procedure.apply(this.#local, args);
      if (id === undefined) return;
      if (result instanceof TransferredResult) this.#send({ id, value: result.value }, result.buffers);
      else this.#send({ id, value: result });
    } catch (error) {
      if (id !== undefined) this.#send({ id, error: this.#errors.encode(error) });
    }
  }

  #send(message: RpcMessage, buffers: ArrayBuffer[] = []): void {
    if (this.#closeReason) return;
    this.#unsent.push({ message, buffers });
    if (!this.#isBatched) this.#flush();
    else if (this.#unsent.length === 1) setImmediate(() => this.#flush());
  }

  #flush(): void {
    const batch = this.#unsent;
    this.#unsent = [];
    this.#post(batch);
  }

  #post(batch: Outgoing[]): void {
    try {
      this.#port.postMessage(
        batch.map(({ message }) => message),
        batch.flatMap(({ buffers }) => buffers),
      );
    } catch (error) {
      // One message that cannot be copied must not fail the others.
      for (const outgoing of batch) {
        if (batch.length > 1) this.#post([outgoing]);
        else this.#onNotSent(outgoing.message, error);
      }
    }
  }

  #onNotSent(message: RpcMessage, error: unknown): void {
    const { id } = message;
    if (id === undefined) return;
    if ("name" in message) this.#takeCall(id)?.reject(new RpcNotSentError(errorText(error)));
    else if ("value" in message) this.#send({ id, error: this.#errors.encode(error) });
  }
}
