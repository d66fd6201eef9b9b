/** Checks the exceptions from quotas and from the flood guard, in those tables whose entries can be listed. */

import { errorText } from "../base/errors.ts";
import type { Diagnostics } from "../config/diagnostics.ts";
import type { Config, TableEntry, TableSpec } from "../config/model/config.ts";
import { memberTables } from "../config/model/table-kinds.ts";
import { checkGuardException, parseQuotaException } from "../config/yaml/quota-syntax.ts";
import { parseSource } from "../policy/volume/source.ts";
import { forEachTableEntry } from "../tables/static-table.ts";

export async function auditVolumeLimits(
  { quotas, floodGuard }: Config,
  diagnostics: Diagnostics,
): Promise<void> {
  async function checkEntries(
    table: TableSpec | undefined,
    check: (entry: TableEntry) => unknown,
  ): Promise<void> {
    for (const member of memberTables(table)) {
      await forEachTableEntry(member, (entry) => {
        try {
          check(entry);
        } catch (error) {
          diagnostics.error(entry.place, `the exception for ${entry.key}: ${errorText(error)}`);
        }
      });
    }
  }
  for (const { exceptions, limits } of quotas) {
    await checkEntries(exceptions, ({ value }) => parseQuotaException(value, limits));
  }
  await checkEntries(floodGuard?.exceptions, ({ key, value }) => {
    const scope = parseSource(key.toLowerCase())?.scope ?? "sender";
    if (scope === "sender") {
      throw new Error("expected a name that begins with login:, key:, user: or client:");
    }
    checkGuardException(value);
  });
}
