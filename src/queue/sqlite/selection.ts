/** A Selector as SQL, about the message `m`, its recipient `r` and that one's dead mark `d`. */

import { isAscii, labelSpellings } from "../../address/international.ts";
import { GROUPINGS, type Selector } from "../views.ts";
import { IS_PAUSED, REASON } from "./rows.ts";

export type Condition = [sql: string, ...values: (string | number)[]];

const [ADDRESS, SUBMITTED] = ["(r.addressee ->> 'address')", "(r.addressee ->> 'submitted')"];

const IS_REMOTE = `instr(${ADDRESS}, '@')`;

/** One who is confined to their own mail is not told what a recipient's command has printed. */
function reasonText({ uid }: Selector): string {
  const discreet = uid === undefined ? "" : `${REASON} ->> 'discreet', `;
  return `iif(${IS_PAUSED}, 'paused', coalesce(${discreet}${REASON} ->> 'text', ''))`;
}

/** SQLite knows the case of ASCII alone, so for other text it has to call us. */
function like(column: string, pattern: string): Condition {
  if (isAscii(pattern)) return [`${column} LIKE ? ESCAPE '\\'`, pattern];
  return [`fold(${column}) LIKE ? ESCAPE '\\'`, fold(pattern)];
}

export const fold = (text: string): string => text.normalize("NFC").toLowerCase();

const literal = (text: string): string => text.replace(/[\\%_]/g, "\\$&");

function joined(word: string, conditions: Condition[]): Condition {
  return [
    `(${conditions.map(([sql]) => sql).join(` ${word} `) || "1"})`,
    ...conditions.flatMap(([, ...values]) => values),
  ];
}

function isAddress(columns: string[], written: string): Condition {
  const patterns = labelSpellings(written.replace(/^<(.*)>$/, "$1")).flatMap((spelling) => {
    const pattern = literal(spelling).replaceAll("*", "%").replace(/^@/, "%@");
    return pattern === "" || pattern.includes("@") ? [pattern] : [pattern, `${pattern}@%`];
  });
  return joined(
    "OR",
    columns.flatMap((column) => patterns.map((each) => like(column, each))),
  );
}

function isInState(state: NonNullable<Selector["state"]>, active: () => string[]): Condition {
  if (state === "hold") return ["+r.state = 'held'"];
  if (state === "paused") return [IS_PAUSED];
  const isActive = "r.message || ' ' || r.position IN (SELECT value FROM json_each(?))";
  const isIdle = `+r.state = 'waiting' AND NOT ${isActive} AND ${REASON} IS ${state === "deferred" ? "NOT " : ""}NULL`;
  return [state === "active" ? isActive : isIdle, JSON.stringify(active())];
}

/** `active` gives "id position" for each recipient that a channel has now. */
export function conditionOf(selector: Selector, active: () => string[]): Condition {
  const when = <T>(value: T | undefined, condition: (given: T) => Condition): Condition[] =>
    value === undefined ? [] : [condition(value)];
  const {
    ids,
    uid,
    channel,
    sender,
    recipient,
    domain,
    state,
    arrivedAfter,
    arrivedBefore,
    largerThan,
    smallerThan,
    reason,
    subject,
  } = selector;
  return joined("AND", [
    ...when(ids, (all) => ["m.id IN (SELECT value FROM json_each(?))", JSON.stringify(all)]),
    ...when(uid, (given) => ["m.origin ->> 'kind' = 'local' AND m.origin ->> 'uid' = ?", given]),
    ...when(channel, (name) => ["r.channel = ? COLLATE NOCASE", name]),
    ...when(sender, (address) => isAddress(["m.sender"], address === "MAILER-DAEMON" ? "" : address)),
    ...when(recipient, (address) => isAddress([ADDRESS, SUBMITTED], address)),
    ...when(domain, (name) =>
      joined("OR", [
        like("r.destination", literal(name)),
        // An account has no domain but the one that the mail was sent to.
        isAddress(
          [`iif(${IS_REMOTE}, ${ADDRESS}, ${SUBMITTED})`],
          `@${name.replace(/^@/, "").replace(/^\./, "*.")}`,
        ),
      ]),
    ),
    ...when(state, (wanted) => isInState(wanted, active)),
    ...when(arrivedAfter, (time) => ["+m.arrived_at > ?", time]),
    ...when(arrivedBefore, (time) => ["+m.arrived_at < ?", time]),
    ...when(largerThan, (size) => ["m.size > ?", size]),
    ...when(smallerThan, (size) => ["m.size < ?", size]),
    ...when(reason, (part) =>
      like(`(coalesce(${REASON} ->> 'status', '') || ' ' || ${reasonText(selector)})`, `%${literal(part)}%`),
    ),
    ...when(subject, (part) => like("coalesce(m.subject, '')", `%${literal(part)}%`)),
  ]);
}

export function groupKey(by: (typeof GROUPINGS)[number], selector: Selector): string {
  return {
    channel: "r.channel",
    destination: "r.destination",
    // A server that names the recipient in its reply gives them all the same reason. A bare name may be part of any word.
    reason: `replace(${reasonText(selector)}, iif(${IS_REMOTE}, ${ADDRESS}, ''), '*')`,
    sender: "iif(m.sender = '', '<>', lower(m.sender))",
    subject: "coalesce(m.subject, '')",
  }[by];
}
