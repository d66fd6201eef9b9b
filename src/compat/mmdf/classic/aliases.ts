/** An alias as it is written, for malias and mlist. */

import { dirname, resolve } from "node:path";
import type { AliasTable } from "../../../config/model/config.ts";
import type { SubmitContext } from "../library/submit-context.ts";
import { createAliasRedirection, type Redirection } from "../../../routing/lookups.ts";

export interface AliasDefinition extends Redirection {
  from: AliasTable;
}

/** The members of a list that is expanded by the list channel are under NAME-outbound. */
export async function findListAlias(
  { config, tables }: SubmitContext,
  name: string,
): Promise<AliasDefinition | undefined> {
  for (const key of [`${name}-outbound`, name]) {
    for (const from of config.routing.aliases) {
      const entry = await tables.lookupFirst(from.table, key);
      if (entry) return { ...createAliasRedirection(from, entry), from };
    }
  }
  return undefined;
}

/** A host's official name in lower case, or "" for this host. */
export async function canonicalHostName(
  { router }: SubmitContext,
  host: string | undefined,
): Promise<string> {
  if (host === undefined || (await router.isDeliveredHere(host))) return "";
  return ((await router.officialName(host)) ?? host).toLowerCase();
}

/** Where an inclusion leads. `host` is undefined if that is here. */
export async function resolveIncludedFile(
  context: SubmitContext,
  { entry, syntax }: AliasDefinition,
  written: string,
): Promise<{ path: string; host?: string | undefined }> {
  const [, path = written, host] = (syntax === "mmdf" ? /^(.*)@([\w.-]+)$/.exec(written) : null) ?? [];
  return (await canonicalHostName(context, host)) === ""
    ? { path: resolve(dirname(entry.place.file), path) }
    : { path, host };
}
