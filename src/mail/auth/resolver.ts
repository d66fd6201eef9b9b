/** Adapts the Dns interface for mailauth, which expects the results and error codes of node:dns. */

import type { Dns } from "../../base/net/dns.ts";
import { rejectAtTimeout, runningTime } from "../../base/async/timeout.ts";

export type MailauthResolver = (name: string, type: string) => Promise<string[] | string[][]>;

const createDnsError = (code: string): Error => Object.assign(new Error(code), { code });

async function lookUp(dns: Dns, name: string, type: string): Promise<unknown[] | undefined> {
  if (type === "MX") return dns.mxRecords(name);
  if (type === "TXT") return (await dns.records(type, name))?.map((text) => [text]);
  if (type === "A" || type === "AAAA" || type === "PTR" || type === "CNAME") return dns.records(type, name);
  throw new Error(`DNS lookups of type ${type} are not supported`);
}

/** All lookups through the resolver share one deadline, which is `timeoutMs` after this call. */
export function createMailauthResolver(dns: Dns, timeoutMs: number): MailauthResolver {
  const deadline = runningTime() + timeoutMs;
  return async (name, type) => {
    if (runningTime() >= deadline) throw createDnsError("ETIMEOUT");
    const found = await rejectAtTimeout(
      deadline - runningTime(),
      () => lookUp(dns, name, type),
      () => createDnsError("ETIMEOUT"),
    );
    if (!found?.length) throw createDnsError(found ? "ENODATA" : "ENOTFOUND");
    return found as string[]; // the library's type leaves out the objects that it expects for MX
  };
}
