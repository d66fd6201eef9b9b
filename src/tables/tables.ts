/**
 * Looks keys up in tables of every kind. A file is read again whenever it has changed, so nothing has to be
 * rebuilt after an edit. A lookup fails with LookupError if a file cannot be read or is still being written, or
 * if DNS, a server or a database does not answer. Callers then defer the mail.
 *
 * Callers need not fold case. A table of keys ignores case, and one of patterns sees the key as it was given.
 */

import { isIP } from "node:net";
import type { TableEntry, TableSpec } from "../config/model/config.ts";
import { type Dns, LookupError } from "../base/net/dns.ts";
import { parseEndpoint, reverseIpLabels } from "../base/net/network.ts";
import { EditedFile } from "../base/os/edited-file.ts";
import { memberTables, takesPartialKeys } from "../config/model/table-kinds.ts";
import type { BackendContext, TableAnswer } from "./backend.ts";
import { BackendClient } from "./backend-client.ts";
import { isKeyedFile } from "./file-source.ts";
import { KeyedTableFile } from "./keyed-file.ts";
import type { TableListing, TableVersion, TableView } from "./version.ts";
import { readConfiguredFile } from "./read-errors.ts";
import { indexTable, isStaticTable, type StaticFile, type StaticTable } from "./static-table.ts";

export interface SearchOptions {
  /**
   * "keys" tries the first key in every table before the second key, as Postfix does for addresses. "tables" tries
   * every key in the first table before the second table, as it does for a list of access checks.
   */
  order?: "keys" | "tables";
  /** How many of the leading keys are whole strings, and so are also given to pattern tables. The default is 1. */
  wholeKeys?: number;
  /** Is told of each lookup and its result, for a trace. */
  onLookup?: (table: TableSpec, key: string, entry: TableEntry | undefined) => void;
}

export interface TableMatch {
  entry: TableEntry;
  /** The key that was found, as the caller gave it. */
  key: string;
  /** The member of a sequence that had it. */
  table: TableSpec;
}

/** A DNSBL answers 127.x.x.x for a listed IP address, but 127.255.255.x when it refuses the query. */
export const DNSBL_LISTED = /^127\.(?!255\.255\.)/;

interface FollowedFile {
  /** With `keys`, the version may be used to look up only those. */
  read(keys?: readonly string[]): Promise<TableVersion>;
}

/**
 * Stands for the Tables of another thread, which then holds the only copy of each file, and the only connections and
 * caches. Patterns are still matched here, because a message may need a lookup for each of its lines.
 */
export type RemoteTables = Pick<Tables, "view" | "version" | "lookupFirst">;

export interface TablesOptions extends Partial<
  Pick<BackendContext, "secrets" | "readState" | "configuredAt">
> {
  remote?: RemoteTables;
}

export class Tables {
  readonly #dns: Dns;
  readonly #backendContext: BackendContext;
  readonly #remote: RemoteTables | undefined;
  readonly #clients = new WeakMap<TableSpec, BackendClient>();
  /** Settings that name the same table share its connections and its cache. */
  readonly #clientsBySource = new Map<string, BackendClient>();
  readonly #inlineTables = new Map<TableSpec, TableVersion>();
  readonly #tableFiles = new Map<TableSpec, FollowedFile>();

  /** The files of `configured` are examined at once, so that one which is emptied before its first lookup is noticed. */
  constructor(
    dns: Dns,
    configured: readonly TableSpec[] = [],
    { remote, secrets, ...options }: TablesOptions = {},
  ) {
    this.#dns = dns;
    this.#backendContext = { dns, secrets, ...options };
    this.#remote = remote;
    for (const table of configured) {
      if (isStaticTable(table) && "file" in table) this.#fileOf(table);
      if (table.kind === "patterns") this.#clientOf(table).openEarly();
    }
  }

  /** Gives all the entries for a whole key. Only MMDF's tables can have more than one. Rejects with LookupError. */
  async lookup(table: TableSpec, key: string): Promise<readonly TableEntry[]> {
    if (isStaticTable(table)) return (await this.view(table, [key])).find(key);
    if (table.kind === "sequence") {
      for (const member of table.tables) {
        const entries = await this.lookup(member, key);
        if (entries.length > 0) return entries;
      }
      return [];
    }
    const answer = await this.#ask(table, key);
    return answer ? [{ key, value: answer.value, place: answer.place ?? table.place }] : [];
  }

  async lookupFirst(table: TableSpec, key: string): Promise<TableEntry | undefined> {
    return (await this.lookup(table, key))[0];
  }

  /**
   * Tries the keys, of which the first is the whole string and the others are its parts, and gives the first match.
   * A table that fails ends the search, because a later answer might be the wrong one. Rejects with LookupError.
   */
  async search(
    table: TableSpec | undefined,
    keys: readonly string[],
    { order = "keys", wholeKeys = 1, onLookup }: SearchOptions = {},
  ): Promise<TableMatch | undefined> {
    const members = memberTables(table);
    const groups = order === "keys" ? [members] : members.map((member) => [member]);
    for (const group of groups) {
      // A file is loaded once, so that all the keys are looked up in the same version of it.
      const loaded: (TableView | undefined)[] = [];
      for (const [keyIndex, key] of keys.entries()) {
        for (const [index, member] of group.entries()) {
          if (keyIndex >= wholeKeys && !takesPartialKeys(member)) continue;
          if (isStaticTable(member)) loaded[index] ??= await this.view(member, keys);
          const [entry] = loaded[index]?.find(key) ?? (await this.lookup(member, key));
          onLookup?.(member, key, entry);
          if (entry) return { entry, key, table: member };
        }
      }
    }
    return undefined;
  }

