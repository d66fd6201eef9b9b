/** Checks the rules' tables for actions that make no sense, and the relay list for lookups that anybody can pass. */

import type { Diagnostics } from "../config/diagnostics.ts";
import { parseTableAction } from "../config/model/access-actions.ts";
import type { Config, TableEntry } from "../config/model/config.ts";
import { parseRestrictions, RestrictionSyntaxError } from "../config/model/restriction-syntax.ts";
import type { Restriction, RestrictionSet } from "../config/model/restrictions.ts";
import { forEachTableEntry } from "../tables/static-table.ts";

type Report = (severity: "error" | "warning", place: TableEntry["place"], text: string) => void;

async function auditActions(rules: Restriction[], classNames: string[], report: Report): Promise<void> {
  function auditAction({ value, place }: Omit<TableEntry, "key">): void {
    if (parseTableAction(value, classNames).word !== "rules") return;
    try {
      parseRestrictions(value, { place, classNames });
    } catch (error) {
      if (!(error instanceof RestrictionSyntaxError)) throw error;
      report("warning", place, `mail that matches this entry is deferred: ${error.message}`);
    }
  }
  for (const table of new Set(rules.flatMap((rule) => (rule.kind === "lookup" ? [rule.table] : [])))) {
    if (table.kind === "static") auditAction(table);
    else await forEachTableEntry(table, auditAction);
  }
}

/** Lists the rules that a recipient at another host's domain can reach. */
function listRelayRules(rules: Restriction[], classes: RestrictionSet["classes"]): Restriction[] {
  const expand = (rule: Restriction): Restriction[] =>
    rule.kind === "class" ? (classes[rule.className] ?? []).flatMap(expand) : [rule];
  const all = rules.flatMap(expand);
  const end = all.findIndex(
    (rule) =>
      rule.kind === "plain" && !rule.warnsOnly && /^(reject|defer)(_unauth_destination)?$/.test(rule.word),
  );
  return end < 0 ? all : all.slice(0, end);
}

function auditRelayRules({ lists, classes }: RestrictionSet, { openRelay }: Config, report: Report): void {
  if (openRelay) return;
  for (const rule of listRelayRules(lists.relay, classes)) {
    if (rule.kind !== "lookup" || rule.servers) continue;
    const { table, subject, place } = rule;
    if (table.kind === "static" && subject !== "sasl" && /^(ok|relay|allow|permit|\d+)$/i.test(table.value)) {
      report(
        "error",
        place,
        'this rule makes an open relay; set "openRelay: true" if a firewall keeps other clients out',
      );
    } else if (subject === "sender" || subject === "helo") {
      report(
        "warning",
        place,
        `an OK in this table lets anybody relay who forges the ${subject === "helo" ? "HELO name" : "sender"}`,
      );
    }
  }
}

export async function auditRestrictions(config: Config, diagnostics: Diagnostics): Promise<void> {
  const { shared, byListener, access } = config.restrictions;
  // Listeners share most of their rules, and each finding must appear once.
  const reported = new Set<string>();
  const report: Report = (severity, place, text) => {
    const finding = JSON.stringify([place, text]);
    if (!reported.has(finding)) diagnostics[severity](place, text);
    reported.add(finding);
  };
  await auditActions(access.flat(), Object.keys(shared?.classes ?? {}), report);
  for (const set of [shared, ...Object.values(byListener)]) {
    if (!set) continue;
    const rules = [...Object.values(set.lists), ...Object.values(set.classes)].flat();
    await auditActions(rules, Object.keys(set.classes), report);
    auditRelayRules(set, config, report);
  }
}
