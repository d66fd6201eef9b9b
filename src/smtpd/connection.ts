/**
 * One client's connection: reads command lines, hands them to the dispatcher one at a time, and writes the replies.
 * It also disconnects a client that is idle or too slow, or when the server shuts down. It knows no SMTP verb.
 *
 * Nothing here throws or rejects. Every failure ends with the connection closed.
 */

import type { SmtpdContext } from "./context.ts";
import { type CommandConnection, CommandDispatcher, TOO_SLOW_REPLY } from "./dispatcher.ts";
import { ClientDisconnectedError, ClientTooSlowError, type SmtpInput } from "./input.ts";
import { formatReply, reply, type SmtpReply } from "./reply.ts";
import type { SmtpdSession } from "./session.ts";
import type { SmtpdTransport, SmtpdTransportHooks } from "./smtp-server-adapter.ts";

const CLOSING_REPLY_CODES = new Set([221, 421, 521]);

export class SmtpdConnection implements CommandConnection {
  /** Resolves when the connection has closed. */
  readonly closed: Promise<void>;
  readonly #session: SmtpdSession;
  readonly #smtpd: () => SmtpdContext;
  readonly #transport: SmtpdTransport;
  readonly #dispatcher: CommandDispatcher;
  #resolveClosed: (() => void) | undefined;
  #unsentReplies = "";
  /** True while the greeting or a command is being worked on. */
  #isBusy = false;
  #isWaitingForSaslResponse = false;
  #isShuttingDown = false;
  #hasSentClosingReply = false;
  /** When a client at the minimum data rate would have sent as much as this one has. It is never in the future. */
  #onScheduleUntil = performance.now();

  constructor(
    createTransport: (hooks: SmtpdTransportHooks) => SmtpdTransport,
    session: SmtpdSession,
    smtpd: () => SmtpdContext,
  ) {
    this.#session = session;
    this.#smtpd = smtpd;
    this.closed = new Promise((resolve) => {
      this.#resolveClosed = resolve;
    });
    this.#transport = createTransport({
      idleTimeoutMs: () => smtpd().config.limits.idle,
      onIdle: () => this.#onIdle(),
      onTlsStarted: (tls) => session.onTlsStarted(tls),
      onTlsFailed: (reason) =>
        smtpd().log.info({ client: session.client.address, reason }, "a TLS handshake failed"),
      onClosed: () => this.#resolveClosed?.(),
    });
    this.#dispatcher = new CommandDispatcher(session, this, smtpd);
    void this.closed.then(() => this.#dispatcher.onClosed({ wasLost: !this.#hasSentClosingReply }));
  }

  get input(): SmtpInput {
    return this.#transport.input;
  }

  get isSecure(): boolean {
    return this.#transport.isSecure;
  }

  get isTrusted(): boolean {
    return this.#session.isTrusted;
  }

  /** How far the client has fallen behind the minimum data rate, or 0 while it is waiting for us. */
  get lagMs(): number {
    if (this.#transport.isClosed || this.#isClientWaitingForUs) return 0;
    return performance.now() - this.#onScheduleUntil;
  }

  /** Greets the client, and serves it until the connection closes. */
  start(): void {
    const tls = this.#session.policy.tls === "implicit" ? "implicit" : "later";
    this.#transport.start(tls, () => void this.#serve());
  }

  /** Disconnects with 421. A command in progress, such as DATA, may finish first, unless `immediately` is set. */
  shutDown({ immediately = false }: { immediately?: boolean } = {}): void {
    this.#isShuttingDown = true;
    if (immediately || !this.#isBusy || this.#isWaitingForSaslResponse) {
      this.send(reply(421, "4.3.2", "shutting down; try again later"));
    }
  }

  /** Disconnects a slow client so that another can connect. Its file descriptor is free at once. */
  evict(): void {
    this.#smtpd().log.warn({ client: this.#session.client.address }, "sent a slow client away to make room");
    this.send(reply(421, "4.4.2", "data rate too low while the server is at its connection limit"));
    this.#transport.destroy();
  }

  send(response: SmtpReply): void {
    // RFC 2920 §3.2: the replies to pipelined commands leave in one packet.
    if (this.#unsentReplies === "") process.nextTick(() => this.#flush());
    this.#unsentReplies += formatReply(response);
    if (CLOSING_REPLY_CODES.has(response.code)) this.#hasSentClosingReply = true;
    if (response.code === 421 || response.code === 521) this.close(); // RFC 5321 §3.8, RFC 7504 §3
  }

  async sendAndDrain(response: SmtpReply): Promise<void> {
    this.send(response);
    if (this.#transport.needsDrain) await this.#transport.waitForDrain();
  }

  readonly challenge = async (prompt: SmtpReply): Promise<string> => {
    this.send(prompt);
    this.#isWaitingForSaslResponse = true;
    const line = await this.input.readContinuationLine();
    this.#isWaitingForSaslResponse = false;
    if (line === undefined) throw new ClientDisconnectedError();
    return line;
  };

  startTls(): void {
    this.#flush();
    this.#transport.startTls();
    this.#watchDataRate();
  }

  onMessageAccepted(): void {
    this.#onScheduleUntil = performance.now();
  }

  close(): void {
    this.#flush();
    this.#transport.close();
  }

  async #serve(): Promise<void> {
    const transport = this.#transport;
    this.#watchDataRate();
    // Reading starts before the greeting is ready, so a client with slow reverse DNS can time out or be evicted.
    const greeted = this.#greet();
    try {
      for (;;) {
        const line = await this.input.readCommand();
        if (this.#isBusy) {
          if (line !== undefined) this.#session.client.hasTalkedEarly = true;
          await greeted;
        }
        if (line === undefined || transport.isClosed) break;

        this.#isBusy = true;
        await this.#dispatcher.dispatch(line);
        this.#isBusy = false;

        // A client that does not read its replies must wait, or they would pile up in memory.
        if (transport.needsDrain) await transport.waitForDrain();
        if (this.#isShuttingDown) this.shutDown();
        else this.#dispatcher.enforceErrorLimit();
      }
      this.close();
    } catch (error) {
      // Only readCommand throws: the line came too slowly, or has no end.
      const isTooSlow = error instanceof ClientTooSlowError;
      this.send(isTooSlow ? TOO_SLOW_REPLY : reply(421, "4.5.0", "the command is too long"));
    }
  }

  async #greet(): Promise<void> {
    this.#isBusy = true;
    await this.#dispatcher.greet();
    this.#isBusy = false;
  }

  #watchDataRate(): void {
    this.input.rateLimits = this.#smtpd().config.limits;
    this.input.onTimeCredit = (creditMs) => {
      this.#onScheduleUntil = Math.min(this.#onScheduleUntil + creditMs, performance.now());
    };
  }

  get #isClientWaitingForUs(): boolean {
    return this.#isBusy && !this.input.isWaiting && !this.#transport.needsDrain;
  }

  #onIdle(): void {
    if (this.#isClientWaitingForUs) this.#transport.restartIdleTimer();
    else this.send(reply(421, "4.4.2", "timeout exceeded"));
  }

  #flush(): void {
    if (this.#unsentReplies !== "") this.#transport.write(this.#unsentReplies);
    this.#unsentReplies = "";
  }
}
