/**
 * Lookups in tables of every kind. A file is read again whenever it has changed, so there is
 * nothing to rebuild after an edit.
 */

import { Diagnostics } from "../config/diagnostics.ts";
import type { TableEntry, TableSpec } from "../config/model.ts";
import { type Dns, LookupError } from "../system/dns.ts";
import { errorCause } from "../system/errors.ts";
import { fileStamp, readPlainFile } from "../system/text-file.ts";
import { parseAliases, parseMmdfTable } from "./syntax.ts";

type Index = Map<string, TableEntry[]>;
type ListedTable = Exclude<TableSpec, { kind: "dns" }>;

/** Everything in a table. Throws LookupError. */
export function readEntries(table: ListedTable, diagnostics: Diagnostics): TableEntry[] {
  if (table.kind === "inline") return table.entries;
  if (table.kind === "unsupported") {
    throw new LookupError(`table "${table.name}" is of type ${table.type}, which is not supported`);
  }
  try {
    if (table.kind === "aliases") return parseAliases(table.file, readPlainFile(table.file), diagnostics);
    if (fileStamp(table.file) !== "") return parseMmdfTable(table.file, readPlainFile(table.file));
    diagnostics.warning(table.place, `table "${table.name}" is empty: there is no file ${table.file}`);
    return [];
  } catch (error) {
    throw new LookupError(`cannot read ${table.file}: ${errorCause(error)}`);
  }
}

function stampOf(table: ListedTable): string {
  try {
    return "file" in table ? fileStamp(table.file) : "";
  } catch (error) {
    throw new LookupError(`cannot read table "${table.name}": ${errorCause(error)}`);
  }
}

export class Tables {
  readonly #dns: Dns;
  readonly #loaded = new Map<TableSpec, { stamp: string; index: Index }>();

  constructor(dns: Dns) {
    this.#dns = dns;
  }

  /** The entries with this key, in any case; none if it is absent. Rejects with LookupError. */
  async lookup(table: TableSpec, key: string): Promise<readonly TableEntry[]> {
    if (table.kind !== "dns") return this.listed(table, key);
    const exchangers = await this.#dns.exchangers(key);
    if (!exchangers || (exchangers.length === 0 && (await this.#dns.addresses(key)).length === 0)) return [];
    return [{ key, value: await this.#dns.canonicalName(key), place: table.place }];
  }

  /** The same without waiting, for a table that is known not to be in DNS. */
  listed(table: TableSpec, key: string): readonly TableEntry[] {
    return table.kind === "dns" ? [] : (this.#index(table).get(key.toLowerCase()) ?? []);
  }

  async first(table: TableSpec, key: string): Promise<TableEntry | undefined> {
    return (await this.lookup(table, key))[0];
  }

  #index(table: ListedTable): Index {
    const stamp = stampOf(table);
    const loaded = this.#loaded.get(table);
    if (loaded?.stamp === stamp) return loaded.index;

    const index: Index = new Map();
    for (const entry of readEntries(table, new Diagnostics())) {
      const key = entry.key.toLowerCase();
      index.set(key, [...(index.get(key) ?? []), entry]);
    }
    this.#loaded.set(table, { stamp, index });
    return index;
  }
}
