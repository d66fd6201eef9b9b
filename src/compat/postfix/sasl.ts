/** Imports SMTP AUTH through Dovecot, and whether each listener offers or requires it. Cyrus SASL is marked. */

import { splitPostfixList } from "./expand.ts";
import type { ImportedListener } from "./listeners.ts";
import type { MainCf } from "./main-cf.ts";
import type { ImportedTlsMode } from "./server-tls.ts";

/** Whether some restriction list rejects every client that this one rule does not permit. */
function admitsOnly(mainCf: MainCf, rule: string): boolean {
  return ["client", "helo", "sender", "relay", "recipient"].some((stage) => {
    const [first, second] = splitPostfixList(mainCf.peek(`smtpd_${stage}_restrictions`) ?? "");
    return first === rule && second === "reject";
  });
}

/** Returns the address of a listener's Dovecot, or undefined if mmdf cannot offer SMTP AUTH there. */
function readDovecotAddress(
  { mainCf, service, settings }: ImportedListener,
  tls: ImportedTlsMode,
): string | undefined {
  const { draft } = mainCf;
  if (!mainCf.isYes("smtpd_sasl_auth_enable")) return undefined;
  const type = mainCf.get("smtpd_sasl_type")?.value.toLowerCase();
  const path = mainCf.get("smtpd_sasl_path")?.value ?? "";
  const isTlsOnly = mainCf.isYes("smtpd_tls_auth_only");
  // Postfix needs SASL turned on to heed XCLIENT LOGIN, and never offers it without TLS under smtpd_tls_auth_only.
  const isForXclient = type !== "dovecot" && mainCf.peek("smtpd_authorized_xclient_hosts") !== "";
  const isForNetworksOnly = admitsOnly(mainCf, "permit_mynetworks");
  if (tls === "none" && (isTlsOnly || isForXclient || isForNetworksOnly)) {
    draft.noteDifference(service.origin, "this service has no TLS, so it does not offer SMTP AUTH");
    return undefined;
  }
  if (type !== "dovecot") {
    const text =
      'mmdf cannot use Cyrus SASL; set "logins" to Dovecot or a password file, and "login" on the listener';
    mainCf.noteRisk("rejects", "smtpd_sasl_auth_enable", text);
    return undefined;
  }
  // An option for one service means that some client relies on it, and so does a service with no TLS.
  const isReliedOn = !isTlsOnly && mainCf.overrides("smtpd_tls_auth_only") && !isForNetworksOnly;
  if (tls === "none" || (tls === "offered" && isReliedOn)) {
    settings.plaintextLogin = ["0.0.0.0/0", "::/0"];
    draft.noteToDo(service.origin, 'narrow "plaintextLogin" to the clients that cannot use TLS');
  } else if (tls === "offered" && !isTlsOnly) {
    const text = 'clients must use STARTTLS before SMTP AUTH, unless you list them in "plaintextLogin"';
    draft.noteDifference(mainCf.originOf("smtpd_tls_auth_only"), text);
  }
  return path.startsWith("inet:")
    ? path.slice("inet:".length)
    : mainCf.socketPath(path.replace(/^unix:/, ""));
}

export function importPostfixSasl(mainCf: MainCf, tlsModes: Map<ImportedListener, ImportedTlsMode>): void {
  const { draft } = mainCf;
  // These count as imported even if every listener overrides them, or none has SMTP AUTH.
  for (const name of ["auth_enable", "type", "path"]) mainCf.get(`smtpd_sasl_${name}`);
  const addresses = new Map(
    [...tlsModes].map(([listener, tls]) => [listener, readDovecotAddress(listener, tls)]),
  );
  const dovecot = [...addresses.values()].find((address) => address !== undefined);
  if (dovecot === undefined) return;
  draft.set(["logins", "dovecot"], dovecot);
  for (const [listener, address] of addresses) {
    if (address === undefined) {
      if (listener.port !== 25) listener.settings.login = "off";
      continue;
    }
    listener.settings.login = admitsOnly(listener.mainCf, "permit_sasl_authenticated")
      ? "required"
      : "optional";
    // Where SMTP AUTH is required, mmdf would otherwise require TLS too.
    if (tlsModes.get(listener) !== "none") listener.settings.tls ??= "offered";
    if (address !== dovecot) {
      listener.mainCf.noteRisk("rejects", "smtpd_sasl_path", `all listeners use one Dovecot, at ${dovecot}`);
    }
  }
}
