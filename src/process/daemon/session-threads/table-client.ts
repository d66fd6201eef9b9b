/** The main thread's tables, as a session thread sees them. Each call rejects with LookupError. */

import type { RpcPeer } from "../../../base/async/rpc.ts";
import { readOfferedStream } from "../../../base/async/rpc-streams.ts";
import type { TableEntry, TableSpec } from "../../../config/model/config.ts";
import type { RemoteTables } from "../../../tables/tables.ts";
import type { TableListing } from "../../../tables/version.ts";
import { jsonOfSettings, type MainProcedures } from "./protocol.ts";

export function createTableClient(main: RpcPeer<MainProcedures>): RemoteTables {
  const listings = new WeakMap<TableSpec, TableListing & { versionNumber: number }>();

  async function* readBatches(table: TableSpec): AsyncGenerator<readonly TableEntry[]> {
    yield* readOfferedStream<TableEntry[]>(main, await main.call("offerTable", jsonOfSettings(table)));
  }

  return {
    lookupFirst: (table, key) => main.call("lookupFirst", jsonOfSettings(table), key),
    async view(table, keys) {
      const { isEmpty, entries } = await main.call("viewTable", jsonOfSettings(table), keys);
      function find(key: string): readonly TableEntry[] {
        const found = entries[keys.indexOf(key)];
        if (!found) throw new Error(`this view of the table ${table.name} was not made for that key`);
        return found;
      }
      return { isEmpty, find };
    },
    async version(table) {
      const versionNumber = await main.call("findTableVersion", jsonOfSettings(table));
      const known = listings.get(table);
      if (known?.versionNumber === versionNumber) return known;
      const listing = { versionNumber, batches: () => readBatches(table) };
      listings.set(table, listing);
      return listing;
    },
  };
}
