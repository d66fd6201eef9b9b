/**
 * Reads the parameters of main.cf and the lookup tables that they name.
 *
 * `forService` gives the same interface as one service of master.cf sees it, with its `-o` options. Reading a
 * parameter or an option counts as importing it, and `unread` lists the rest, so that none is dropped in silence.
 * Only the constructor throws. A value that cannot be used is noted in the draft.
 */

import { hostname } from "node:os";
import { join } from "node:path";
import type {
  ConfigDraft,
  Consequence,
  SourceTableEntry,
  SourceValue,
  SettingOrigin,
} from "../import/config-draft.ts";
import {
  splitLogicalLines,
  type SourceDirectory,
  parseTableEntries,
  dropDuplicateKeys,
} from "../import/source-directory.ts";
import { consequenceOfLosing } from "./consequences.ts";
import { POSTFIX_DEFAULTS, POSTFIX_PARAMETER_FAMILY } from "./defaults.ts";
import { expandParameters, ExpansionError, splitPostfixList } from "./expand.ts";
import type { MasterService } from "./master-cf.ts";
import { convertListEntry, convertTable, describeTable } from "./table-lists.ts";

/** Matches a table of a type that is built from a text file, and captures the file's path. */
const TEXT_MAP = /^(?:proxy:)?(?:hash|btree|lmdb|texthash|cdb|dbm|sdbm):(.+)$/;
/** Matches the `type:` at the start of any table. */
const ANY_MAP = /^(?:proxy:)?([a-z_]+):/;

const MAX_EXPANSION_DEPTH = 100;

/** What main.cf and all its views for services have in common. */
interface SharedParameters {
  file: string;
  parameters: Map<string, SourceValue>;
  /** The parameters and `-o` options that were read, or that one which was read refers to. */
  used: Set<SourceValue>;
}

function parseMainCf(draft: ConfigDraft, source: SourceDirectory): SharedParameters {
  const { file, text: content } = source.readMainFile("main.cf");
  const parameters = new Map<string, SourceValue>();
  for (const { text, line } of splitLogicalLines(file, content, { hasContinuationLines: true })) {
    const [, name, value = ""] = /^([\w.-]+)\s*=\s*(.*)$/s.exec(text) ?? [];
    const origin = { file, line, subject: name ?? "this line" };
    const earlier = parameters.get(name ?? "");
    if (earlier) draft.noteOmitted(earlier.origin, `line ${line} sets it again`);
    if (name === undefined) draft.noteOmitted(origin, 'expected "name = value"');
    else parameters.set(name, { value, origin });
  }
  return { file, parameters, used: new Set() };
}

export class MainCf {
  readonly draft: ConfigDraft;
  readonly source: SourceDirectory;
  readonly #shared: SharedParameters;
  readonly #service: MasterService | undefined;
  readonly #expanded = new Map<string, string>();

  /** Throws CommandError if main.cf cannot be read. Only `forService` passes the last two arguments. */
  constructor(
    draft: ConfigDraft,
    source: SourceDirectory,
    shared = parseMainCf(draft, source),
    service?: MasterService,
  ) {
    this.draft = draft;
    this.source = source;
    this.#shared = shared;
    this.#service = service;
  }

