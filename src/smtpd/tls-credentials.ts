/**
 * Chooses the certificates for a TLS client. A name may have one certificate for each type of key, such as
 * RSA and ECDSA, and OpenSSL then takes the one that the client supports.
 */

import { X509Certificate } from "node:crypto";
import { createSecureContext, type SecureContext, type SecureContextOptions } from "node:tls";
import type { TlsCredentials } from "../base/net/key-pair.ts";
import { isDomain } from "../mail/address/address.ts";

/** What all the contexts of one listener have in common. */
export type TlsContextOptions = Pick<
  SecureContextOptions,
  "minVersion" | "ciphers" | "ca" | "sessionIdContext" | "ticketKeys"
>;

interface Choice extends TlsCredentials {
  certificate: X509Certificate;
}

function namesOf({ subjectAltName, subject }: X509Certificate): string[] {
  return subjectAltName?.toLowerCase().split(", ") ?? [subject];
}

/** A context holds one certificate for each key type, so the first of each type is kept. */
function firstOfEachKeyType(choices: Choice[]): Choice[] {
  const types = choices.map(({ certificate }) => certificate.publicKey.asymmetricKeyType);
  return choices.filter((_, index) => types.indexOf(types[index]) === index);
}

const toKeysAndChains = (choices: Choice[]): { key: string[]; cert: string[] } => ({
  key: choices.map(({ key }) => key),
  cert: choices.map(({ cert }) => cert),
});

export class CertificateChooser {
  readonly #choices: Choice[];
  readonly #options: TlsContextOptions;
  /** The contexts that have been built, by the fingerprints of their certificates. */
  readonly #contexts = new Map<string, SecureContext>();

  constructor(credentials: TlsCredentials[], options: TlsContextOptions) {
    this.#options = options;
    this.#choices = credentials.map((each) => ({ ...each, certificate: new X509Certificate(each.cert) }));
  }

  /** What a client gets if it names no server that we know: the first certificate, and others for its names. */
  get defaults(): { key: string[]; cert: string[] } {
    const [first] = this.#choices;
    const names = first ? namesOf(first.certificate) : [];
    const matching = this.#choices.filter(({ certificate }) =>
      names.every((name) => namesOf(certificate).includes(name)),
    );
    return toKeysAndChains(firstOfEachKeyType(matching));
  }

  /** RFC 6066 §3: the client names the server that it wants (SNI). */
  findByName(serverName: string): SecureContext | undefined {
    if (!isDomain(serverName)) return undefined;
    const matching = firstOfEachKeyType(
      this.#choices.filter(({ certificate }) => certificate.checkHost(serverName)),
    );
    if (matching.length === 0) return undefined;
    const id = matching.map(({ certificate }) => certificate.fingerprint256).join();
    const context =
      this.#contexts.get(id) ?? createSecureContext({ ...toKeysAndChains(matching), ...this.#options });
    this.#contexts.set(id, context);
    return context;
  }
}
