/** Connections that are kept open for a moment, in case more mail follows to the same next hop. */

import type { Client } from "./client.ts";
import type { Host } from "./servers.ts";

const IDLE_FOR = 3000;
// After this, look at DNS and the preferred server again.
const REUSED_FOR = 5 * 60_000;
const MOST_IDLE = 200;

export class Pool {
  readonly #idle = new Map<string, { client: Client; since: number }[]>();
  #count = 0;
  #sweeper: NodeJS.Timeout | undefined;
  #closed = false;

  /** The most recently used, so that those which are not needed grow old and go. */
  take(hop: string): Client | undefined {
    const waiting = this.#idle.get(hop);
    for (let entry = waiting?.pop(); entry; entry = waiting?.pop()) {
      this.#count--;
      if (!entry.client.destroyed) return entry.client;
    }
    return undefined;
  }

  give(hop: string, client: Client): void {
    client.dialogue.follow(undefined);
    if (client.destroyed) return;
    const now = Date.now();
    if (this.#closed || this.#count >= MOST_IDLE || now - client.openedAt > REUSED_FOR) return client.quit();
    const waiting = this.#idle.get(hop) ?? [];
    waiting.push({ client, since: now });
    this.#idle.set(hop, waiting);
    this.#count++;
    this.#sweeper ??= setInterval(() => this.#sweep(Date.now() - IDLE_FOR), IDLE_FOR / 3).unref();
  }

  /** Closes all but `most` of those to this host, whichever next hop they were kept for. */
  trim({ name, port }: Host, most: number): void {
    let seen = 0;
    for (const [hop, waiting] of this.#idle) {
      const surplus = waiting.filter(
        ({ client: { server } }) => server.name === name && server.port === port && ++seen > most,
      );
      if (surplus.length === 0) continue;
      for (const { client } of surplus) client.quit();
      this.#count -= surplus.length;
      this.#idle.set(
        hop,
        waiting.filter((entry) => !surplus.includes(entry)),
      );
    }
  }

  close(): void {
    this.#closed = true;
    this.#sweep(Infinity);
  }

  #sweep(idleSince: number): void {
    for (const [hop, waiting] of this.#idle) {
      while (waiting[0] && waiting[0].since <= idleSince) {
        waiting.shift()?.client.quit();
        this.#count--;
      }
      if (waiting.length === 0) this.#idle.delete(hop);
    }
    if (this.#count > 0) return;
    clearInterval(this.#sweeper);
    this.#sweeper = undefined;
  }
}
