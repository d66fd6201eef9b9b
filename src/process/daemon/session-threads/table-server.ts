/** The main thread's side of the tables, for one session thread. Each procedure rejects with LookupError. */

import type { OfferedStreams } from "../../../base/async/rpc-streams.ts";
import type { TableSpec } from "../../../config/model/config.ts";
import { tablesInUse } from "../../../config/model/tables-in-use.ts";
import { isStaticTable, type StaticTable } from "../../../tables/static-table.ts";
import type { Tables } from "../../../tables/tables.ts";
import type { TableListing } from "../../../tables/version.ts";
import type { Services } from "../services.ts";
import { jsonOfSettings, type TableProcedures } from "./protocol.ts";

/** A Tables follows each file for one object, so the same JSON must always lead to the same object. */
const specsByTables = new WeakMap<Tables, Map<string, TableSpec>>();

const versionNumbers = new WeakMap<TableListing, number>();
let lastVersionNumber = 0;

function findSpec(json: string, { config, tables }: Services): TableSpec {
  let specs = specsByTables.get(tables);
  if (!specs) {
    specs = new Map(tablesInUse(config).map((spec) => [jsonOfSettings(spec), spec]));
    specsByTables.set(tables, specs);
  }
  const spec = specs.get(json) ?? (JSON.parse(json) as TableSpec);
  specs.set(json, spec);
  return spec;
}

export function serveTables(services: () => Services, streams: OfferedStreams): TableProcedures {
  function findStatic(json: string): StaticTable {
    const spec = findSpec(json, services());
    if (!isStaticTable(spec)) throw new Error(`the table ${spec.name} is not a list of entries`);
    return spec;
  }

  return {
    async viewTable(json, keys) {
      const view = await services().tables.view(findStatic(json), keys);
      return { isEmpty: view.isEmpty, entries: keys.map((key) => view.find(key)) };
    },
    lookupFirst: (json, key) => services().tables.lookupFirst(findSpec(json, services()), key),
    async findTableVersion(json) {
      const version = await services().tables.version(findStatic(json));
      const number = versionNumbers.get(version) ?? ++lastVersionNumber;
      versionNumbers.set(version, number);
      return number;
    },
    async offerTable(json) {
      const version = await services().tables.version(findStatic(json));
      return streams.offer(version.batches());
    },
  };
}
