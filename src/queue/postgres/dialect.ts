/** The parts of a compiled Selector that are particular to PostgreSQL, and the SQL fragments that the views share with them. */

import { isAscii } from "../../mail/address/international.ts";
import { NEVER_DUE, ON_DEMAND_REASON } from "../queue.ts";
import { type SqlCondition, type SqlDialect, foldCase } from "../selector-sql.ts";
import type { RowReader } from "../history-sql.ts";
import type { PostgresConnection, Query } from "./connection.ts";
import { IS_NODE_PRESENT } from "./membership.ts";
import { DATABASE_NOW } from "./rows.ts";

export const IS_WAITING = "r.state || '' = 'waiting'"; // not as the index of waiting mail has it, which would then be chosen

/** A recipient `r` stands as its dead destination `d` does, if that has failed more lately than it has. */
export const POSTGRES_DEAD_MARK_JOIN = `LEFT JOIN dead_marks d
  ON ${IS_WAITING} AND (d.channel, d.destination, d.node) = (r.channel, r.destination, r.node)`;
export const IS_DEAD_MARK_NEWER = "d.marked_at > coalesce(r.reason_at, 0)";
const WAITS_FOR_ABSENT_NODE = `r.node != '' AND ${IS_WAITING} AND r.node NOT IN (SELECT name FROM nodes WHERE ${IS_NODE_PRESENT})`;
export const POSTGRES_REASON_SQL = `(CASE
  WHEN ${WAITS_FOR_ABSENT_NODE} THEN json_build_object('status', '4.3.2', 'code', 'node-absent', 'text', 'waiting for node ' || r.node || ', which is absent')
  WHEN ${IS_DEAD_MARK_NEWER} THEN d.reason
  WHEN r.reason IS NULL AND r.due_at = ${NEVER_DUE} AND r.fate IS NULL THEN '${JSON.stringify(ON_DEMAND_REASON)}'
  ELSE r.reason END)`;
export const POSTGRES_IS_PAUSED = `(${IS_WAITING} AND EXISTS (
  SELECT FROM pauses p WHERE p.channel IN (r.channel, '*') AND p.destination IN (r.destination, '*')))`;
export const ACTIVE_NODE_SQL = `(SELECT l.node FROM leases l WHERE (l.message, l.channel, l.destination) = (r.message, r.channel, r.destination)
  AND r.position = ANY (l.positions) AND l.until > ${DATABASE_NOW})`;

const ADDRESS = "(r.addressee ->> 'address')";

export const createPostgresDialect = (node: string): SqlDialect => ({
  address: ADDRESS,
  submitted: "(r.addressee ->> 'submitted')",
  isRemote: `strpos(${ADDRESS}, '@') > 0`,
  isPaused: POSTGRES_IS_PAUSED,
  state: "r.state || ''",
  arrivedAt: "m.arrived_at",
  deadMarkJoin: POSTGRES_DEAD_MARK_JOIN,
  reason: (part) => `(${POSTGRES_REASON_SQL} ->> '${part}')`,
  like: (column, pattern) =>
    isAscii(pattern)
      ? [`(${column} COLLATE "C") ILIKE ?`, pattern]
      : [`lower(normalize(${column}) COLLATE "und-x-icu") LIKE ?`, foldCase(pattern)],
  matchesRegex: (column, regex) => [`(${column} COLLATE "C") ~ ?`, regex],
  hasId: (column, ids) => [
    `${column} = ANY (string_to_array(?, ' '))`,
    ids.filter((id) => !id.includes(" ")).join(" "),
  ],
  hasPosition: (positions) => ["r.position = ANY (?::integer[])", `{${positions.join()}}`],
  isFromUid: (uid) => [
    "m.origin ->> 'kind' = 'local' AND m.origin ->> 'uid' = ? AND m.node = ?",
    String(uid),
    node,
  ],
  // The cast fails on anything but an address. A zone such as %eth0 is not part of one.
  isInNetwork: (column, { address, prefix }) => [
    `CASE WHEN ${column} ~ '^([0-9.]+$|[0-9a-fA-F]*:)' THEN split_part(${column}, '%', 1)::inet <<= ?::inet ELSE FALSE END`,
    `${address.replace(/%.*/, "")}/${prefix}`,
  ],
  isActive: () => [`(${ACTIVE_NODE_SQL} IS NOT NULL)`],
});

/** Turns each `?` into `$1`, `$2` and so on. The SQL must have no other question mark. */
export function toNumberedQuery(...[text, ...values]: SqlCondition): Query {
  let count = 0;
  return { text: text.replaceAll("?", () => `$${++count}`), values, unprepared: true };
}

export function rowReaderOf(connection: PostgresConnection): RowReader {
  return (...query) => connection.all(toNumberedQuery(...query));
}
