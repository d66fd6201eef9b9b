/**
 * Connections to policy servers, which are kept open between requests. A request is lines of `name=value` and an
 * empty line, and so is its reply. Every failure rejects with an Error that names the cause, and closes the connection.
 */

import { connect, isIP, type Socket } from "node:net";
import { IoTimeout } from "../../base/async/timeout.ts";
import type { Dns } from "../../base/net/dns.ts";
import type { PolicyService } from "../../config/model/restrictions.ts";
import { listenerName } from "../../config/model/smtpd.ts";

const MAX_REPLY_LENGTH = 65_536;
const MAX_IDLE_CONNECTIONS = 20;

/** The idle connections to each server. The last one has been used most recently. */
const idleConnections = new Map<string, PolicyConnection[]>();

export class PolicyConnection {
  readonly #socket: Socket;
  readonly #service: PolicyService;
  readonly #openedAt = performance.now();
  #requestCount = 0;
  #received = "";
  #pending: { resolve: (action: string) => void; reject: (error: Error) => void } | undefined;

  private constructor(socket: Socket, service: PolicyService) {
    this.#socket = socket;
    this.#service = service;
    socket.setEncoding("utf8");
    socket.on("data", (text: string) => this.#onData(text));
    socket.on("error", (error) => this.close(error));
    socket.on("end", () => this.close());
    socket.on("timeout", () => this.close());
  }

  static takeIdle(service: PolicyService): PolicyConnection | undefined {
    return idleConnections.get(listenerName(service.server))?.pop();
  }

  /** Tries each of the server's IP addresses in turn. */
  static async open(service: PolicyService, dns: Dns): Promise<PolicyConnection> {
    const { server } = service;
    if ("path" in server) return PolicyConnection.#connectTo(connect(server), service);
    let failure: unknown = new Error(`${server.host} has no IP address`);
    for (const host of isIP(server.host) ? [server.host] : await dns.configuredAddresses(server.host)) {
      try {
        return await PolicyConnection.#connectTo(
          connect({ host, port: server.port, noDelay: true }),
          service,
        );
      } catch (error) {
        failure = error;
      }
    }
    throw failure;
  }

  static async #connectTo(socket: Socket, service: PolicyService): Promise<PolicyConnection> {
    const connection = new PolicyConnection(socket, service);
    const connected = connection.#wait(service.timeoutMs);
    socket.once("connect", () => connection.#pending?.resolve(""));
    await connected;
    return connection;
  }

  /** Resolves to the action, and leaves the connection idle for the next request. */
  async ask(request: string, timeoutMs: number): Promise<string> {
    this.#socket.ref().setTimeout(0);
    this.#socket.write(request);
    const action = await this.#wait(timeoutMs);
    this.#requestCount++;
    this.#release();
    return action;
  }

  close(error = new Error("it closed the connection")): void {
    this.#socket.destroy();
    this.#pending?.reject(error);
    const idle = idleConnections.get(listenerName(this.#service.server)) ?? [];
    if (idle.includes(this)) idle.splice(idle.indexOf(this), 1);
  }

  async #wait(timeoutMs: number): Promise<string> {
    const timeout = new IoTimeout(timeoutMs, () => this.close(new PolicyTimeoutError(timeoutMs)));
    try {
      return await new Promise<string>((resolve, reject) => {
        this.#pending = { resolve, reject };
        if (this.#socket.destroyed) this.close();
      });
    } finally {
      this.#pending = undefined;
      timeout.cancel();
    }
  }

  #onData(text: string): void {
    this.#received += text;
    const end = /(?:^|\n)\r?\n/.exec(this.#received);
    if (!this.#pending || this.#received.length > MAX_REPLY_LENGTH) {
      this.close(new Error("it sent more than one reply can hold"));
    } else if (end) {
      const action = /^action=(.*)$/m.exec(this.#received.slice(0, end.index))?.[1];
      this.#received = this.#received.slice(end.index + end[0].length);
      if (action === undefined) this.close(new Error("its reply has no action"));
      else this.#pending.resolve(action);
    }
  }

  #release(): void {
    const { server, requestLimit, maxAgeMs, maxIdleMs } = this.#service;
    const name = listenerName(server);
    const idle = idleConnections.get(name) ?? [];
    const hasReachedReuseLimit =
      this.#requestCount === requestLimit || performance.now() - this.#openedAt > maxAgeMs;
    // Text after the reply would be taken for the answer to the next request.
    const isClean = this.#received === "" && !this.#socket.destroyed;
    if (hasReachedReuseLimit || !isClean || idle.length >= MAX_IDLE_CONNECTIONS) {
      this.close();
      return;
    }
    this.#socket.unref().setTimeout(maxIdleMs);
    idleConnections.set(name, [...idle, this]);
  }
}

export class PolicyTimeoutError extends Error {
  constructor(timeoutMs: number) {
    super(`it did not answer within ${timeoutMs / 1000} s`);
  }
}
