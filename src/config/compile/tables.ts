/** Collects the tables of mmdf.yaml and of the tailor file, and resolves the settings that refer to tables. */

import { resolve } from "node:path";
import { readRegularFile } from "../../base/os/text-file.ts";
import { didYouMean } from "../../base/text-format.ts";
import type { Diagnostics, FileLocation } from "../diagnostics.ts";
import {
  type AliasTable,
  type DomainTable,
  findTableSpec,
  type TableEntry,
  type TableSpec,
} from "../model/config.ts";
import {
  combineTables,
  isMmdfTable,
  isTableReference,
  type MatchList,
  namesTableOrFile,
  splitNegation,
  wordsOfListLine,
} from "../model/table-kinds.ts";
import {
  compileTableReference,
  hasKnownTableType,
  type ReferenceContext,
  TableReferenceError,
} from "./table-references.ts";
import { compileWrittenDatabase, findDatabaseKeyMistakes, isDatabaseType } from "./database-tables.ts";
import type { ConfigLayers } from "./layers.ts";
import type { TableSettings } from "../yaml/tables-schema.ts";
import { DEFAULT_ALIAS_TABLE, DEFAULT_TABLE_TIMEOUT_MS, DEFAULT_TABLE_TYPE } from "../model/defaults.ts";

/**
 * Only such a table's aliases may name files and commands. A database or a server may be run by somebody else, and a
 * pattern could copy an untrusted client's text into a command.
 */
const isPlainFile = ({ kind }: TableSpec): boolean => kind === "aliases" || kind === "text";

function expandShortForm(written: string | TableSettings): TableSettings {
  if (typeof written !== "string") return written;
  return hasKnownTableType(written) ? { source: written } : { file: written };
}

/** Lists the files and tables that the file of a match list names. */
function referencesInListFile(file: string): { text: string; place: FileLocation }[] {
  let content: string;
  try {
    content = readRegularFile(file);
  } catch {
    // The check of the tables reports this, and commands that need no table must still run.
    return [];
  }
  return content.split("\n").flatMap((line, index) =>
    wordsOfListLine(line)
      .map((word) => ({ text: splitNegation(word).text, place: { file, line: index + 1 } }))
      .filter(({ text }) => namesTableOrFile(text)),
  );
}

/** Every mistake is added to the diagnostics. `path` is the place of the setting in mmdf.yaml. */
export class NamedTables {
  readonly all: TableSpec[];
  readonly editsFile: string;
  readonly #layers: ConfigLayers;
  readonly #diagnostics: Diagnostics;

  constructor(layers: ConfigLayers, diagnostics: Diagnostics) {
    const { settings, document, directory, tailor } = layers;
    this.#layers = layers;
    this.#diagnostics = diagnostics;
    this.editsFile =
      tailor?.tableEdits ??
      resolve(directory, settings.tableEdits ?? `${document.locationOf([]).file}.edits`);
    this.all = [...(tailor?.tables ?? [])];
    for (const [name, written] of Object.entries(settings.tables ?? {})) {
      const table = this.#buildTable(name, expandShortForm(written));
      if (findTableSpec({ tables: this.all }, name)) {
        diagnostics.error(table.place, `duplicate table name "${name}"`);
      }
      this.all.push(table);
    }
  }

  /** Returns the table that the setting at `path` names. An unknown name is reported as an error. */
  find(name: string | undefined, ...path: PropertyKey[]): TableSpec | undefined {
    if (name === undefined) return undefined;
    const table = findTableSpec({ tables: this.all }, name);
    if (!table) {
      const hint = didYouMean(
        name,
        this.all.map((declared) => declared.name),
      );
      this.#diagnostics.error(this.#layers.document.locationOf(path), `unknown table "${name}"${hint}`);
    }
    return table;
  }

  /** Compiles one `TYPE:ARGUMENT` or `table:NAME`. */
  reference(written: string | undefined, ...path: PropertyKey[]): TableSpec | undefined {
    return written === undefined ? undefined : this.#compile(written, this.#layers.document.locationOf(path));
  }

  /** Compiles a list of references to one table, which searches them in order. */
  references(written: readonly string[] | undefined, ...path: PropertyKey[]): TableSpec | undefined {
    return combineTables((written ?? []).map((text, index) => this.reference(text, ...path, index)));
  }

  /** Like `references`, for a setting that may also be a map of the entries themselves. */
  referencesOrMap(
    written: string[] | Record<string, string> | undefined,
    ...path: PropertyKey[]
  ): TableSpec | undefined {
    if (written === undefined || Array.isArray(written)) return this.references(written, ...path);
    const { document } = this.#layers;
    const entries = Object.entries(written).map(([key, value]) => ({
      key,
      value,
      place: document.locationOf([...path, key]),
    }));
    return { kind: "inline", name: path.map(String).join("."), entries, place: document.locationOf(path) };
  }

