/**
 * Tables in SQLite, PostgreSQL, MySQL and LDAP. This file has the rules that Postfix applies to all four: which keys
 * are not looked up, and how rows become one answer. Opening throws if the table's settings are wrong or unreadable.
 */

import { resolve } from "node:path";
import { errorCause, errorText } from "../base/errors.ts";
import { LookupError } from "../base/net/dns.ts";
import { readVerbatim } from "../base/os/text-file.ts";
import { compileTableReference } from "../config/compile/table-references.ts";
import type { FileLocation } from "../config/diagnostics.ts";
import type { TableSpec } from "../config/model/config.ts";
import type { DatabaseType } from "../config/model/database-table.ts";
import {
  isTableReference,
  type MatchList,
  namesTableOrFile,
  splitNegation,
} from "../config/model/table-kinds.ts";
import type { BackendContext, TableBackend } from "./backend.ts";
import { openLdapSearch } from "./database/ldap.ts";
import { openMysqlSearch } from "./database/mysql.ts";
import { openPgsqlSearch } from "./database/pgsql.ts";
import { TableParameters } from "./database/query-file.ts";
import type { DatabaseSearch } from "./database/search.ts";
import { openSqliteSearch } from "./database/sqlite.ts";
import {
  fillPercentTemplate,
  parsePercentTemplate,
  placeholdersOf,
  refersToResult,
  valuesForQuery,
  valuesForResult,
} from "./database/template.ts";
import { matchesList } from "./match-list.ts";
import { Tables } from "./tables.ts";

/** None of these loads its client library before it first connects. */
const DRIVERS: Record<DatabaseType, (parameters: TableParameters) => DatabaseSearch> = {
  sqlite: openSqliteSearch,
  pgsql: openPgsqlSearch,
  mysql: openMysqlSearch,
  ldap: openLdapSearch,
};

/** Matches NUL and a lone surrogate. A database could only take such a key for a different one. */
const NOT_STORABLE = /[\0\p{Surrogate}]/u;

function readPrivateFile(file: string, { secrets }: BackendContext): string {
  try {
    return secrets?.[file] ?? readVerbatim(file);
  } catch (error) {
    throw new LookupError(`cannot read ${file}: ${errorCause(error)}`, "unreadable-file");
  }
}

function compileDomainList(parameters: TableParameters, place: FileLocation): MatchList {
  const { directory } = parameters;
  return parameters.list("domain").map((word) => {
    const { isNegated, text } = splitNegation(word);
    if (!namesTableOrFile(text)) return { isNegated, pattern: text.toLowerCase() };
    const table: TableSpec = isTableReference(text)
      ? compileTableReference(text, { directory, place, fileSyntax: "text", findNamed: () => undefined })
      : { kind: "words", name: text, place, file: resolve(directory, text), references: {} };
    return { isNegated, table };
  });
}

function createBackend(
  table: Extract<TableSpec, { kind: "database" }>,
  context: BackendContext,
): TableBackend {
  const parameters = new TableParameters(table, (file) => readPrivateFile(file, context));
  const search = DRIVERS[table.type](parameters);
  const domains = compileDomainList(parameters, table.place);
  const domainTables = new Tables(context.dns, [], { secrets: context.secrets });
  const expansionLimit = parameters.count("expansion_limit") || Infinity;
  const writtenFormat = parameters.text("result_format") || parameters.text("result_filter") || "%s";
  const format = parsePercentTemplate(writtenFormat, "the result format");
  const resultParts = placeholdersOf(format).filter(refersToResult);
  const keyParts = [
    ...search.placeholders,
    ...placeholdersOf(format).filter((part) => !refersToResult(part)),
  ];

  async function isInListedDomain(key: string): Promise<boolean> {
    const at = key.lastIndexOf("@");
    return at > 0 && matchesList(domainTables, domains, { name: key.slice(at + 1) });
  }

  /** Gives nothing for a result that is empty, or that lacks a part which the format needs. */
  function formatResult(key: string, result: string): string[] {
    const values = valuesForResult(key, result);
    const isUsable = result !== "" && resultParts.every((part) => values(part) !== undefined);
    return isUsable ? [fillPercentTemplate(format, values)] : [];
  }

  return {
    timeoutMs: search.timeoutMs,
    async lookup(key, signal) {
      const values = valuesForQuery(key);
      if (key === "" || NOT_STORABLE.test(key)) return undefined;
      if (keyParts.some((part) => values(part) === undefined)) return undefined;
      if (domains.length > 0 && !(await isInListedDomain(key))) return undefined;
      const results = (await search.run(values, signal)).flatMap((result) => formatResult(key, result));
      if (results.length > expansionLimit) {
        throw new Error(`a key has more results than the expansion limit, ${expansionLimit}`);
      }
      return results.length === 0 ? undefined : { value: results.join(",") };
    },
    async close() {
      search.close();
      await domainTables.close();
    },
  };
}

export function openDatabaseTable(
  table: Extract<TableSpec, { kind: "database" }>,
  context: BackendContext,
): TableBackend {
  try {
    return createBackend(table, context);
  } catch (error) {
    const { definition } = table;
    if (error instanceof LookupError || !("queryFile" in definition)) throw error;
    throw new Error(`${definition.queryFile}: ${errorText(error)}`, { cause: error });
  }
}
