/**
 * Joins a Session to smtp-server, which keeps the socket, TLS and the dispatch of commands.
 * Every override of its internals is here or in input.ts, and has a test on the wire.
 */

import type { Socket } from "node:net";
import type { SMTPServer } from "smtp-server";
import { SMTPConnection } from "smtp-server/lib/smtp-connection.js";
import { BadCommand } from "./commands.ts";
import { ClientGone, SmtpInput } from "./input.ts";
import { formatReply, type Reply, reply } from "./reply.ts";
import { type Intake, Session } from "./session.ts";

const VERBS = ["HELO", "EHLO", "MAIL", "RCPT", "DATA", "RSET", "NOOP", "VRFY", "HELP", "QUIT"];
const MOST_MISTAKES = 20;

/** For the replies that smtp-server makes itself. */
const STATUSES: Record<number, string> = { 421: "4.7.0", 500: "5.5.2", 501: "5.5.4", 503: "5.5.1" };

type Done = () => void;

/** Emits "over" when nothing more will be said. */
export class Connection extends SMTPConnection {
  readonly #intake: () => Intake;
  readonly #offersTls: boolean;
  #session: Session;
  #output = "";
  #mistakes = 0;
  #dismissed = false;

  constructor(server: SMTPServer, socket: Socket, intake: () => Intake, offersTls: boolean) {
    super(server, socket, { id: "-" });
    this.#intake = intake;
    this.#offersTls = offersTls;
    this.#session = this.#newSession();
    this.on("error", () => this._socket.destroy());
  }

  /** Greets at once, where smtp-server waits 100 ms and asks DNS. */
  override init(): void {
    this._setListeners(() => {
      this._ready = true;
      this._resetSession();
      this.#reply(this.#session.greeting());
    });
  }

  /** Says goodbye, but lets a message that is on its way in arrive first. */
  dismiss(): void {
    this.#dismissed = true;
    if (!this._handlerPending) this.#reply(reply(421, "4.3.2", "shutting down; try again later"));
  }

  override _createParser(): SmtpInput {
    const input = new SmtpInput();
    // The base class's constructor calls this, before our own members exist.
    queueMicrotask(() => void this.#converse(input));
    return input;
  }

  /** Called at the start and after STARTTLS, which must forget all that was said (RFC 3207 §4.2). */
  override _resetSession(): void {
    super._resetSession();
    this.#session = this.#newSession();
    this.hostNameAppearsAs = "-"; // lets MAIL through with no HELO, as scripts expect
  }

  override _isSupported(verb: string): boolean {
    return VERBS.includes(verb) || (verb === "STARTTLS" && this.#offersTls);
  }

  /** smtp-server calls this with the TLS socket, which we get to see nowhere else during the handshake. */
  override _armTimeout(socket = this._socket): void {
    super._armTimeout(socket);
    if (this._upgrading) socket.once("end", () => this._upgrading && socket.destroy());
  }

  override _onTimeout(): void {
    if (this._closing || this._upgrading) this._socket.destroy();
    else if (this._handlerPending && !this.#input()?.isWaiting) this._armTimeout();
    else this.#reply(reply(421, "4.4.2", "timed out waiting for you"));
  }

  override send(code: number, text?: string | string[] | null): void {
    this.#reply(reply(code, STATUSES[code] ?? `${String(code).charAt(0)}.0.0`, ...[text ?? ""].flat()));
  }

  override upgrade(callback: Done, secureCallback?: Done): void {
    this.#flush();
    super.upgrade(callback, secureCallback);
  }

  override close(): void {
    this.#flush();
    super.close();
    this.emit("over");
  }

  override _onClose(): void {
    super._onClose();
    this.emit("over");
  }

  override handler_HELO(line: Buffer, done: Done): void {
    this.#answer(done, () => this.#session.hello(line.toString("latin1")));
  }

  override handler_EHLO(line: Buffer, done: Done): void {
    this.handler_HELO(line, done);
  }

  override handler_MAIL(line: Buffer, done: Done): void {
    this.#answer(done, () => this.#session.mail(line.toString("latin1")));
  }

  override handler_RCPT(line: Buffer, done: Done): void {
    this.#answer(done, () => this.#session.rcpt(line.toString("latin1")));
  }

  override handler_RSET(_line: Buffer, done: Done): void {
    this.#answer(done, () => this.#session.reset());
  }

  override handler_VRFY(_line: Buffer, done: Done): void {
    this.#answer(done, () => reply(252, "2.0.0", "send some mail and see")); // RFC 5321 §7.3
  }

  override handler_HELP(_line: Buffer, done: Done): void {
    this.#answer(done, () => reply(214, "2.0.0", `commands: ${VERBS.join(" ")}`));
  }

  override handler_DATA(line: Buffer, done: Done): void {
    this.#answer(done, async () => {
      if (line.toString("latin1").trim().length > 4) return reply(501, "5.5.4", "syntax: DATA");
      const goAhead = this.#session.data();
      const input = this.#input();
      if (goAhead.code !== 354 || !input) return goAhead;
      this.#reply(goAhead);
      const verdict = await this.#session.text(input.beginText());
      await input.finishText();
      if (verdict.code === 250) this.#mistakes = 0;
      return verdict;
    });
  }

  #input(): SmtpInput | undefined {
    return this._parser instanceof SmtpInput ? this._parser : undefined;
  }

  #newSession(): Session {
    return new Session(
      this.#intake,
      this.remoteAddress,
      this.secure ? "active" : this.#offersTls ? "offered" : "none",
    );
  }

  async #converse(input: SmtpInput): Promise<void> {
    try {
      for (let line = await input.readCommand(); line; line = await input.readCommand()) {
        const command = line;
        await new Promise<void>((done) => this._onCommand(command, done));
        if (this.#dismissed) this.dismiss();
        else if (this.#mistakes >= MOST_MISTAKES) this.#reply(reply(421, "4.7.0", "too many errors"));
      }
      // The client has finished sending. If our input was retired by STARTTLS instead, all goes on.
      if (this._parser === input) this.close();
    } catch {
      this.#reply(reply(421, "4.5.0", "the command is too long"));
    }
  }

  #answer(done: Done, respond: () => Reply | Promise<Reply>): void {
    const answered = async (): Promise<void> => {
      try {
        this.#reply(await respond());
      } catch (error) {
        if (error instanceof BadCommand) return this.#reply(error.reply);
        if (error instanceof ClientGone) return this.close();
        this.#intake().log.error({ client: this.remoteAddress, err: error }, "an SMTP session failed");
        this.#reply(reply(421, "4.3.0", "internal error; try again later"));
      }
    };
    void answered().then(done);
  }

  /** RFC 2920 §3.2: the replies to a batch of commands leave in one packet. */
  #reply(answer: Reply): void {
    if (this.#output === "") process.nextTick(() => this.#flush());
    this.#output += formatReply(answer);
    if (answer.code === 500 || answer.code === 501) this.#mistakes++;
    if (answer.code === 421) this.close();
  }

  #flush(): void {
    // `writable` stays true after the client has closed its half, and it still wants our answers.
    if (this.#output !== "" && this._socket.writable && !this._upgrading) this._socket.write(this.#output);
    this.#output = "";
  }
}
