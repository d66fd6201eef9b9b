/** MTBL, MDMN and ALIAS. */

import { resolve } from "node:path";
import { didYouMean } from "../../system/words.ts";
import type { Diagnostics, Place } from "../diagnostics.ts";
import type { AliasTable, DomainTable, TableSpec } from "../model.ts";
import type { Entry } from "./lexer.ts";
import { type Grammar, Parameters } from "./parameters.ts";

const MTBL: Grammar = {
  base: ["name", "file", "show"],
  keys: ["name", "file", "show", "addprefix", "addsuffix", "cflag", "eflag", "domain", "link"],
  words: {
    flags: [
      "file",
      "dbm",
      "ns",
      "nis",
      "domain",
      "channel",
      "alias",
      "root",
      "route",
      "partial",
      "abort",
      "reject",
    ],
    type: ["file", "dbm", "ns", "nis", "regexp", "rbl", "ldap", "sql", "test"],
  },
};
const MDMN: Grammar = { base: ["name", "dmn", "show"], keys: ["name", "dmn", "show", "table"] };
const ALIAS_WORDS = ["trusted", "nobypass", "public"];

interface Declared {
  table: TableSpec;
  flags: string[];
}

export class TailorTables {
  readonly domains: DomainTable[] = [];
  readonly aliases: AliasTable[] = [];
  readonly #declared = new Map<string, Declared>();
  readonly #directory: string;
  readonly #diagnostics: Diagnostics;

  constructor(directory: string, diagnostics: Diagnostics) {
    this.#directory = directory;
    this.#diagnostics = diagnostics;
  }

  declared(name: string): TableSpec | undefined {
    return this.#declared.get(name.toLowerCase())?.table;
  }

  /** A table that is used before any MTBL declares it is the file of that name. */
  use(name: string, place: Place): Declared {
    const table = { name, kind: "mmdf", file: resolve(this.#directory, name), place } as const;
    const found = this.#declared.get(name.toLowerCase()) ?? { table, flags: [] };
    this.#declared.set(name.toLowerCase(), found);
    return found;
  }

  addTable(entry: Entry): void {
    const { place } = entry;
    const given = new Parameters(entry, MTBL, this.#diagnostics);
    const name = given.last("name");
    if (!name) return this.#diagnostics.warning(place, "ignoring an MTBL that has no name");
    if (this.declared(name)) {
      return this.#diagnostics.warning(place, `table "${name}" exists; the first one is used`);
    }

    const flags = given.all("flags");
    const type = given.last("type") ?? flags.findLast((flag) => /^(file|dbm|ns|nis)$/.test(flag)) ?? "file";
    const file = resolve(this.#directory, given.last("file") || name);
    const table: TableSpec =
      type === "file" || type === "dbm"
        ? { name, place, kind: "mmdf", file }
        : type === "ns" && !flags.includes("alias")
          ? { name, place, kind: "dns" }
          : { name, place, kind: "unsupported", type: type === "ns" ? "ns with flags=alias" : type };
    if (flags.includes("reject")) this.#diagnostics.warning(place, "flags=reject is not enforced");
    this.#declared.set(name.toLowerCase(), { table, flags });
  }

  addDomain(entry: Entry): void {
    const given = new Parameters(entry, MDMN, this.#diagnostics);
    const name = given.last("name") ?? "";
    const tableName = given.last("table") || name;
    if (tableName === "") {
      return this.#diagnostics.warning(entry.place, "ignoring an MDMN that names no table");
    }
    const { table, flags } = this.use(tableName, entry.place);
    const has = (flag: string): boolean => flags.includes(flag);
    const suffix = given.last("dmn") ?? name;
    this.domains.push({ suffix, table, route: has("route"), partial: has("partial"), abort: has("abort") });
  }

  addAlias({ args, place }: Entry): void {
    const words = args.filter(({ key }) => key === undefined).map(({ value }) => value.toLowerCase());
    for (const { key, value } of args) {
      if (key === "table" || (key === undefined && ["", ...ALIAS_WORDS].includes(value.toLowerCase()))) {
        continue;
      }
      const word = key ?? value;
      this.#diagnostics.warning(
        place,
        `ALIAS: ignoring "${word}"${didYouMean(word, ["table", ...ALIAS_WORDS])}`,
      );
    }
    const name = args.findLast(({ key }) => key === "table")?.value;
    if (!name) return this.#diagnostics.warning(place, "ignoring an ALIAS that has no table=");
    const { table } = this.use(name, place);
    this.aliases.push({ table, trusted: words.includes("trusted"), bypassable: !words.includes("nobypass") });
  }
}