  /** Returns main.cf as a service sees it. As in Postfix, an option also changes the values that refer to it. */
  forService(service: MasterService): MainCf {
    return new MainCf(this.draft, this.source, this.#shared, service);
  }

  /** Whether main.cf, or an option of this view's service, sets the parameter. */
  has(name: string): boolean {
    return this.#written(name) !== undefined;
  }

  /** Whether this view's service has a `-o` option for the parameter. */
  overrides(name: string): boolean {
    return this.#service?.options.has(name) ?? false;
  }

  originOf(name: string): SettingOrigin {
    return this.#written(name)?.origin ?? { file: this.#shared.file, subject: `${name} (default)` };
  }

  /** Notes that a parameter, or a part of it, was not carried over. This is a mark if mail depends on the parameter. */
  noteLost(name: string, reason: string, origin = this.originOf(name)): void {
    const consequence = consequenceOfLosing(name);
    if (consequence) this.draft.noteRisk(consequence, origin, reason);
    else this.draft.noteOmitted(origin, reason);
  }

  /** Marks the file because of a parameter. */
  noteRisk(consequence: Consequence, name: string, text: string): void {
    this.draft.noteRisk(consequence, this.originOf(name), text);
  }

  /**
   * Returns the expanded value, or undefined if there is none.
   * A failed expansion is noted, and gives undefined.
   */
  get(name: string): SourceValue | undefined {
    try {
      const value = this.#expand(name, []);
      return value === undefined ? undefined : { value: value.trim(), origin: this.originOf(name) };
    } catch (error) {
      if (!(error instanceof ExpansionError)) throw error;
      this.noteLost(name, error.message);
      return undefined;
    }
  }

  /** Like get, but an empty value also gives undefined. */
  getNonEmpty(name: string): SourceValue | undefined {
    const item = this.get(name);
    return item?.value === "" ? undefined : item;
  }

  /** Like get, but Postfix's default gives undefined. */
  getIfSet(name: string): SourceValue | undefined {
    return this.has(name) ? this.get(name) : undefined;
  }

  /** Returns the value as it was written, for a parameter whose `$name` a delivery agent expands itself. */
  getUnexpanded(name: string): string {
    const item = this.#written(name);
    if (item) this.#shared.used.add(item);
    return item?.value.trim() ?? "";
  }

  isYes(name: string): boolean {
    return this.get(name)?.value.toLowerCase() === "yes";
  }

  words(name: string): string[] {
    return splitPostfixList(this.get(name)?.value ?? "");
  }

  /**
   * Returns a parameter's tables as mmdf's table references, with absolute paths. The tables stay where they are.
   * A table that mmdf cannot read is noted and left out. `inline:` and `static:` values are copied, so do not write
   * the result for a table of passwords into the YAML unchecked.
   */
  tables(name: string): string[] {
    return this.words(name).flatMap((word) => this.table(name, word) ?? []);
  }

  /** Like tables, for one table that the parameter `name` mentions, such as the argument of a restriction. */
  table(name: string, word: string): string | undefined {
    return convertTable(this, name, word);
  }

  /** Returns a list such as relay_domains as one of mmdf's match lists. Literal entries and `!` are kept as written. */
  matchList(name: string): string[] {
    return this.words(name).flatMap((word) => convertListEntry(this, name, word) ?? []);
  }

  /**
   * Makes the path of a socket absolute. Postfix's daemons run in the queue directory, which is also the root
   * directory of a service that is chrooted.
   */
  socketPath(path: string): string {
    const chroot = this.#service?.chroot;
    const isChrooted = chroot === "y" || (chroot === "-" && this.get("compatibility_level")?.value === "0");
    if (path.startsWith("/") && !isChrooted) return path;
    const socket = join("/", this.get("queue_directory")?.value ?? "", path);
    this.draft.noteToDo(
      { file: this.#shared.file, subject: socket },
      "this socket is in Postfix's queue directory; move it, or make sure that the user mmdf can open it",
    );
    return socket;
  }

  /** Returns the members of a list. A `/file` is replaced by its words, and a text table by its keys. */
  listItems(name: string): SourceValue[] {
    const toItem = (value: string, { file, line }: Omit<SettingOrigin, "subject">): SourceValue => ({
      value,
      origin: { file, line, subject: `${name} ${ANY_MAP.exec(value)?.[0] ?? value}` },
    });
    const origin = this.originOf(name);
    return this.words(name).flatMap((word) => {
      if (word.startsWith("/")) {
        const lines = this.source.readLines(word, origin);
        // An unreadable file may hold exceptions, so it is returned as one to make callers cautious.
        if (!lines) return [toItem(`!${word}`, origin)];
        return lines.flatMap((line) => splitPostfixList(line.text).map((value) => toItem(value, line)));
      }
      const tablePath = TEXT_MAP.exec(word)?.[1];
      if (tablePath === undefined) return [toItem(word, origin)];
      const tableLines = this.source.readLines(tablePath, origin, { hasContinuationLines: true }) ?? [];
      return tableLines.flatMap((line) => {
        const [key] = splitPostfixList(line.text);
        return key === undefined ? [] : [toItem(key, line)];
      });
    });
  }

  /**
   * Returns the source files of a parameter's tables.
   * A table that has no text source is noted and skipped.
   */
  mapFiles(name: string, maps = this.words(name)): SourceValue[] {
    const origin = this.originOf(name);
    const files: SourceValue[] = [];
    for (const map of maps) {
      const path = map.startsWith("/") ? map : TEXT_MAP.exec(map)?.[1];
      if (path !== undefined) files.push({ value: path, origin });
      else this.noteLost(name, `only text maps are read here, not ${describeTable(map)}`);
    }
    return files;
  }

  /** Returns the entries of a parameter's text tables. */
  mapEntries(name: string): SourceTableEntry[] {
    const origin = this.originOf(name);
    const entries = this.mapFiles(name).flatMap(({ value: path }) =>
      parseTableEntries(this.source.readLines(path, origin, { hasContinuationLines: true }) ?? []),
    );
    return dropDuplicateKeys(this.draft, entries);
  }

  /** Returns the names of the parameters that were never read. For a service, those of its options. */
  unread(service?: MasterService): string[] {
    const written = service?.options ?? this.#shared.parameters;
    return [...written].filter(([, item]) => !this.#shared.used.has(item)).map(([name]) => name);
  }

  /** Returns the expanded value without counting anything as imported, or undefined if it cannot be expanded. */
  peek(name: string): string | undefined {
    const scratch = new MainCf(this.draft, this.source, { ...this.#shared, used: new Set() }, this.#service);
    try {
      return scratch.#expand(name, [])?.trim();
    } catch (error) {
      if (!(error instanceof ExpansionError)) throw error;
      return undefined;
    }
  }

  #written(name: string): SourceValue | undefined {
    return this.#service?.options.get(name) ?? this.#shared.parameters.get(name);
  }

  /** `enclosing` names the parameters whose expansion led here. Throws ExpansionError. */
  #expand(name: string, enclosing: string[]): string | undefined {
    if (enclosing.includes(name) || enclosing.length > MAX_EXPANSION_DEPTH) {
      throw new ExpansionError("its expansion is recursive or too long");
    }
    // Postfix expands an undefined name, such as $mua_client_restrictions in the stock master.cf, to nothing.
    const lookup = (other: string): string | undefined =>
      this.#expand(other, [...enclosing, name]) ?? (POSTFIX_PARAMETER_FAMILY.test(other) ? undefined : "");
    const item = this.#written(name);
    if (item) this.#shared.used.add(item);
    const written = item?.value ?? POSTFIX_DEFAULTS.get(name);
    if (written === undefined) return this.#deriveDefault(name, lookup);
    const value = this.#expanded.get(name) ?? expandParameters(written, lookup);
    this.#expanded.set(name, value);
    return value;
  }

  /**
   * Computes the defaults of myhostname and mydomain, which depend on each other and on this
   * machine's name.
   */
  #deriveDefault(name: string, lookup: (name: string) => string | undefined): string | undefined {
    const systemName = hostname();
    if (name === "myhostname") {
      return systemName.includes(".") ? systemName : `${systemName}.${lookup("mydomain") ?? ""}`;
    }
    if (name !== "mydomain") return undefined;
    const host = this.has("myhostname") ? (lookup("myhostname") ?? "") : systemName;
    return /\.(.+)/.exec(host)?.[1] ?? "localdomain";
  }
}
