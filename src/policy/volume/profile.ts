/**
 * What the flood guard knows about one source, and the rules by which it judges and learns. Every function is pure,
 * and takes the time, so that weeks of traffic can be replayed in a moment.
 *
 * A source's usual volume is its highest of the last five weeks, or the highest that an operator has released.
 * The last day or two do not count yet, or a flood would raise its own limit.
 *
 * Mail from an unfamiliar sender address or network is also measured apart. A thief so gains nothing from the high
 * limit that the owner's own mailings have earned.
 */

import {
  approveTraits,
  countTraits,
  hasTooManyTraits,
  isTraitKind,
  isUnfamiliar,
  type MailTraits,
  type TraitCounts,
  type TraitKind,
} from "./familiarity.ts";
import { addUsage, totalUsage, type Usage } from "./usage.ts";

const HOUR_MS = 3_600_000;
const DAY_MS = 24 * HOUR_MS;

/** This is long enough to remember a monthly run. */
export const LEARNING_PERIOD_MS = 35 * DAY_MS;
/** This is long enough to remember a quarterly run. */
export const APPROVAL_PERIOD_MS = 100 * DAY_MS;
/** An operator may release a mailing that is still being sent, and the rest of it must pass too. */
const GRACE_MS = 6 * HOUR_MS;
/** Whoever sent a deleted flood may still be at it, and should not get a whole new allowance. */
const PROBATION_MS = DAY_MS;
const PROBATION_FLOOR_DIVISOR = 5;
/** A source may send this many times its usual volume, and have this many times its usual share of bounces. */
const TOLERANCE = 3;
const BOUNCES = { minCount: 20, minShare: 0.3, maxShare: 0.9, marginAboveApproved: 0.15 };
/** Unfamiliar mail is more suspect, so it gets less room. */
const UNFAMILIAR_TOLERANCE = 1.5;

/** `floor` is a multiple of `floodGuard.minimum`. The order is part of the stored format. */
const GAUGES = [
  { measure: "messages", period: HOUR_MS, periodName: "an hour", floor: 1 },
  { measure: "recipients", period: HOUR_MS, periodName: "an hour", floor: 5 },
  { measure: "messages", period: DAY_MS, periodName: "a day", floor: 2 },
  { measure: "recipients", period: DAY_MS, periodName: "a day", floor: 10 },
  { measure: "sender", period: DAY_MS, periodName: "a day", floor: 1.5 },
  { measure: "network", period: DAY_MS, periodName: "a day", floor: 1.5 },
] as const;

type Amounts = Record<(typeof GAUGES)[number]["measure"], number>;

const MEASURE_NAMES: Record<keyof Amounts, string> = {
  messages: "messages",
  recipients: "recipients",
  sender: "messages from unfamiliar sender addresses",
  network: "messages from unfamiliar networks",
};

export interface GuardedMail {
  recipients: number;
  traits: MailTraits;
}

/** A number for each of GAUGES. */
type Volume = readonly number[];

interface DayRecord {
  /** Days since 1970, in UTC. */
  day: number;
  peak: Volume;
  traits?: TraitCounts | undefined;
  delivered: number;
  failed: number;
}

/** What a source did while its mail was being held. */
interface FloodRecord {
  peak: Volume;
  traits?: TraitCounts | undefined;
  bounceShare: number;
}

export interface SourceProfile {
  /** One for each of GAUGES. Held mail counts too. */
  usage: readonly Usage[];
  /** The outcomes of the last hour. */
  delivered?: Usage;
  failed?: Usage;
  days: readonly DayRecord[];
  /** What the source has reached since it tripped the guard. */
  unapproved?: FloodRecord | undefined;
  approved?: FloodRecord & { at: number };
  probationUntil?: number | undefined;
}

export const NEW_PROFILE: SourceProfile = { usage: [], days: [] };

const dayOf = (time: number): number => Math.floor(time / DAY_MS);

const highestOf = (...volumes: (Volume | undefined)[]): Volume =>
  GAUGES.map((_, index) => Math.max(0, ...volumes.map((volume) => volume?.[index] ?? 0)));

const volumeOf = ({ usage }: SourceProfile, now: number): Volume =>
  GAUGES.map(({ period }, index) => totalUsage(usage[index], period, now));

