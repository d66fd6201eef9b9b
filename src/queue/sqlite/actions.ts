/** What an operator's actions do to recipients, in SQL. */

import type { Reason } from "../../message/status.ts";
import type { Destination, Flushed, OperatorAction } from "../queue.ts";
import type { Statements } from "./statements.ts";

const RETURNED: Reason = { status: "5.0.0", text: "the mail administrator returned it" };

/** Takes the time. It is due since its last attempt, which is how `rewind` can tell it from mail that must wait. */
const DUE_NOW = "due_at = min(due_at, coalesce(reason_at, due_at), ?)";

/** What it sets and on which recipients, and then the values for that. */
export function actionSql(action: OperatorAction, now: number): [string, ...(string | number)[]] {
  const actions: Record<OperatorAction, [string, ...(string | number)[]]> = {
    hold: ["state = 'held' WHERE +state = 'waiting'"],
    release: [`state = 'waiting', ${DUE_NOW} WHERE +state = 'held'`, now],
    retry: [`${DUE_NOW} WHERE +state = 'waiting'`, now],
    delete: ["state = 'done', fate = coalesce(fate, 'deleted') WHERE state != 'done'"],
    return: [
      "state = 'reporting', fate = 'returned', reason = coalesce(reason, ?) WHERE +state IN ('waiting', 'held')",
      JSON.stringify(RETURNED),
    ],
  };
  return actions[action];
}

/** Gives the destinations concerned, with how many recipients each has. */
export function flush(
  sql: Statements,
  { id, domain, channel }: Flushed,
  now: number,
): (Destination & { count: number })[] {
  const tests = Object.entries({
    "message = ?": id,
    "channel = ? COLLATE NOCASE": channel,
    "instr(lower(addressee ->> 'address') || '>', '@' || lower(?) || '>')": domain,
  }).filter((test): test is [string, string] => test[1] !== undefined);
  // With an id, the plus keeps SQLite from walking the index of all waiting mail.
  const waiting = [`${id === undefined ? "" : "+"}state = 'waiting'`, ...tests.map(([test]) => test)].join(
    " AND ",
  );
  const values = tests.map(([, value]) => value);
  const destinations = sql.all<Destination & { count: number }>(
    `SELECT channel, destination AS name, count(*) AS count FROM recipients WHERE ${waiting} GROUP BY 1, 2`,
    ...values,
  );
  sql.run(`UPDATE recipients SET ${DUE_NOW} WHERE due_at > ? AND ${waiting}`, now, now, ...values);
  return destinations;
}
