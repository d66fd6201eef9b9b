/**
 * The filter for `quotas`. A message is counted in the transaction that queues it, so only accepted mail counts.
 *
 * The verdict that matters is given at the commit stage. The earlier checks only spare a client the transfer of a
 * message that would be refused. A failed lookup or a malformed exception throws, so the message is deferred.
 */

import { errorText } from "../../base/errors.ts";
import { type FileLocation, formatLocation } from "../../config/diagnostics.ts";
import type { QuotaAction, QuotaConfig, QuotaLimit, QuotaMeasure } from "../../config/model/volume.ts";
import { formatQuotaLimit, parseQuotaException } from "../../config/yaml/quota-syntax.ts";
import { isTrustedOrigin, type Origin } from "../../mail/message/envelope.ts";
import type { PendingState } from "../../queue/pending-state.ts";
import { type StateChange, StateNamespace, type StateStore } from "../../queue/state.ts";
import type {
  CommitCheck,
  Filter,
  FilterFactory,
  PolicyClient,
  PolicyContext,
  StoredMessage,
} from "../filter.ts";
import {
  CONTINUE,
  PolicyRejectionError,
  rejectOrDefer,
  type RejectVerdict,
  type Verdict,
} from "../verdict.ts";
import { findException, findQuotaSource } from "./source.ts";
import { QUOTA_TRIPS, type QuotaTrip } from "./trips.ts";
import { addUsage, totalUsage, type Usage, whenUsageFallsTo } from "./usage.ts";

const COUNTERS = new StateNamespace<Usage>("quotas");

/** A source that keeps running into a short quota is one incident, and not a new one each minute. */
const MIN_TRIP_MS = 600_000;

/** One limit, as it applies to one source. */
interface AppliedLimit extends QuotaLimit {
  source: string;
  /** Limits that count the same thing share a counter, which so survives a change to the amount. */
  counter: string;
  action: QuotaAction;
  rule: FileLocation;
}

type Amounts = Record<QuotaMeasure, number>;
type MailIdentity = Pick<StoredMessage, "origin" | "sender">;

const SEVERITY: Record<QuotaAction, number> = { reject: 3, defer: 2, hold: 1 };

async function applyQuota(
  quota: QuotaConfig,
  mail: MailIdentity,
  context: PolicyContext,
): Promise<AppliedLimit[]> {
  const source = findQuotaSource(quota.per, mail, context.config.routing.tagCharacters);
  if (!source) return [];
  const exception = await findException(quota.exceptions, source, context);
  const rule = exception?.place ?? quota.place;
  let { limits } = quota;
  try {
    if (exception) limits = parseQuotaException(exception.value, limits);
  } catch (error) {
    throw new Error(`${formatLocation(rule)}: ${errorText(error)}`, { cause: error });
  }
  // An outsider can give any sender, and must not use up the quota of its owner.
  const suffix = quota.per === "sender" && !isTrustedOrigin(mail.origin) ? "-untrusted" : "";
  return limits.map((limit) => ({
    ...limit,
    source: source.id,
    counter: `${limit.measure}/${limit.period}${suffix} ${source.id}`,
    action: quota.action,
    rule,
  }));
}

const isExceeded = (limit: AppliedLimit, usage: Usage | undefined, amounts: Amounts): boolean =>
  totalUsage(usage, limit.period, Date.now()) + amounts[limit.measure] > limit.amount;

const describeExcess = (limit: AppliedLimit): string =>
  `${limit.source} is over its quota of ${formatQuotaLimit(limit)}`;

function toRefusal(limit: AppliedLimit, usage: Usage | undefined, amounts: Amounts): RejectVerdict {
  const text = describeExcess(limit);
  if (limit.action === "reject") {
    return rejectOrDefer({ status: "5.7.1", code: "over-quota", text }, limit.rule);
  }
  const room = limit.amount - amounts[limit.measure];
  const advice = room < 0 ? "this one message exceeds it" : "try again later";
  const verdict = rejectOrDefer(
    { status: "4.7.1", code: "over-quota", text: `${text}; ${advice}` },
    limit.rule,
  );
  return { ...verdict, retryAt: whenUsageFallsTo(usage, room, limit.period, Date.now()) };
}

/** Begins or extends a trip. It is extended by a little more than is needed, so that it is seldom written. */
function noteExcess(limit: AppliedLimit): StateChange<QuotaTrip> {
  const durationMs = Math.max(limit.period, MIN_TRIP_MS);
  return (current) => {
    const now = Date.now();
    if (current && current.value.until >= now + durationMs) return current;
    const until = now + 1.1 * durationMs;
    const since = current?.value.since ?? now;
    return { value: { since, until, action: limit.action, reason: describeExcess(limit) }, expiresAt: until };
  };
}

