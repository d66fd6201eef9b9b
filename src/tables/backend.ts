/**
 * The interface of a table that is not a plain list of entries, such as a database, a server or a file of patterns.
 *
 * To add a kind, add it to TableSource and to config/model/table-kinds.ts, its reference to
 * config/compile/table-references.ts, and one line to backends.ts. `Tables` supplies the deadline, the cache, the
 * health report and case folding, so a backend only answers.
 */

import type { Dns } from "../base/net/dns.ts";
import type { Diagnostics, FileLocation } from "../config/diagnostics.ts";
import type { StateTableName } from "../config/model/state-tables.ts";

export interface TableAnswer {
  /** Several rows are joined with commas, as in Postfix. */
  value: string;
  /** The line that matched. The default is the place where the table is configured. */
  place?: FileLocation;
}

export interface TableBackend {
  /** The deadline that the table's own file asks for. A `timeout` in mmdf.yaml overrides it. */
  timeoutMs?: number | undefined;
  /**
   * Resolves with the answer if the key is found, and with undefined if it is absent. Any rejection is a failure,
   * which defers the mail; its message is logged, so it must hold no secret. `signal` is aborted at the deadline,
   * and the backend should then drop the connection.
   */
  lookup(key: string, signal: AbortSignal): Promise<TableAnswer | undefined>;
  /** Reports mistakes, for `mmdf check` and before a reload. It must not connect to a server. */
  check?(diagnostics: Diagnostics): void;
  /**
   * Closes the connections, once their lookups have ended. A session that outlives a reload may open the table
   * again and never close it, so an idle connection must time out, and must not keep the process alive.
   */
  close?(): void | Promise<void>;
}

export type StateTableReader = (view: StateTableName, key: string) => Promise<string | undefined>;

export interface BackendContext {
  /** This is absent in a process that cannot reach the queue. */
  readState?: StateTableReader | undefined;
  dns: Dns;
  /** When the configuration was loaded, if that may have been long before the table is opened. */
  configuredAt?: number | undefined;
  /** The content of the secret files that the master has read, by path. Commands have none, and read the files. */
  secrets: Readonly<Record<string, string>> | undefined;
}
