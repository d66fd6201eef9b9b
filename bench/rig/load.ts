/** Sends mail in bulk, and times it from the first byte in to the last message out. */

import { createSecureContext } from "node:tls";
import { CLIENT_HOSTNAME, type Mta, SENDER } from "../servers/mta.ts";
import { awaitArrivals, confirmArrivals, type ArrivalCounter } from "./arrivals.ts";
import { BenchSmtpClient } from "./client.ts";
import { runForOutput } from "./programs.ts";
import { measureMs } from "./timing.ts";

/** Sends `count` messages, and resolves once the server has accepted them all. */
export type LoadGenerator = (port: number, count: number) => Promise<unknown>;

/**
 * With `numbered`, each message has a recipient of its own, whose address begins with a number. A `file` is sent in
 * place of a generated message of `size` bytes.
 */
export function smtpSource(
  to: string,
  { sessions = 20, size = 4096, reconnect = false, numbered = false, file = "" } = {},
): LoadGenerator {
  const contentFlag = file ? `-F${file}` : `-l${size}`;
  const loadFlags = [...(reconnect ? [] : ["-d"]), ...(numbered ? ["-N"] : []), `-s${sessions}`, contentFlag];
  const envelope = ["-M", CLIENT_HOSTNAME, "-f", SENDER, "-t", to];
  return (port, count) =>
    runForOutput(["smtp-source", ...loadFlags, ...envelope, `-m${count}`, `127.0.0.1:${port}`]);
}

/** Sends under STARTTLS, and trusts the certificate `authority`. No session is resumed. */
export function tlsSource(
  to: string,
  authority: string,
  { sessions = 20, reconnect = false } = {},
): LoadGenerator {
  // The curve decides much of a handshake's cost, so it must not depend on this machine's openssl.cnf.
  const secureContext = createSecureContext({ ca: authority, ecdhCurve: "X25519" });
  return (port, count) => {
    let remaining = count;
    const takeMessage = (): boolean => remaining-- > 0;
    const session = async (): Promise<void> => {
      while (takeMessage()) {
        const client = await BenchSmtpClient.open(port, secureContext);
        await client.send(to);
        if (!reconnect) while (takeMessage()) await client.send(to);
        await client.quit();
      }
    };
    return Promise.all(Array.from({ length: sessions }, session));
  };
}

export interface ThroughputSetup {
  mta: Mta;
  source: LoadGenerator;
  arrived: ArrivalCounter;
  /** The number of messages that are meant to stay queued. */
  backlog?: number;
  /** The warm-up is repeated, with new connections each time, until it has taken this long. */
  warmUpMs?: number;
}

/** Returns messages per second. A quarter of `count` is sent first to warm up. */
export async function measureThroughput(
  { mta, source, arrived, backlog, warmUpMs = 0 }: ThroughputSetup,
  count: number,
): Promise<number> {
  let total = arrived();
  const sendAndAwait = async (batch: number): Promise<void> => {
    await source(mta.port, batch);
    total += batch;
    await awaitArrivals(mta, arrived, total, backlog);
  };
  const warmUpEndsAt = performance.now() + warmUpMs;
  do await sendAndAwait(Math.ceil(count / 4));
  while (performance.now() < warmUpEndsAt);
  const elapsedMs = await measureMs(() => sendAndAwait(count));
  await confirmArrivals(mta, arrived, total, backlog);
  return (count / elapsedMs) * 1000;
}
