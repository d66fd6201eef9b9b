/**
 * One connection to an SMTP server, through nodemailer. Every override of its internals is here,
 * and has a test on the wire.
 */

import { once } from "node:events";
import { connect, type Socket } from "node:net";
import SMTPConnection, { type SMTPConnectionOptions } from "nodemailer/lib/smtp-connection";
import { coalesced, concatenate } from "../../src/message/lines.ts";
import { LostText } from "../../src/message/text.ts";
import type { Chunks } from "../../src/system/durable.ts";
import { errorCause } from "../../src/system/errors.ts";
import type { Server } from "./servers.ts";
import type { Extensions } from "./wire.ts";

export interface Transaction {
  mail: string;
  rcpts: string[];
  text: Chunks;
}

/** The replies to a transaction, as far as it got. */
export interface Transcript {
  mail?: string;
  rcpts: string[];
  data?: string;
  end?: string;
  /** The final dot has gone out. */
  textSent: boolean;
  /** Why the connection ended, if it did. */
  lost?: string;
}

export interface ClientOptions {
  hello: string;
  timeout: number;
  tls: "none" | "opportunistic" | "required" | "verified";
  login: { user: string; pass: string } | undefined;
  signal: AbortSignal;
}

export class SetupFailure extends Error {
  readonly stage: "connect" | "greeting" | "tls" | "login";
  readonly reply: string | undefined;

  constructor(stage: SetupFailure["stage"], text: string, reply?: string) {
    super(text);
    this.stage = stage;
    this.reply = reply;
  }
}

type Callback = (error: Error | null, reply?: string) => void;

/** What nodemailer's own types hide. */
interface Internals extends SMTPConnection {
  _responseActions: ((reply: string) => void)[];
  _sendCommand(line: string): void;
  _parseEhloExtensions(reply: string): void;
  _actionMAIL(reply: string, callback: Callback): void;
  _actionRCPT(reply: string, callback: Callback): void;
  _actionDATA(reply: string, callback: Callback): void;
  _createSendStream(callback: Callback): { write(): void; end(): void };
}

export const IMPLICIT_TLS_PORT = 465; // RFC 8314 §3.3
const CONNECT_TIMEOUT = 30_000;

function describe(error: Error): string {
  if ("code" in error && error.code === "ETIMEDOUT") return "it stopped answering";
  return error.message.startsWith("Connection closed")
    ? "it closed the connection"
    : errorCause(error).trim();
}

const replyIn = (error: unknown): string | undefined =>
  error instanceof Error && "response" in error && typeof error.response === "string"
    ? error.response
    : undefined;

async function dial({ address, port }: Server, { timeout, signal }: ClientOptions): Promise<Socket> {
  const socket = connect({ host: address, port });
  const timer = setTimeout(() => socket.destroy(new Error("timed out")), Math.min(timeout, CONNECT_TIMEOUT));
  try {
    await once(socket, "connect", { signal });
    return socket;
  } catch (error) {
    socket.destroy();
    throw new SetupFailure("connect", errorCause(error));
  } finally {
    clearTimeout(timer);
  }
}

// The cast only adds the members of Internals, which the class has at run time.
export class Client extends (SMTPConnection as unknown as new (options: SMTPConnectionOptions) => Internals) {
  readonly server: Server;
  readonly openedAt = Date.now();
  extensions: Extensions = new Map();
  #current: { transaction: Transaction; transcript: Transcript } | undefined;
  #lastError: Error | undefined;
  #askedForTls = false;
  /** Ends whatever is being waited for. */
  #interrupt: (() => void) | undefined;