  /** Like `search`, for a caller that needs only the entry. */
  async lookupMostSpecific(
    table: TableSpec | undefined,
    keys: readonly string[],
  ): Promise<TableEntry | undefined> {
    return table && (await this.search(table, keys))?.entry;
  }

  /** Gives a table's current content. The object is the same one until the file changes. Rejects with LookupError. */
  async version(table: StaticTable): Promise<TableListing> {
    return this.#remote && "file" in table ? this.#remote.version(table) : this.#load(table);
  }

  /** Gives a table's current content, in which only `keys` may be looked up. Rejects with LookupError. */
  view(table: StaticTable, keys: readonly string[]): TableView | Promise<TableView> {
    return this.#remote && "file" in table ? this.#remote.view(table, keys) : this.#load(table, keys);
  }

  /** Closes the connections to servers and databases, once their lookups have ended. Never rejects. */
  async close(): Promise<void> {
    await Promise.all([...this.#clientsBySource.values()].map((client) => client.close()));
  }

  /** Tells whether a table is known to have no entries. Rejects with LookupError. */
  async isEmpty(table: TableSpec): Promise<boolean> {
    return isStaticTable(table) && (await this.view(table, [])).isEmpty;
  }

  async #ask(table: Exclude<TableSpec, StaticTable>, key: string): Promise<TableAnswer | undefined> {
    if (table.kind === "static") return { value: table.value };
    if (table.kind === "fail") throw new LookupError(`the table ${table.name} always fails`);
    if (table.kind === "union") return this.#lookUpInAll(table.tables, key);
    if (table.kind === "pipeline") return this.#lookUpInChain(table.tables, key);
    if (table.kind === "dns" || table.kind === "rbl") {
      const value =
        table.kind === "dns" ? await this.#lookUpHost(key) : await this.#lookUpDnsbl(key, table.zone);
      return value === undefined ? undefined : { value };
    }
    const isPatterns = table.kind === "patterns" || table.kind === "inline-patterns";
    if (this.#remote && !isPatterns) return this.#remote.lookupFirst(table, key);
    return this.#clientOf(table).lookup(takesPartialKeys(table) ? key.toLowerCase() : key);
  }

  async #lookUpInAll(members: TableSpec[], key: string): Promise<TableAnswer | undefined> {
    const entries = await Promise.all(members.map((member) => this.lookupFirst(member, key)));
    const values = entries.flatMap((entry) => entry?.value ?? []);
    return values.length === 0 ? undefined : { value: values.join(",") };
  }

  async #lookUpInChain(members: TableSpec[], key: string): Promise<TableAnswer | undefined> {
    let answer: TableAnswer | undefined = { value: key };
    for (const member of members) {
      answer = await this.lookupFirst(member, answer.value);
      if (!answer) return undefined;
    }
    return answer;
  }

  #clientOf(table: TableSpec): BackendClient {
    let client = this.#clients.get(table);
    if (!client) {
      const source = JSON.stringify({ ...table, place: undefined });
      client = this.#clientsBySource.get(source) ?? new BackendClient(table, this.#backendContext);
      this.#clientsBySource.set(source, client);
      this.#clients.set(table, client);
    }
    return client;
  }

  /** Gives the canonical name of a host that has an MX record or an IP address. */
  async #lookUpHost(name: string): Promise<string | undefined> {
    const mxRecords = await this.#dns.mxRecords(name);
    if (!mxRecords) return undefined;
    const exists = mxRecords.length > 0 || (await this.#dns.addresses(name)).length > 0;
    return exists ? this.#dns.canonicalName(name) : undefined;
  }

  /** Gives the DNSBL's answer if it lists this IP address (RFC 5782 §2.1, §2.4). */
  async #lookUpDnsbl(key: string, zone: string): Promise<string | undefined> {
    const ip = parseEndpoint(key)?.host ?? "";
    if (!isIP(ip)) return undefined;
    const answers = await this.#dns.addresses(`${reverseIpLabels(ip)}.${zone}`);
    return answers.find((answer) => DNSBL_LISTED.test(answer));
  }

  #load(table: StaticTable, keys?: readonly string[]): TableVersion | Promise<TableVersion> {
    if ("file" in table) {
      return readConfiguredFile(table.file, { read: () => this.#fileOf(table).read(keys) });
    }
    let indexed = this.#inlineTables.get(table);
    if (!indexed) {
      indexed = indexTable(table);
      this.#inlineTables.set(table, indexed);
    }
    return indexed;
  }

  #fileOf(table: StaticFile): FollowedFile {
    let file = this.#tableFiles.get(table);
    if (!file) {
      file = isKeyedFile(table)
        ? new KeyedTableFile(table)
        : new EditedFile(table.file, { load: () => indexTable(table) });
      this.#tableFiles.set(table, file);
    }
    return file;
  }
}
