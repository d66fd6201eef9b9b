/**
 * Looks up one session's client in DNS and in the tables: its names, its rights, and whether its certificate is
 * trusted. The results are also written to the session's SmtpdClient. A failed lookup gives a temporary rejection.
 */

import { LookupError } from "../base/net/dns.ts";
import { type ClientCertificate, isCertificateTrusted } from "../policy/client-certificate.ts";
import type { SmtpRejection } from "../policy/verdict.ts";
import {
  type IncomingConnection,
  identifyClient,
  type ClientIdentity,
  type ClientRights,
  findClientRights,
  NO_CLIENT_RIGHTS,
  type SmtpdClient,
} from "./client.ts";
import type { SmtpdContext } from "./context.ts";
import { LOOKUP_FAILED } from "./reply.ts";

/** This is temporary, as in Postfix, so that a client whose certificate has expired keeps its mail. */
const CERTIFICATE_REQUIRED: SmtpRejection = {
  replyCode: 421,
  status: "4.7.1",
  text: "a trusted client certificate is required",
};

export class ClientLookups {
  /** XCLIENT replaces this. */
  connection: IncomingConnection;
  /** The certificate of whoever is connected. After XCLIENT, that is a proxy and not the client. */
  peerCertificate: ClientCertificate | undefined;
  identity: ClientIdentity = {};
  rights: ClientRights = NO_CLIENT_RIGHTS;
  readonly #client: SmtpdClient;

  constructor(connection: IncomingConnection, client: SmtpdClient) {
    this.connection = connection;
    this.#client = client;
  }

  /** Defers if a table fails, because a trusted client's mail would otherwise be rejected as relaying. */
  async updateRights(smtpd: SmtpdContext): Promise<SmtpRejection | undefined> {
    try {
      this.rights = await findClientRights(this.connection, smtpd, this.#client.certificate);
      this.#client.inNetworks = this.rights.inNetworks;
      return undefined;
    } catch (error) {
      return this.#deferAfterFailure(error, smtpd);
    }
  }

  async identify(smtpd: SmtpdContext): Promise<void> {
    this.identity = await identifyClient(this.connection, smtpd);
    this.#client.name = this.identity.name;
    this.#client.reverseName = this.identity.reverseName;
    this.#client.hasNameLookupFailed = this.identity.hasNameLookupFailed;
  }

  /** Repeats a failed lookup that the channels' policies need, and defers if it fails again. */
  async checkIdentity(smtpd: SmtpdContext): Promise<SmtpRejection | undefined> {
    if (this.identity.mustDefer) await this.identify(smtpd);
    if (!this.identity.mustDefer) return undefined;
    return { status: "4.4.3", text: "client host lookup failed; try again later" };
  }

  async checkRequiredCertificate(smtpd: SmtpdContext): Promise<SmtpRejection | undefined> {
    if (!this.connection.policy.clientCertificates?.isRequired) return undefined;
    try {
      return (await isCertificateTrusted(this.peerCertificate, smtpd.tables))
        ? undefined
        : CERTIFICATE_REQUIRED;
    } catch (error) {
      return this.#deferAfterFailure(error, smtpd);
    }
  }

  #deferAfterFailure(error: unknown, { log }: SmtpdContext): SmtpRejection {
    if (!(error instanceof LookupError)) throw error;
    log.error({ client: this.#client.address, reason: error.message }, "cannot look up a client");
    return LOOKUP_FAILED;
  }
}
