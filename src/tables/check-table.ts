/** Reports the mistakes in a table of any kind, each with its file and line. It connects to no server. */

import { errorText } from "../base/errors.ts";
import type { Dns } from "../base/net/dns.ts";
import type { Diagnostics } from "../config/diagnostics.ts";
import type { TableSpec } from "../config/model/config.ts";
import { openTableBackend } from "./backends.ts";
import { checkStaticTable } from "./static-table.ts";

/** The members of a combined table are not checked; `tablesWithin` lists them. */
export async function checkTableSource(table: TableSpec, dns: Dns, diagnostics: Diagnostics): Promise<void> {
  await checkStaticTable(table, diagnostics);
  try {
    const backend = await openTableBackend(table, { dns, secrets: undefined });
    backend?.check?.(diagnostics);
    await backend?.close?.();
  } catch (error) {
    diagnostics.error(table.place, errorText(error));
  }
}