const approvalOf = ({ approved }: SourceProfile, now: number): SourceProfile["approved"] =>
  approved && now - approved.at < APPROVAL_PERIOD_MS ? approved : undefined;

const isInGrace = ({ approved }: SourceProfile, now: number): boolean =>
  approved !== undefined && Math.abs(now - approved.at) < GRACE_MS;

const learnedDays = ({ days }: SourceProfile, now: number): DayRecord[] =>
  days.filter(({ day }) => day < dayOf(now) - 1 && day >= dayOf(now - LEARNING_PERIOD_MS));

function changeToday(
  profile: SourceProfile,
  now: number,
  change: (today: DayRecord) => DayRecord,
): SourceProfile {
  const today = profile.days.find(({ day }) => day === dayOf(now));
  const others = profile.days.filter(
    (record) => record !== today && record.day >= dayOf(now - LEARNING_PERIOD_MS),
  );
  return {
    ...profile,
    days: [...others, change(today ?? { day: dayOf(now), peak: [], delivered: 0, failed: 0 })],
  };
}

function amountsOf(profile: SourceProfile, { recipients, traits }: GuardedMail, now: number): Amounts {
  const learned = [approvalOf(profile, now), ...learnedDays(profile, now)].map((record) => record?.traits);
  const recent = [profile.unapproved, ...profile.days].map((record) => record?.traits);
  const amountOf = (kind: TraitKind): number => Number(isUnfamiliar(kind, traits[kind], learned, recent));
  return { messages: 1, recipients, sender: amountOf("sender"), network: amountOf("network") };
}

function addMessage(profile: SourceProfile, mail: GuardedMail, now: number): SourceProfile {
  const amounts = amountsOf(profile, mail, now);
  const usage = GAUGES.map(({ measure, period }, index) =>
    amounts[measure] === 0
      ? (profile.usage[index] ?? [])
      : addUsage(profile.usage[index], amounts[measure], period, now),
  );
  return { ...profile, usage };
}

/** The share is 0 while there are too few failures to tell. */
function recentBounces(
  profile: SourceProfile,
  now: number,
): { failed: number; total: number; share: number } {
  const failed = totalUsage(profile.failed, HOUR_MS, now);
  const total = failed + totalUsage(profile.delivered, HOUR_MS, now);
  return { failed, total, share: failed >= BOUNCES.minCount ? failed / total : 0 };
}

const toPercent = (share: number): string => `${Math.round(100 * share)}%`;

function judgeBounces(profile: SourceProfile, now: number): string | undefined {
  const { failed, total, share } = recentBounces(profile, now);
  const days = learnedDays(profile, now);
  const learnedTotal = days.reduce((sum, day) => sum + day.failed + day.delivered, 0);
  // A few failures among very little mail do not show a pattern.
  const usual = days.reduce((sum, day) => sum + day.failed, 0) / Math.max(learnedTotal, BOUNCES.minCount);
  const approved = (approvalOf(profile, now)?.bounceShare ?? 0) + BOUNCES.marginAboveApproved;
  const limit = Math.max(BOUNCES.minShare, Math.min(TOLERANCE * usual, BOUNCES.maxShare), approved);
  if (share <= limit) return undefined;
  return `had ${failed} of ${total} deliveries fail in an hour; its usual share is ${toPercent(usual)}, and its limit ${toPercent(limit)}`;
}

/** Says why one more message would be too much, in words that follow the source's name. */
export function judgeMessage(
  profile: SourceProfile,
  mail: GuardedMail,
  minimum: number,
  now: number,
): string | undefined {
  if (isInGrace(profile, now)) return undefined;
  const volume = volumeOf(profile, now);
  const usualVolume = highestOf(
    approvalOf(profile, now)?.peak,
    ...learnedDays(profile, now).map(({ peak }) => peak),
  );
  const amounts = amountsOf(profile, mail, now);
  const isOnProbation = now < (profile.probationUntil ?? 0);
  for (const [index, { measure, periodName, floor }] of GAUGES.entries()) {
    const reached = (volume[index] ?? 0) + amounts[measure];
    const usual = usualVolume[index] ?? 0;
    const tolerance = isTraitKind(measure) ? UNFAMILIAR_TOLERANCE : TOLERANCE;
    const limit = Math.ceil(
      isOnProbation
        ? Math.max((floor * minimum) / PROBATION_FLOOR_DIVISOR, usual)
        : Math.max(floor * minimum, tolerance * usual),
    );
    if (reached <= limit || amounts[measure] === 0) continue;
    const usualText = usual === 0 ? "it has no usual rate yet" : `its usual peak is ${usual}`;
    const note = isOnProbation ? " for a day after its last flood was deleted" : "";
    return `reached ${reached} ${MEASURE_NAMES[measure]} in ${periodName}; ${usualText}, and its limit is ${limit}${note}`;
  }
  return judgeBounces(profile, now);
}

