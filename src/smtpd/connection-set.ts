/** The connections that one thread serves. server.ts has already admitted them. */

import type { Socket } from "node:net";
import { waitAtMost } from "../base/async/timeout.ts";
import type { IncomingConnection } from "./client.ts";
import { SmtpdConnection } from "./connection.ts";
import type { SmtpdContext } from "./context.ts";
import { type ListenerTlsSettings, transportFactoryFor } from "./listener-tls.ts";
import { SmtpdSession } from "./session.ts";
import type { SharedChecks } from "./shared-checks.ts";

/** A client that lags by less than this is making progress, and evicting it would only waste its work. */
const MIN_EVICTION_LAG_MS = 1000;

export type ClientTrust = "untrusted" | "trusted";

export interface AdmittedConnection {
  socket: Socket;
  incoming: IncomingConnection;
  tls: ListenerTlsSettings;
}

export class ConnectionSet {
  readonly #smtpd: () => SmtpdContext;
  readonly #sharedChecks: SharedChecks;
  readonly #connections = new Set<SmtpdConnection>();

  constructor(smtpd: () => SmtpdContext, sharedChecks: SharedChecks) {
    this.#smtpd = smtpd;
    this.#sharedChecks = sharedChecks;
  }

  /** Resolves when the session is over. If it rejects, the caller must destroy the socket. */
  async serve({ socket, incoming, tls }: AdmittedConnection): Promise<void> {
    const session = new SmtpdSession(this.#smtpd, incoming, this.#sharedChecks);
    const factory = transportFactoryFor(tls);
    const connection = new SmtpdConnection((hooks) => factory.create(socket, hooks), session, this.#smtpd);
    this.#connections.add(connection);
    connection.start();
    await connection.closed;
    this.#connections.delete(connection);
    session.close();
  }

  /** Evicts the client of this kind that lags most. Returns false if they are all making progress. */
  evictSlowest(trust: ClientTrust): boolean {
    const [slowest] = [...this.#connections]
      .filter(({ isTrusted }) => isTrusted === (trust === "trusted"))
      .map((connection) => ({ connection, lagMs: connection.lagMs }))
      .filter(({ lagMs }) => lagMs >= MIN_EVICTION_LAG_MS)
      .sort((a, b) => b.lagMs - a.lagMs);
    slowest?.connection.evict();
    return slowest !== undefined;
  }

  /** Disconnects idle clients at once, and gives those that are sending a message `graceMs` to finish. */
  async stop(graceMs: number): Promise<void> {
    for (const connection of this.#connections) connection.shutDown();
    const allClosed = Promise.all([...this.#connections].map((connection) => connection.closed));
    await waitAtMost(graceMs, allClosed);
    for (const connection of this.#connections) connection.shutDown({ immediately: true });
  }
}
