/** An SMTP client for what smtp-source cannot do: STARTTLS, and arbitrary recipients. */

import { once } from "node:events";
import { connect, type Socket } from "node:net";
import { createInterface } from "node:readline";
import { connect as connectTls, type SecureContext } from "node:tls";
import { CLIENT_HOSTNAME, SENDER } from "../servers/mta.ts";
import { addCleanup } from "./scope.ts";

const LINE = `${"x".repeat(62)}\r\n`;
const CONTENT = `From: <${SENDER}>\r\nSubject: bench\r\n\r\n${LINE.repeat(4096 / LINE.length)}`;

export class BenchSmtpClient {
  readonly #socket: Socket;
  readonly #lines: AsyncIterator<string, undefined>;

  /** With `secureContext`, it starts TLS. */
  static async open(port: number, secureContext?: SecureContext): Promise<BenchSmtpClient> {
    const socket = connect({ port, host: "127.0.0.1", noDelay: true });
    const plain = new BenchSmtpClient(socket);
    await plain.#expect("220");
    await plain.command(`EHLO ${CLIENT_HOSTNAME}`);
    if (secureContext === undefined) return plain;
    await plain.command("STARTTLS", "220");
    const secure = new BenchSmtpClient(connectTls({ socket, host: "127.0.0.1", secureContext }));
    await secure.command(`EHLO ${CLIENT_HOSTNAME}`);
    return secure;
  }

  private constructor(socket: Socket) {
    this.#socket = socket;
    this.#lines = createInterface({ input: socket, crlfDelay: Infinity })[Symbol.asyncIterator]();
    addCleanup(() => socket.destroy());
  }

  async command(line: string, code = "250"): Promise<void> {
    this.#socket.write(`${line}\r\n`);
    await this.#expect(code);
  }

  /** Sends MAIL and RCPT pipelined (RFC 2920). Throws unless every recipient is accepted. */
  async sendEnvelope(recipients: string[]): Promise<void> {
    const commands = [`MAIL FROM:<${SENDER}>`, ...recipients.map((recipient) => `RCPT TO:<${recipient}>`)];
    this.#socket.write(`${commands.join("\r\n")}\r\n`);
    for (const _ of commands) await this.#expect("250");
  }

  /** Sends a message of 4 KB. */
  async send(recipient: string, content = CONTENT): Promise<void> {
    await this.sendEnvelope([recipient]);
    await this.command("DATA", "354");
    await this.command(`${content}.`);
  }

  async quit(): Promise<void> {
    await Promise.all([once(this.#socket, "close"), this.command("QUIT", "221")]);
  }

  async #expect(code: string): Promise<void> {
    for (;;) {
      const { value: line = "the connection closed" } = await this.#lines.next();
      if (!line.startsWith(code)) throw new Error(`expected ${code}, but got: ${line}`);
      if (line[3] !== "-") return;
    }
  }
}