  /** Resolves after the greeting, EHLO, STARTTLS and AUTH. Rejects with SetupFailure. */
  static async open(server: Server, options: ClientOptions): Promise<Client> {
    const client = new Client(server, await dial(server, options), options);
    await client.#until(options.signal, 4 * options.timeout, (done) =>
      client.connect((error) => (error ? client.#fail(error) : done())),
    );
    const failure = (stage: SetupFailure["stage"]): SetupFailure =>
      new SetupFailure(stage, client.#whyLost(), replyIn(client.#lastError));
    if (client.destroyed) throw failure(client.#askedForTls || client.upgrading ? "tls" : "greeting");

    const { login } = options;
    if (!login) return client;
    await client.#until(options.signal, options.timeout, (done) =>
      client.login({ ...login }, (error) => (error ? client.#fail(error) : done())),
    );
    if (client.destroyed) throw failure("login");
    return client;
  }

  private constructor(server: Server, connection: Socket, { hello, timeout, tls }: ClientOptions) {
    super({
      connection,
      host: server.name,
      name: hello,
      secure: server.port === IMPLICIT_TLS_PORT,
      ignoreTLS: tls === "none",
      requireTLS: tls === "required" || tls === "verified",
      opportunisticTLS: true,
      // RFC 7435 §3: any encryption is better than the clear text that we would otherwise use.
      tls: { rejectUnauthorized: tls === "verified" },
      connectionTimeout: timeout,
      greetingTimeout: timeout,
      socketTimeout: 2 * timeout, // RFC 5321 §4.5.3.2.6
    });
    this.server = server;
    this.on("error", (error: Error) => (this.#lastError ??= error));
    this.on("end", () => this.#interrupt?.());
  }

  /** Rejects only with LostText. Afterwards the client is either destroyed, or ready for another. */
  async transact(transaction: Transaction, signal: AbortSignal, deadline: number): Promise<Transcript> {
    const transcript: Transcript = { rcpts: [], textSent: false };
    this.#current = { transaction, transcript };
    // Numbers stand in for the addresses, and _sendCommand puts our own lines in their place.
    const envelope = { from: "", to: transaction.rcpts.map((_, index) => String(index)) };
    await this.#until(signal, deadline, (done) => this.send(envelope, "-", done));
    if (this.#lastError instanceof LostText) throw this.#lastError;
    if (this.destroyed) transcript.lost = this.#whyLost();
    else if (transcript.end === undefined) {
      await this.#until(signal, deadline, (done) =>
        this.reset((error) => (error ? this.#fail(error) : done())),
      );
    }
    this.#current = undefined;
    return transcript;
  }

  /** Extensions are keywords at the start of a line; nodemailer would find them in the greeting too. */
  override _parseEhloExtensions(reply: string): void {
    const offers = reply
      .split("\n")
      .slice(1)
      .map((line) => line.slice(4).trim().split(/[ =]+/));
    this.extensions = new Map(
      offers.map(([keyword = "", ...rest]) => [keyword.toUpperCase(), rest.join(" ")]),
    );
    const itsOwn = ["PIPELINING", "AUTH"].filter((keyword) => this.extensions.has(keyword));
    super._parseEhloExtensions(
      ["250-", ...itsOwn.map((keyword) => `250-${keyword} ${this.extensions.get(keyword)}`)].join("\n"),
    );
  }

  override _sendCommand(line: string): void {
    const { mail, rcpts } = this.#current?.transaction ?? {};
    const own = line.startsWith("MAIL FROM:")
      ? mail
      : line.startsWith("RCPT TO:")
        ? rcpts?.[parseInt(line.slice(9))]
        : line;
    this.#askedForTls ||= line === "STARTTLS";
    super._sendCommand(own ?? line);
  }

  override _actionMAIL(reply: string, callback: Callback): void {
    if (this.#current) this.#current.transcript.mail = reply;
    super._actionMAIL(reply, callback);
  }

  override _actionRCPT(reply: string, callback: Callback): void {
    this.#current?.transcript.rcpts.push(reply);
    super._actionRCPT(reply, callback);
  }

  override _actionDATA(reply: string, callback: Callback): void {
    if (this.#current) this.#current.transcript.data = reply;
    // nodemailer would take a 250 for 354, and send the text as commands.
    if (reply.startsWith("2")) this.#fail(new Error(`it answered DATA with ${reply}`));
    else super._actionDATA(reply, callback);
  }

  /** The text is encoded already (wire.ts). The final dot is written only if all of it could be read. */
  override _createSendStream(callback: Callback): { write(): void; end(): void } {
    const current = this.#current;
    this._responseActions.push((reply) => {
      if (current && (current.transcript.textSent || !reply.startsWith("2"))) current.transcript.end = reply;
      if (current?.transcript.textSent) callback(null, reply);
      else this.#fail(new Error("it answered before the end of the text"));
    });
    const send = async (): Promise<void> => {
      const socket = this._socket;
      if (!current || !socket) return;
      for await (const chunk of coalesced(concatenate(current.transaction.text, ".\r\n"))) {
        if (socket.writableNeedDrain) await new Promise((resolve) => socket.write("", resolve));
        if (this.destroyed) return;
        socket.write(chunk);
      }
      current.transcript.textSent = true;
    };
    return { write: () => {}, end: () => void send().catch((error: unknown) => this.#fail(error)) };
  }

  #fail(error: unknown): void {
    this.#lastError ??= error instanceof Error ? error : new Error(String(error));
    const socket = this._socket;
    this.close();
    if (socket) socket.destroy();
  }

  #whyLost(): string {
    return (
      replyIn(this.#lastError) ?? (this.#lastError ? describe(this.#lastError) : "it closed the connection")
    );
  }

  /** nodemailer reports an end by event, by callback, by both or by neither. This waits for whichever comes. */
  async #until(signal: AbortSignal, deadline: number, start: (done: () => void) => void): Promise<void> {
    const abort = (): void => {
      // After the final dot, hanging up would mean sending the message again.
      if (!this.#current?.transcript.textSent) this.#fail(new Error("we are shutting down"));
    };
    if (signal.aborted) abort();
    if (this.destroyed) return;
    const timer = setTimeout(() => this.#fail(new Error("it is too slow")), Math.min(deadline, 2 ** 31 - 1));
    signal.addEventListener("abort", abort);
    await new Promise<void>((resolve) => start((this.#interrupt = () => resolve())));
    signal.removeEventListener("abort", abort);
    clearTimeout(timer);
  }
}
