/** The TCP ports that SMTP is served on. */

import { once } from "node:events";
import { type AddressInfo, createServer, type Server, type Socket } from "node:net";
import { formatPlace } from "../config/diagnostics.ts";
import type { Listener } from "../config/model.ts";
import { CommandError, errorCause, Exit } from "../system/errors.ts";
import { formatEndpoint } from "../system/network.ts";

const BACKLOG = 1024;

const nameOf = ({ host, port }: Listener): string => formatEndpoint(host, port);

export class Listeners {
  readonly #accept: (socket: Socket, listener: Listener) => void;
  readonly #onError: (error: Error) => void;
  readonly #open = new Map<string, { server: Server; listener: Listener }>();

  constructor(accept: (socket: Socket, listener: Listener) => void, onError: (error: Error) => void) {
    this.#accept = accept;
    this.#onError = onError;
  }

  /** With the real port, where the configuration said 0. */
  get addresses(): string[] {
    const bound = [...this.#open.values()].map(({ server }) => server.address() as AddressInfo);
    return bound.map(({ address, port }) => formatEndpoint(address, port));
  }

  /** Listens on exactly these. If one cannot be had, all is as it was. No conversation is cut off. */
  async update(wanted: Listener[]): Promise<void> {
    const before = [...this.#open.values()].map(({ listener }) => listener);
    try {
      await this.#apply(wanted);
    } catch (error) {
      await this.#apply(before).catch(this.#onError);
      throw error;
    }
  }

  // Close first: 127.0.0.1:25 would stand in the way of 0.0.0.0:25.
  async #apply(wanted: Listener[]): Promise<void> {
    for (const [name, { server }] of this.#open) {
      if (wanted.some((listener) => nameOf(listener) === name)) continue;
      server.close();
      this.#open.delete(name);
    }
    for (const listener of wanted) {
      const server = this.#open.get(nameOf(listener))?.server ?? (await this.#listen(listener));
      this.#open.set(nameOf(listener), { server, listener });
    }
  }

  async #listen(listener: Listener): Promise<Server> {
    const name = nameOf(listener);
    const server = createServer({ allowHalfOpen: true }, (socket) =>
      this.#accept(socket, this.#open.get(name)?.listener ?? listener),
    );
    try {
      await once(
        server.listen({ host: listener.host, port: listener.port, ipv6Only: true, backlog: BACKLOG }),
        "listening",
      );
    } catch (error) {
      throw new CommandError(
        Exit.unavailable,
        `${formatPlace(listener.place)}: cannot listen on ${name}: ${errorCause(error)}`,
      );
    }
    return server.on("error", this.#onError);
  }
}