  /** Like `references`, for a list that has literal entries too. `toEntries` converts each of those. */
  mixed<Literal>(
    written: readonly (Literal | string)[] | undefined,
    toEntries: (literal: Literal | string, place: FileLocation) => TableEntry[],
    ...path: PropertyKey[]
  ): TableSpec | undefined {
    const tables: (TableSpec | undefined)[] = [];
    let literals: TableEntry[] | undefined;
    for (const [index, item] of (written ?? []).entries()) {
      const place = this.#layers.document.locationOf([...path, index]);
      if (typeof item === "string" && isTableReference(item)) {
        tables.push(this.#compile(item, place));
        literals = undefined;
        continue;
      }
      if (!literals) {
        literals = [];
        tables.push({ kind: "inline", name: path.map(String).join("."), place, entries: literals });
      }
      for (const entry of toEntries(item, place)) literals.push(entry);
    }
    return combineTables(tables);
  }

  /** Compiles a list of names, networks, files and tables for `matchesList` in tables/match-list.ts. */
  matchList(written: readonly string[] | undefined, ...path: PropertyKey[]): MatchList {
    return (written ?? []).flatMap((word, index): MatchList => {
      const { isNegated, text } = splitNegation(word);
      if (!namesTableOrFile(text)) return [{ isNegated, pattern: text.toLowerCase() }];
      const table = this.#compileListMember(text, this.#layers.document.locationOf([...path, index]), []);
      return table ? [{ isNegated, table }] : [];
    });
  }

  #compileListMember(text: string, place: FileLocation, enclosingFiles: string[]): TableSpec | undefined {
    if (isTableReference(text)) return this.#compile(text, place);
    const file = resolve(this.#layers.directory, text);
    if (enclosingFiles.includes(file)) {
      this.#diagnostics.error(place, `the list ${file} includes itself`);
      return undefined;
    }
    const references: Record<string, TableSpec> = {};
    for (const inner of referencesInListFile(file)) {
      const table = this.#compileListMember(inner.text, inner.place, [...enclosingFiles, file]);
      if (table) references[inner.text] = table;
    }
    return { kind: "words", name: text, place, file, references };
  }

  #compile(
    reference: string,
    place: FileLocation,
    fileSyntax: ReferenceContext["fileSyntax"] = "text",
  ): TableSpec | undefined {
    const findNamed = (name: string): TableSpec | undefined => findTableSpec({ tables: this.all }, name);
    try {
      return compileTableReference(reference, {
        directory: this.#layers.directory,
        place,
        fileSyntax,
        findNamed,
      });
    } catch (error) {
      if (!(error instanceof TableReferenceError)) throw error;
      this.#diagnostics.error(place, `bad table: ${error.message}`);
      return undefined;
    }
  }

  get domains(): DomainTable[] {
    const { settings, tailor } = this.#layers;
    const written = (settings.hostTables ?? []).flatMap((entry, index): DomainTable[] => {
      const { suffix = "", route = false, partial = false, abort = false } = entry;
      const table = this.find(entry.table, "hostTables", index);
      return table ? [{ suffix, table, route, partial, abort }] : [];
    });
    return [...written, ...(tailor?.domains ?? [])];
  }

  get aliases(): AliasTable[] {
    const { settings, document, directory, tailor } = this.#layers;
    const written = (settings.aliases ?? []).flatMap((entry, index): AliasTable[] => {
      if (typeof entry === "string") {
        const place = document.locationOf(["aliases", index]);
        const table: TableSpec | undefined = hasKnownTableType(entry)
          ? this.#compile(entry, place, "aliases")
          : { name: "aliases", kind: "aliases", file: resolve(directory, entry), place };
        if (!table) return [];
        return [{ table, trusted: isPlainFile(table), bypassable: false, isPublic: false }];
      }
      const {
        trusted = false,
        bypassable = DEFAULT_ALIAS_TABLE.bypassable,
        public: isPublic = false,
      } = entry;
      const table = this.find(entry.table, "aliases", index);
      if (table && trusted && !isPlainFile(table) && !isMmdfTable(table)) {
        this.#diagnostics.error(
          document.locationOf(["aliases", index]),
          `table "${table.name}" cannot be trusted, because it is not a plain file`,
        );
      }
      return table ? [{ table, trusted, bypassable, isPublic }] : [];
    });
    return [...written, ...(tailor?.aliases ?? [])];
  }

  #buildTable(name: string, written: TableSettings): TableSpec {
    const {
      type = DEFAULT_TABLE_TYPE,
      file,
      options = [],
      zone,
      link,
      source,
      entries,
      description,
    } = written;
    const { document, directory } = this.#layers;
    const place = document.locationOf(["tables", name]);
    const common = { name, place, description };
    const limits = { timeoutMs: written.timeout ?? DEFAULT_TABLE_TIMEOUT_MS, cacheMs: written.cache };
    if ([written.type ?? file, source, entries].filter((given) => given !== undefined).length > 1) {
      this.#diagnostics.error(
        place,
        `table "${name}" may have only one of source, entries, and type or file`,
      );
    }
    for (const mistake of findDatabaseKeyMistakes(type, written)) {
      this.#diagnostics.error(place, `table "${name}" ${mistake}`);
    }
    if (isDatabaseType(type)) {
      return { ...compileWrittenDatabase(type, written, directory), ...common, ...limits };
    }
    if (source !== undefined) {
      return { ...(this.#compile(source, place) ?? { kind: "fail" }), ...common, ...limits };
    }
    if (entries) {
      const toEntry = ([key, value]: [string, string]): TableEntry => ({
        key,
        value,
        place: document.locationOf(["tables", name, "entries", key]),
      });
      return { ...common, kind: "inline", entries: Object.entries(entries).map(toEntry) };
    }
    const required = (key: string, value: string | undefined): string => {
      if (value === undefined) {
        this.#diagnostics.error(common.place, `table "${name}" needs the key "${key}"`);
      }
      return value ?? "";
    };
    if (type === "dns") return { ...common, kind: "dns" };
    if (type === "rbl") return { ...common, kind: "rbl", zone: required("zone", zone), link };
    const path = resolve(directory, required("file", file));
    return type === "regexp"
      ? { ...common, kind: "regexp", file: path, options }
      : { ...common, kind: "mmdf", file: path, edits: this.editsFile };
  }
}
