/** Opens the backend of a table. Each one's code is loaded only when such a table is used. */

import type { TableSpec } from "../config/model/config.ts";
import type { BackendContext, TableBackend } from "./backend.ts";

/** Opening connects to nothing; the first lookup does. Gives undefined for a kind that `Tables` answers itself. */
export async function openTableBackend(
  table: TableSpec,
  context: BackendContext,
): Promise<TableBackend | undefined> {
  if (table.kind === "passwd") return (await import("./passwd-table.ts")).passwdTable;
  if (table.kind === "patterns" || table.kind === "inline-patterns") {
    return (await import("./pattern-table.ts")).openPatternTable(table, context);
  }
  if (table.kind === "socketmap") return (await import("./server-tables.ts")).openSocketmapTable(table);
  if (table.kind === "tcp") return (await import("./server-tables.ts")).openTcpTable(table);
  if (table.kind === "state") return (await import("./state-table.ts")).openStateTable(table.view, context);
  if (table.kind === "database") {
    return (await import("./database-table.ts")).openDatabaseTable(table, context);
  }
  return undefined;
}
