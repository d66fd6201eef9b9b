/** Takes connections and holds SMTP conversations on them, up to a limit. */

import type { Socket } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { SMTPServer } from "smtp-server";
import { Connection } from "./connection.ts";
import { formatReply, reply } from "./reply.ts";
import type { Intake } from "./session.ts";

export interface Credentials {
  key: string;
  cert: string;
}

const CLIENT_TIMEOUT = 5 * 60_000; // RFC 5321 §4.5.3.2.7

export class SmtpServer {
  readonly #intake: () => Intake;
  readonly #library = new SMTPServer({ logger: false, socketTimeout: CLIENT_TIMEOUT, minVersion: "TLSv1.2" });
  readonly #open = new Map<Connection, Promise<void>>();
  #hasCredentials = false;

  constructor(intake: () => Intake) {
    this.#intake = intake;
  }

  /** Without our own, STARTTLS is not offered: smtp-server would use a key that everybody has. */
  useCredentials(credentials: Credentials | undefined): void {
    if (credentials) this.#library.updateSecureContext(credentials);
    this.#hasCredentials = credentials !== undefined;
  }

  /** The socket must allow half-open use. Resolves when the conversation is over. */
  accept(socket: Socket, startTls: boolean): Promise<void> {
    const { config, log } = this.#intake();
    if (this.#open.size >= config.limits.connections) {
      log.warn({ client: socket.remoteAddress }, "too many connections");
      socket.on("error", () => {});
      socket.end(formatReply(reply(421, "4.3.2", "too many connections; try again later")), () =>
        socket.destroy(),
      );
      return Promise.resolve();
    }
    const connection = new Connection(this.#library, socket, this.#intake, startTls && this.#hasCredentials);
    const over = new Promise<void>((resolve) => connection.once("over", resolve));
    this.#open.set(connection, over);
    connection.init();
    return over.then(() => void this.#open.delete(connection));
  }

  /** Idle clients are sent away at once; those in mid-message get `grace` milliseconds. */
  async stop(grace: number): Promise<void> {
    for (const connection of this.#open.keys()) connection.dismiss();
    await Promise.race([Promise.all(this.#open.values()), sleep(grace, undefined, { ref: false })]);
    for (const connection of this.#open.keys()) connection.close();
  }
}
