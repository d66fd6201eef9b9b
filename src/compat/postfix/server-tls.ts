/**
 * Imports the SMTP server's keys and certificates, and each listener's TLS mode. The PEM files stay where they are.
 * A listener that needs TLS and has no certificate is marked.
 */

import { readFileSync } from "node:fs";
import { basename } from "node:path";
import type { TlsKeyPair } from "../../config/model/smtpd.ts";
import type { SettingOrigin } from "../import/config-draft.ts";
import { splitPostfixList } from "./expand.ts";
import type { ImportedListener } from "./listeners.ts";
import type { MainCf } from "./main-cf.ts";

export type ImportedTlsMode = "none" | "offered" | "required" | "implicit";

function readTlsMode(mainCf: MainCf): ImportedTlsMode {
  // smtpd_tls_security_level overrides these two obsolete parameters.
  const isEnforced = mainCf.isYes("smtpd_enforce_tls");
  const isUsed = mainCf.isYes("smtpd_use_tls");
  const level = mainCf.getNonEmpty("smtpd_tls_security_level")?.value.toLowerCase();
  if (mainCf.isYes("smtpd_tls_wrappermode")) return "implicit";
  if (level === "none") return "none";
  if (level !== undefined) return level === "may" ? "offered" : "required";
  if (isEnforced) return "required";
  return isUsed ? "offered" : "none";
}

/** Says what a PEM file holds. If this user cannot read the file, the name decides. */
function inspectPemFile(file: string): { hasKey: boolean; hasCertificate: boolean } {
  try {
    const text = readFileSync(file, "latin1");
    return { hasKey: text.includes("PRIVATE KEY-----"), hasCertificate: text.includes("CERTIFICATE-----") };
  } catch {
    const hasKey = /key/i.test(basename(file));
    return { hasKey, hasCertificate: !hasKey };
  }
}

/** Pairs a list in the form of smtpd_tls_chain_files, where each key is followed by its certificate and chain. */
export function pairChainFiles(
  { draft, source }: MainCf,
  paths: string[],
  origin: SettingOrigin,
): TlsKeyPair[] {
  const pairs: TlsKeyPair[] = [];
  let isPairComplete = true;
  for (const value of paths) {
    const file = source.toAbsolutePath({ value, origin }).value;
    const { hasKey, hasCertificate } = inspectPemFile(file);
    const last = pairs.at(-1);
    if (hasKey || !last) {
      pairs.push({ key: file, certificate: file });
      isPairComplete = hasKey && hasCertificate;
    } else if (isPairComplete) {
      const text = `clients cannot verify the certificate until you append ${file} to ${last.certificate}`;
      draft.noteRisk("rejects", origin, text);
    } else {
      last.certificate = file;
      isPairComplete = true;
    }
  }
  return pairs;
}

/** The prefixes of the parameters for RSA, ECDSA and DSA keys. */
const ALGORITHM_PREFIXES = ["", "ec", "d"];

const KEY_FILE_PARAMETERS = [
  "smtpd_tls_chain_files",
  ...ALGORITHM_PREFIXES.flatMap((prefix) => [`smtpd_tls_${prefix}key_file`, `smtpd_tls_${prefix}cert_file`]),
];

function readKeyPairs(mainCf: MainCf): TlsKeyPair[] {
  const toPath = (name: string): string | undefined => {
    const item = mainCf.getNonEmpty(name);
    return item && item.value !== "none" ? mainCf.source.toAbsolutePath(item).value : undefined;
  };
  const byAlgorithm = ALGORITHM_PREFIXES.flatMap((prefix) => {
    const key = toPath(`smtpd_tls_${prefix}key_file`);
    const certificate = toPath(`smtpd_tls_${prefix}cert_file`);
    return key && certificate ? [{ key, certificate }] : [];
  });
  const chainFiles = mainCf.words("smtpd_tls_chain_files");
  const chained = pairChainFiles(mainCf, chainFiles, mainCf.originOf("smtpd_tls_chain_files"));
  // The source of an SNI map lists the PEM files for each name. mmdf finds the names in the certificates.
  const bySni = mainCf
    .mapEntries("tls_server_sni_maps")
    .flatMap(({ value, origin }) => pairChainFiles(mainCf, splitPostfixList(value), origin));
  // Postfix ignores the older parameters if there are chain files.
  return [...(chained.length > 0 ? chained : byAlgorithm), ...bySni];
}

/** Sets `tls`, and returns each listener's mode. */
export function importPostfixServerTls(
  mainCf: MainCf,
  listeners: ImportedListener[],
): Map<ImportedListener, ImportedTlsMode> {
  const { draft } = mainCf;
  // These count as imported even if every listener overrides them.
  readTlsMode(mainCf);
  // So do the key files, since they have no effect in Postfix either if no listener uses TLS.
  for (const name of KEY_FILE_PARAMETERS) mainCf.get(name);
  const modes = new Map<ImportedListener, ImportedTlsMode>();
  const pairs = new Map<string, TlsKeyPair>();
  let defaultCertificate: string | undefined;
  for (const listener of listeners) {
    const mode = readTlsMode(listener.mainCf);
    const own = mode === "none" ? [] : readKeyPairs(listener.mainCf);
    for (const pair of own) pairs.set(`${pair.key}\0${pair.certificate}`, pair);
    modes.set(listener, own.length > 0 ? mode : "none");
    const { origin } = listener.service;
    defaultCertificate ??= own[0]?.certificate;
    if (own[0] && own[0].certificate !== defaultCertificate) {
      draft.noteDifference(
        origin,
        "a client gets this service's certificate only if it asks for its name (SNI)",
      );
    }
    if (own.length > 0 || mode === "none") continue;
    if (mode === "offered") draft.noteOmitted(origin, "mmdf needs a key and a certificate for STARTTLS");
    else {
      draft.noteRisk(
        mode === "implicit" ? "rejects" : "accepts",
        origin,
        "it needs TLS, but has no certificate",
      );
    }
  }

  const [first, ...others] = pairs.values();
  if (!first) return modes;
  draft.set(["tls"], { ...first, ...(others.length > 0 && { others }) });
  for (const [{ settings, port }, mode] of modes) {
    // Only what differs from mmdf's default for the port is written.
    if (mode === "none") settings.starttls = false;
    else if (mode !== "offered" || port === 465 || port === 587) settings.tls = mode;
  }
  return modes;
}
