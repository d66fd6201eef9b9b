/** Puts an account's rules before its mailbox. Each rule that fires is a step of the delivery. */

import { basename } from "node:path";
import { formatPlace } from "../../src/config/diagnostics.ts";
import type { Outcome } from "../../src/deliver/channel.ts";
import { applyRules, isFiltered, ownRuleFile, readRules, systemRuleFile } from "./filter.ts";
import type { Step } from "./forward.ts";
import type { Rule } from "./rules.ts";
import { delivered, type Errand } from "./steps.ts";

/** Senders get to read reasons, and need not learn where a home is. */
const whereIs = ({ place }: Rule): string => formatPlace({ ...place, file: basename(place.file) });

function stepMaker(): (rule: Rule) => Step {
  const made = new Map<string, number>();
  return ({ place, field, pattern, action, result, argument }) => {
    // Not by its line: mending the rule that failed must not repeat those around it.
    const wording = JSON.stringify([place.file, field, pattern, action, result, argument]);
    const count = (made.get(wording) ?? 0) + 1;
    made.set(wording, count);
    return { kind: "rule", name: `${wording} ${count}`, action, result, argument };
  };
}

/** Every step that the account's rules could take, whatever the message. */
export function possibleSteps({
  settings,
  context: { config },
  account,
}: Pick<Errand, "settings" | "context" | "account">): Step[] {
  if (!account || !isFiltered(account, config)) return [];
  const files = [...ownRuleFile(settings, account), ...systemRuleFile(settings, config)];
  return [...readRules(files, () => {})].flat().map(stepMaker());
}

/** Undefined if the message is still to go to the mailbox. */
export async function filter(
  { settings, context: { config }, account, address, letter }: Omit<Errand, "checkpoint" | "saveCheckpoint">,
  takeOnce: (step: Step) => Promise<Outcome>,
  note: (text: string) => void,
): Promise<Outcome | undefined> {
  if (!account || !isFiltered(account, config)) return undefined;
  const stepOf = stepMaker();

  async function fire(rule: Rule): Promise<Outcome> {
    const outcome = await takeOnce(stepOf(rule));
    const { status, text } = outcome.reason;
    if (outcome.kind === "failed" && text !== "") note(`${formatPlace(rule.place)}: ${text}`);
    return { ...outcome, reason: { status, text: `${whereIs(rule)}: ${text}` } };
  }

  const files = [...ownRuleFile(settings, account), ...systemRuleFile(settings, config)];
  const end = await applyRules(readRules(files, note), { letter, address, fire });
  if (!Array.isArray(end)) return end;
  return end.length > 0 ? delivered(`filtered by ${end.map(whereIs).join(", ")}`) : undefined;
}
