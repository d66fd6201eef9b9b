/** Turns claims into leases, and works out when it is worth asking again. */

import type { Lease, Queue } from "../queue.ts";
import { Claim, type Claimant, type Claimed, type LeasedRow, type Wanted } from "./claim.ts";
import type { Access } from "./connection.ts";
import type { GroupCommit } from "./group-commit.ts";
import type { Leases } from "./leases.ts";
import { toEnvelope, toRecipient } from "./rows.ts";
import type { Texts } from "./texts.ts";

/** Nobody says when another node lets go of a row, or of its part of a quota. So we look again, after this long. */
const LOCKED_WAIT = 20;
const QUOTA_WAIT = 250;

/** When there may be mail to lease that this claim did not get. */
function nextDueAt(
  { isPaused, deadUntil, dueAt, room, leaseLeft, rateLeft }: Claimed,
  now: number,
  mayTakeOver: boolean,
): number {
  if (isPaused) return Infinity;
  const wait = rateLeft ?? (room > 0 && mayTakeOver ? LOCKED_WAIT : QUOTA_WAIT);
  const unleased = Math.max(dueAt ?? Infinity, deadUntil ?? 0);
  return Math.min(unleased > now ? unleased : now + wait, now + (leaseLeft ?? Infinity));
}

export class Lessor {
  readonly #commits: GroupCommit;
  readonly #leases: Leases;
  readonly #texts: Texts;
  readonly #claimant: Claimant;
  /** Until when a quota is taken to be used up. A thousand domains with one MX must not each ask. */
  readonly #usedUp = new Map<string, number>();

  constructor(
    { node, lease }: Access,
    commits: GroupCommit,
    leases: Leases,
    texts: Texts,
    member: { mayTakeOver: boolean },
  ) {
    this.#commits = commits;
    this.#leases = leases;
    this.#texts = texts;
    this.#claimant = { node, lease, lapsed: () => leases.lapsed(), mayTakeOver: () => member.mayTakeOver };
  }

  /** `drained` is called if it leaves nothing that another node could have now. */
  async lease(wanted: Wanted, drained: () => void): ReturnType<Queue["lease"]> {
    const claim = new Claim(wanted, this.#claimant);
    for (const [quota, until] of this.#usedUp) {
      if (until > performance.now()) break;
      this.#usedUp.delete(quota);
    }
    if (this.#usedUp.has(claim.quota)) return { leases: [], nextDueAt: Date.now() + QUOTA_WAIT };

    const claimed = await this.#commits.claim(claim);
    const { leased, askedAt, room, deadUntil, rateLeft } = claimed;
    if (!wanted.only && (claimed.isPaused || (claimed.dueAt ?? Infinity) > Date.now())) drained();
    const leases = leased.map((row) => this.#toLease(row, wanted, claim.quota, askedAt));
    if (room <= 0 && deadUntil === null && (rateLeft ?? Infinity) > QUOTA_WAIT) {
      this.#usedUp.set(claim.quota, performance.now() + QUOTA_WAIT / 2);
    }
    const next =
      leases.length < wanted.count ? nextDueAt(claimed, Date.now(), this.#claimant.mayTakeOver()) : Infinity;
    return { leases, nextDueAt: next < Infinity ? next : undefined, deadUntil: deadUntil ?? undefined };
  }

  /** False if it had ended already. */
  end(lease: Lease): boolean {
    const quota = this.#leases.remove(lease);
    if (quota !== undefined) this.#usedUp.delete(quota);
    return quota !== undefined;
  }

  #toLease(row: LeasedRow, { destination }: Wanted, quota: string, askedAt: number): Lease {
    const recipients = row.recipients.map((each) => toRecipient(each, this.#claimant.node));
    const envelope = toEnvelope(row);
    envelope.sender = recipients[0]?.sender ?? envelope.sender;
    const signal = this.#leases.add(row.id, row.token, quota, askedAt);
    return Object.assign(envelope, {
      token: row.token,
      signal,
      destination,
      text: this.#texts.load(row),
      recipients,
    });
  }
}
