/**
 * The SMTP and LMTP server: admits each socket that a listener accepts, within the limits on connections, and has
 * this thread or a session thread serve it.
 * A client over a limit gets 421. A connection that cannot be set up is logged and dropped.
 */

import { isIP, type Socket } from "node:net";
import type { Config } from "../config/model/config.ts";
import type { ListenerPolicy } from "../config/model/smtpd.ts";
import { postponeBulkTransfers } from "../base/async/bulk-pacing.ts";
import { errorText } from "../base/errors.ts";
import { createNetworkMatcher, unmapIpv4 } from "../base/net/network.ts";
import { findClientRights, type IncomingConnection, NO_CLIENT_RIGHTS } from "./client.ts";
import { UNIX_SOCKET_CLIENT_IP } from "../policy/client-lists.ts";
import { type AdmittedConnection, type ClientTrust, ConnectionSet } from "./connection-set.ts";
import type { SmtpdContext } from "./context.ts";
import { readProxyHeader } from "./proxy.ts";
import { formatReply, reply, type SmtpReply } from "./reply.ts";
import { SmtpdSession } from "./session.ts";
import { clientRateKey } from "./rate-counters.ts";
import { ListenerTls, type ServerTlsMaterial } from "./listener-tls.ts";
import type { SharedChecks } from "./shared-checks.ts";

/** The other threads that can serve connections. See src/process/daemon/session-threads. */
export interface SessionThreads {
  /**
   * Takes the socket, and resolves when its session is over. Returns undefined if this thread should serve it.
   * `openCount` is the number of connections on all threads.
   */
  serve(admitted: AdmittedConnection, openCount: number): Promise<void> | undefined;
  evictSlowest(trust: ClientTrust): Promise<boolean>;
  stop(graceMs: number): Promise<void>;
}

const SERVER_FULL = reply(421, "4.3.2", "too many connections; try again later");
const CLIENT_OVER_LIMIT = reply(421, "4.7.0", "too many connections from your IP address; try again later");

/** Finds the client's IP address: the socket's, or the one in the PROXY header if the peer is a listed proxy. */
async function describeConnection(socket: Socket, policy: ListenerPolicy): Promise<IncomingConnection> {
  const direct = {
    remoteAddress: unmapIpv4(socket.remoteAddress),
    remotePort: socket.remotePort ?? 0,
    localAddress: unmapIpv4(socket.localAddress),
    localPort: socket.localPort,
  };
  const isProxy = createNetworkMatcher(policy.proxies);
  if (!isProxy(direct.remoteAddress || UNIX_SOCKET_CLIENT_IP)) return { ...direct, policy };
  const proxied = await readProxyHeader(socket);
  // A client that the proxy does not name must not inherit the proxy's permissions.
  if (!proxied) {
    return {
      ...direct,
      policy: { ...policy, networks: [], xclient: undefined, xforward: undefined, plaintextLogin: undefined },
    };
  }
  return { ...proxied, remoteAddress: unmapIpv4(proxied.remoteAddress), policy };
}

export class SmtpServer {
  readonly #smtpd: () => SmtpdContext;
  readonly #sharedChecks: SharedChecks;
  readonly #connections: ConnectionSet;
  readonly #threads: SessionThreads | undefined;
  #tls = new ListenerTls();
  /** This also counts the sockets that are still waiting for a PROXY header. */
  #socketCount = 0;
  /** The number of connections from each untrusted client, by `clientRateKey`. */
  readonly #countByClient = new Map<string, number>();
  #isStopping = false;

  constructor(smtpd: () => SmtpdContext, sharedChecks: SharedChecks, threads?: SessionThreads) {
    this.#smtpd = smtpd;
    this.#sharedChecks = sharedChecks;
    this.#connections = new ConnectionSet(smtpd, sharedChecks);
    this.#threads = threads;
  }

  /** Sets the TLS certificates for new connections. */
  useCredentials(material: ServerTlsMaterial): void {
    this.#tls = new ListenerTls(material);
  }