/** The origin as far as quotas read it. A filter is not told the real one before the message stage. */
const toOrigin = ({ address, login, inNetworks }: PolicyClient): Origin => ({
  kind: "smtp",
  client: address,
  helo: "",
  protocol: "",
  trusted: inNetworks || login !== undefined,
  login: login?.name,
  apiKey: login?.apiKey?.name,
});

/** The strictest action comes first. */
async function findLimits(mail: MailIdentity, context: PolicyContext): Promise<AppliedLimit[]> {
  const limits = await Promise.all(context.config.quotas.map((quota) => applyQuota(quota, mail, context)));
  return limits.flat().sort((a, b) => SEVERITY[b.action] - SEVERITY[a.action]);
}

async function recordTrip(limit: AppliedLimit, store: StateStore): Promise<void> {
  const change = noteExcess(limit);
  const trip = await QUOTA_TRIPS.get(store, limit.source);
  const current = trip && { value: trip };
  if (change(current) !== current) await QUOTA_TRIPS.update(store, limit.source, change);
}

function createQuotaFilter(client: PolicyClient, context: PolicyContext, store: StateStore): Filter {
  let mailFrom = "";

  async function checkEarly(mail: MailIdentity, recipients: number): Promise<Verdict> {
    const limits = (await findLimits(mail, context)).filter(({ action }) => action !== "hold");
    if (limits.length === 0) return CONTINUE;
    const usages = await COUNTERS.getMany(
      store,
      limits.map(({ counter }) => counter),
    );
    const amounts = { messages: 1, recipients, bytes: 1 };
    const exceeded = limits.find((limit) => isExceeded(limit, usages.get(limit.counter), amounts));
    if (!exceeded) return CONTINUE;
    await recordTrip(exceeded, store);
    return toRefusal(exceeded, usages.get(exceeded.counter), amounts);
  }

  return {
    sender({ address }) {
      mailFrom = address;
      return CONTINUE;
    },
    destination: (_recipient, routing, accepted) =>
      routing.verdict === "OK"
        ? checkEarly({ origin: toOrigin(client), sender: mailFrom }, accepted + 1)
        : CONTINUE,
    // A deferred file in the drop directory is tried many times, and should not be copied each time.
    message: (message) =>
      message.origin.kind === "smtp" ? CONTINUE : checkEarly(message, message.recipients.length),
  };
}

export const createQuotaFilters: FilterFactory = (client, context) => {
  const { quotas, floodGuard } = context.config;
  // A replay never reaches the commit stage, which is the only one that the flood guard has.
  if (quotas.length > 0 || floodGuard) context.replay?.skip("quotas and the flood guard");
  return quotas.length > 0 && context.state ? [createQuotaFilter(client, context, context.state)] : [];
};

function addToCounters(limits: AppliedLimit[], amounts: Amounts, state: PendingState): void {
  const limitsByCounter = new Map(limits.map((limit) => [limit.counter, limit]));
  for (const { counter, measure, period } of limitsByCounter.values()) {
    const refusing = limits.filter((limit) => limit.counter === counter && limit.action !== "hold");
    state.update(COUNTERS, counter, (current) => {
      // Another node may have taken the last of the quota since it was read.
      const exceeded = refusing.find((limit) => isExceeded(limit, current?.value, amounts));
      if (exceeded) throw new PolicyRejectionError(toRefusal(exceeded, current?.value, amounts));
      const now = Date.now();
      return { value: addUsage(current?.value, amounts[measure], period, now), expiresAt: now + period };
    });
  }
}

export const chargeQuotas: CommitCheck = async (message, state, context) => {
  if (context.config.quotas.length === 0 || !context.state) return CONTINUE;
  const limits = await findLimits(message, context);
  if (limits.length === 0) return CONTINUE;
  await state.load(
    COUNTERS,
    limits.map(({ counter }) => counter),
  );
  const amounts = { messages: 1, recipients: message.addresses.length, bytes: message.content.size };
  const exceeded = limits.find((limit) => isExceeded(limit, state.get(COUNTERS, limit.counter), amounts));
  if (exceeded && exceeded.action !== "hold") {
    const refusal = toRefusal(exceeded, state.get(COUNTERS, exceeded.counter), amounts);
    await recordTrip(exceeded, context.state);
    return refusal;
  }
  addToCounters(limits, amounts, state);
  if (!exceeded) return CONTINUE;
  const { source, rule } = exceeded;
  await state.load(QUOTA_TRIPS, [source]);
  state.update(QUOTA_TRIPS, source, noteExcess(exceeded));
  return {
    action: "hold",
    reason: describeExcess(exceeded),
    rule,
    mark: { code: "over-quota", heldFor: source },
  };
};
