/**
 * The record of which sources have tripped a quota or the flood guard. It is in the state store, so it survives a
 * restart and is the same on every node. A trip has begun when `listTrips` gives it, and has ended when it no
 * longer does. Alerts tell one trip from the next by `by`, `source` and `since`.
 */

import type { Config } from "../../config/model/config.ts";
import type { QuotaAction } from "../../config/model/volume.ts";
import { StateNamespace, type StateStore } from "../../queue/state.ts";
import { quoteForShell } from "../../base/text-format.ts";

export interface QuotaTrip {
  since: number;
  /** The trip ends at this time, unless there is more excess before then. */
  until: number;
  action: QuotaAction;
  reason: string;
}

/** It lasts until an operator has decided about the held mail (see admin/guard/learning.ts). */
export interface GuardTrip {
  since: number;
  reason: string;
  /** The earliest arrival time of the held mail, which is before `since` if it waited in the drop directory. */
  firstArrival: number;
  /** These three count recipients: all that have been held, and those that operators have since acted on. */
  held: number;
  released: number;
  deleted: number;
}

/** Both are kept by source. */
export const QUOTA_TRIPS = new StateNamespace<QuotaTrip>("quota-trips");
export const GUARD_TRIPS = new StateNamespace<GuardTrip>("guard-trips");

export interface Trip {
  by: "guard" | "quota";
  /** Such as "login:ann". */
  source: string;
  since: number;
  action: QuotaAction;
  /** A phrase that names the source and what it has exceeded. */
  reason: string;
  /** The command that shows the operator what to decide about. */
  command: string;
}

/** Reads nothing unless a quota or the guard is configured, so it is cheap to call every few seconds. */
export async function listTrips(state: StateStore, { quotas, floodGuard }: Config): Promise<Trip[]> {
  const trips: Trip[] = [];
  function add(
    by: Trip["by"],
    source: string,
    { since, reason }: QuotaTrip | GuardTrip,
    action: QuotaAction,
  ): void {
    trips.push({ by, source, since, action, reason, command: `mmdf held ${quoteForShell(source)}` });
  }
  if (floodGuard) {
    for await (const { key, value } of GUARD_TRIPS.list(state)) add("guard", key, value, "hold");
  }
  if (quotas.length > 0) {
    for await (const { key, value } of QUOTA_TRIPS.list(state)) add("quota", key, value, value.action);
  }
  return trips;
}