  /** Serves one socket, which must allow half-open use. Resolves when the session is over. */
  async accept(socket: Socket, listener: ListenerPolicy): Promise<void> {
    const { config, log } = this.#smtpd();
    postponeBulkTransfers();
    // A socket error is followed by "close", which ends the session. Without a listener it would end the process.
    socket.on("error", () => {});
    const policy = this.#usablePolicy(listener);
    // A TCP client that has already reset its connection has no IP address, and must not pass for a Unix socket's.
    const isReset = socket.localPort !== undefined && socket.remoteAddress === undefined;
    if (!policy || isReset) {
      socket.destroy();
      return;
    }
    const isFull = (): boolean => this.#socketCount >= config.limits.connections;
    // Another client may leave while the session threads are being asked.
    if (isFull() && !(await this.#evictSlowClient()) && isFull()) {
      this.#rejectOverLimit(socket, config.limits.connections, SERVER_FULL);
      return;
    }
    this.#socketCount++;
    try {
      const incoming = await describeConnection(socket, policy);
      await this.#serveWithinClientLimit(socket, incoming, config);
    } catch (error) {
      log.warn({ client: socket.remoteAddress, reason: errorText(error) }, "dropped a connection");
      socket.destroy();
    } finally {
      this.#socketCount--;
    }
  }

  /** Opens a session with no socket, which shares the rate limits of the others. The caller must close it. */
  openSession(incoming: IncomingConnection): SmtpdSession {
    return new SmtpdSession(this.#smtpd, incoming, this.#sharedChecks);
  }

  /** Disconnects idle clients at once, and gives those that are sending a message `graceMs` to finish. */
  async stop(graceMs: number): Promise<void> {
    this.#isStopping = true;
    await Promise.all([this.#connections.stop(graceMs), this.#threads?.stop(graceMs)]);
  }

  /** Without a certificate, optional STARTTLS is not offered, and a listener that needs TLS serves nobody. */
  #usablePolicy(listener: ListenerPolicy): ListenerPolicy | undefined {
    if (this.#tls.hasCredentials || listener.tls === "none") return listener;
    return listener.tls === "offered" ? { ...listener, tls: "none" } : undefined;
  }

  async #serveWithinClientLimit(socket: Socket, incoming: IncomingConnection, config: Config): Promise<void> {
    // If a table has failed, the session finds that out too, and logs it and defers the client.
    const rights = await findClientRights(incoming, this.#smtpd()).catch(() => NO_CLIENT_RIGHTS);
    // An XCLIENT proxy connects on behalf of many clients.
    const isExempt = !isIP(incoming.remoteAddress) || rights.inNetworks || rights.XCLIENT;
    if (isExempt) {
      await this.#serve(socket, incoming);
      return;
    }
    const client = clientRateKey(incoming.remoteAddress);
    if ((this.#countByClient.get(client) ?? 0) >= config.limits.clientConnections) {
      this.#rejectOverLimit(socket, config.limits.clientConnections, CLIENT_OVER_LIMIT);
      return;
    }
    this.#changeClientCount(client, 1);
    try {
      await this.#serve(socket, incoming);
    } finally {
      this.#changeClientCount(client, -1);
    }
  }

  #changeClientCount(client: string, change: number): void {
    const count = (this.#countByClient.get(client) ?? 0) + change;
    if (count === 0) this.#countByClient.delete(client);
    else this.#countByClient.set(client, count);
  }

  #rejectOverLimit(socket: Socket, limit: number, rejection: SmtpReply): void {
    this.#smtpd().log.warn({ client: socket.remoteAddress, limit }, "too many connections");
    socket.end(formatReply(rejection), () => socket.destroy());
  }

  /** Evicts a client that lags, an untrusted one if possible. Resolves to false if every client is making progress. */
  async #evictSlowClient(): Promise<boolean> {
    for (const trust of ["untrusted", "trusted"] as const) {
      if (this.#connections.evictSlowest(trust) || (await this.#threads?.evictSlowest(trust))) return true;
    }
    return false;
  }

  async #serve(socket: Socket, incoming: IncomingConnection): Promise<void> {
    if (socket.destroyed || this.#isStopping) {
      socket.destroy();
      return;
    }
    const admitted = { socket, incoming, tls: this.#tls.settingsFor(incoming.policy) };
    await (this.#threads?.serve(admitted, this.#socketCount) ?? this.#connections.serve(admitted));
  }
}
