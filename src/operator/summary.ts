/** The queue in groups, each with how long its recipients have waited. */

import type { Queue } from "../queue/queue.ts";
import { AGE_LIMITS, GROUPINGS, type Selector, stretches } from "../queue/views.ts";
import { hintFor } from "./hints.ts";
import { isoTime } from "./office.ts";

export interface Group {
  key: string;
  messages: number;
  recipients: number;
  bytes: number;
  oldest: string;
  /** Recipients, by QueueSummary.ageLimits and then the rest. */
  ages: number[];
  /** When grouping by reason. */
  hint?: string | undefined;
}

export interface QueueSummary {
  /** The largest first. */
  groups: Group[];
  /** How many more there are. */
  omitted: number;
  recipients: number;
  ages: number[];
  /** In minutes. */
  ageLimits: number[];
}

const noAges = (): number[] => [...AGE_LIMITS, Infinity].map(() => 0);

export async function summarize(
  queue: Queue,
  selector: Selector,
  by: (typeof GROUPINGS)[number],
  count: number,
): Promise<QueueSummary> {
  const groups = new Map<string, Omit<Group, "oldest"> & { oldest: number }>();
  const ages = noAges();
  for await (const counts of stretches((after) => queue.views.count(selector, by, after))) {
    for (const { key, age, messages, recipients, bytes, oldest } of counts) {
      const group = groups.get(key) ?? { key, messages: 0, recipients: 0, bytes: 0, oldest, ages: noAges() };
      group.messages += messages;
      group.recipients += recipients;
      group.bytes += bytes;
      group.oldest = Math.min(group.oldest, oldest);
      for (const histogram of [ages, group.ages]) histogram[age] = (histogram[age] ?? 0) + recipients;
      groups.set(key, group);
    }
  }
  const largest = [...groups.values()]
    .sort((a, b) => b.recipients - a.recipients || a.oldest - b.oldest)
    .slice(0, count);
  return {
    groups: largest.map((group) => ({
      ...group,
      oldest: isoTime(group.oldest),
      hint: by === "reason" ? hintFor({ status: "", text: group.key }) : undefined,
    })),
    omitted: groups.size - largest.length,
    recipients: ages.reduce((total, each) => total + each),
    ages,
    ageLimits: AGE_LIMITS.map((limit) => limit / 60_000),
  };
}
