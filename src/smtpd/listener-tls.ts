/**
 * Gives each listener the TLS settings that have its versions and its CAs for client certificates.
 * Listeners with different settings share no TLS context, so a session from one cannot be resumed on another.
 */

import { randomBytes } from "node:crypto";
import { DEFAULT_CIPHERS } from "node:tls";
import type { TlsCredentials } from "../base/net/key-pair.ts";
import { DEFAULT_MIN_TLS_VERSION, isObsoleteTlsVersion } from "../config/model/listener-security.ts";
import type { ListenerPolicy } from "../config/model/smtpd.ts";
import { SmtpdTransportFactory } from "./smtp-server-adapter.ts";
import { CertificateChooser, type TlsContextOptions } from "./tls-credentials.ts";

/** The SMTP server's TLS files, as PEM. */
export interface ServerTlsMaterial {
  /** The first is the default, and with none the server offers no TLS. */
  credentials: TlsCredentials[];
  /** The CAs for client certificates, by the path of their file. */
  clientCas: Readonly<Record<string, string>>;
}

/** All that a thread needs to serve a listener's TLS clients. It is plain data, so it can be sent to another thread. */
export interface ListenerTlsSettings {
  /** Listeners with the same TLS versions and CAs have the same id, also after a reload. */
  id: string;
  credentials: TlsCredentials[];
  options: TlsContextOptions;
  asksForCertificate: boolean;
}

const TICKET_KEYS_BYTES = 48;

const factories = new WeakMap<ListenerTlsSettings, SmtpdTransportFactory>();

/** Each thread makes one factory for each object of settings. */
export function transportFactoryFor(settings: ListenerTlsSettings): SmtpdTransportFactory {
  const existing = factories.get(settings);
  if (existing) return existing;
  const { credentials, options, asksForCertificate } = settings;
  const factory = new SmtpdTransportFactory(options, { asksForCertificate });
  if (credentials.length > 0) {
    const chooser = new CertificateChooser(credentials, options);
    factory.useCertificates(chooser.defaults, (serverName) => chooser.findByName(serverName));
  }
  factories.set(settings, factory);
  return factory;
}

export class ListenerTls {
  readonly #material: ServerTlsMaterial;
  readonly #settingsById = new Map<string, ListenerTlsSettings>();

  constructor(material: ServerTlsMaterial = { credentials: [], clientCas: {} }) {
    this.#material = material;
  }

  get hasCredentials(): boolean {
    return this.#material.credentials.length > 0;
  }

  settingsFor(policy: ListenerPolicy): ListenerTlsSettings {
    const { minTlsVersion, clientCertificates } = policy;
    const id = `${minTlsVersion} ${clientCertificates && `asks ${clientCertificates.caFile}`}`;
    const settings = this.#settingsById.get(id) ?? this.#createSettings(id, policy);
    this.#settingsById.set(id, settings);
    return settings;
  }

  #createSettings(id: string, { minTlsVersion, clientCertificates }: ListenerPolicy): ListenerTlsSettings {
    const { credentials, clientCas } = this.#material;
    const options: TlsContextOptions = {
      minVersion: minTlsVersion ?? DEFAULT_MIN_TLS_VERSION,
      // OpenSSL fails a resumed session that has asked for a certificate unless this is set.
      sessionIdContext: "mmdf",
      // RFC 5077 §4: with the same keys, a session can be resumed on any thread.
      ticketKeys: randomBytes(TICKET_KEYS_BYTES),
    };
    // TLS 1.0 and 1.1 sign with MD5 and SHA-1, which OpenSSL 3 allows only at security level 0.
    if (isObsoleteTlsVersion(minTlsVersion)) options.ciphers = `${DEFAULT_CIPHERS}:@SECLEVEL=0`;
    if (clientCertificates) {
      const pem = clientCertificates.caFile && clientCas[clientCertificates.caFile];
      // With no list at all, Node would trust every public CA.
      options.ca = pem ? [pem] : [];
    }
    return { id, credentials, options, asksForCertificate: clientCertificates !== undefined };
  }
}
