/** Sends mail in bulk, and times it from the first byte in to the last message out. */

import { CLIENT, type Mta, SENDER } from "../servers/mta.ts";
import { awaitArrivals, confirmArrivals, type Counter } from "./arrivals.ts";
import { Client } from "./client.ts";
import { run } from "./programs.ts";
import { timed } from "./timing.ts";

/** Resolves once the server has accepted them all. */
export type Source = (port: number, count: number) => Promise<unknown>;

export function smtpSource(to: string, { sessions = 20, size = 4096, reconnect = false } = {}): Source {
  const shape = [...(reconnect ? [] : ["-d"]), `-s${sessions}`, `-l${size}`];
  const envelope = ["-M", CLIENT, "-f", SENDER, "-t", to];
  return (port, count) => run(["smtp-source", ...shape, ...envelope, `-m${count}`, `127.0.0.1:${port}`]);
}

export function tlsSource(to: string, authority: string, sessions = 20): Source {
  return (port, count) => {
    let left = count;
    const session = async (): Promise<void> => {
      const client = await Client.open(port, authority);
      while (left-- > 0) await client.send(to);
      await client.quit();
    };
    return Promise.all(Array.from({ length: sessions }, session));
  };
}

export interface Course {
  mta: Mta;
  source: Source;
  arrived: Counter;
  /** Messages that are meant to stay queued. */
  backlog?: number;
}

/** Messages a second, after a quarter as many to warm up. */
export async function rateOf({ mta, source, arrived, backlog }: Course, count: number): Promise<number> {
  let total = arrived();
  const pass = async (batch: number): Promise<void> => {
    await source(mta.port, batch);
    await awaitArrivals(mta, arrived, (total += batch), backlog);
  };
  await pass(Math.ceil(count / 4));
  const time = await timed(() => pass(count));
  await confirmArrivals(mta, arrived, total, backlog);
  return (count / time) * 1000;
}