export function recordPassed(before: SourceProfile, mail: GuardedMail, now: number): SourceProfile {
  const profile = addMessage(before, mail, now);
  const volume = volumeOf(profile, now);
  if (profile.approved && isInGrace(profile, now)) {
    const { peak, traits } = profile.approved;
    profile.approved = {
      ...profile.approved,
      peak: highestOf(peak, volume),
      traits: countTraits(traits, mail.traits),
    };
  }
  return changeToday(profile, now, (today) => ({
    ...today,
    peak: highestOf(today.peak, volume),
    traits: countTraits(today.traits, mail.traits),
  }));
}

export function recordHeld(before: SourceProfile, mail: GuardedMail, now: number): SourceProfile {
  const profile = addMessage(before, mail, now);
  const peak = highestOf(profile.unapproved?.peak, volumeOf(profile, now));
  const bounceShare = Math.max(profile.unapproved?.bounceShare ?? 0, recentBounces(profile, now).share);
  const traits = countTraits(profile.unapproved?.traits, mail.traits);
  return { ...profile, unapproved: { peak, traits, bounceShare } };
}

export function recordOutcomes(
  profile: SourceProfile,
  { delivered, failed }: { delivered: number; failed: number },
  now: number,
): SourceProfile {
  return {
    ...changeToday(profile, now, (today) => ({
      ...today,
      delivered: today.delivered + delivered,
      failed: today.failed + failed,
    })),
    delivered: addUsage(profile.delivered, delivered, HOUR_MS, now),
    failed: addUsage(profile.failed, failed, HOUR_MS, now),
  };
}

/** An operator has released the held mail, so as much again is usual for this source. */
export function approveFlood(profile: SourceProfile, now: number): SourceProfile {
  const earlier = approvalOf(profile, now);
  const flood = profile.unapproved;
  // The released sender and network are familiar from now on, so one mailing from a hotel need not make unfamiliar
  // mail usual. It does if the source needs a second release, or has too many traits to remember.
  const isLearned = GAUGES.map(
    ({ measure }) =>
      !isTraitKind(measure) || earlier !== undefined || hasTooManyTraits(measure, flood?.traits),
  );
  const approved = {
    peak: highestOf(
      earlier?.peak,
      flood?.peak.map((peak, index) => (isLearned[index] ? peak : 0)),
    ),
    traits: approveTraits(earlier?.traits, flood?.traits),
    bounceShare: Math.max(earlier?.bounceShare ?? 0, flood?.bounceShare ?? 0),
    at: now,
  };
  const usage = profile.usage.map((slots, index) => (isLearned[index] ? slots : []));
  return { ...profile, usage, approved, unapproved: undefined, probationUntil: undefined };
}

/** An operator has deleted the held mail, so nothing is learned from the time of the flood. */
export function forgetFlood(
  { days, approved }: SourceProfile,
  trippedAt: number,
  now: number,
): SourceProfile {
  const earlierDays = days.filter(({ day }) => day < dayOf(trippedAt) - 1);
  return { usage: [], days: earlierDays, approved, probationUntil: now + PROBATION_MS };
}

/** Adds the days that `past` has learned from the history. A day that both know keeps the higher peak. */
export function mergeLearnedDays(profile: SourceProfile, past: SourceProfile): SourceProfile {
  const days = new Map(past.days.map((record) => [record.day, record]));
  for (const record of profile.days) {
    const other = days.get(record.day);
    const traits = { ...record.traits, ...other?.traits };
    days.set(record.day, { ...record, peak: highestOf(record.peak, other?.peak), traits });
  }
  return { ...profile, days: [...days.values()] };
}
