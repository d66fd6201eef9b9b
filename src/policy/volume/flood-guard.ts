/**
 * The check for `floodGuard`. It holds a source's mail from the message at which the source goes far above its
 * usual volume or share of bounces, until an operator has decided. It never refuses or drops mail.
 *
 * profile.ts has its rules, and admin/guard/learning.ts tells it of deliveries and of operators' decisions.
 */

import type { FloodGuardConfig } from "../../config/model/volume.ts";
import { checkGuardException } from "../../config/yaml/quota-syntax.ts";
import type { PendingState } from "../../queue/pending-state.ts";
import { type StateChange, StateNamespace } from "../../queue/state.ts";
import type { CommitCheck, PolicyContext, StoredMessage } from "../filter.ts";
import { CONTINUE, type Verdict } from "../verdict.ts";
import {
  APPROVAL_PERIOD_MS,
  judgeMessage,
  NEW_PROFILE,
  recordHeld,
  recordPassed,
  type SourceProfile,
} from "./profile.ts";
import { fingerprintOf, foldIfRepeated } from "./repeats.ts";
import { findException, findGuardedSource } from "./source.ts";
import { mailTraitsOf } from "./traits.ts";
import { GUARD_TRIPS } from "./trips.ts";

/** These are kept by source. */
export const SOURCE_PROFILES = new StateNamespace<SourceProfile>("guard-profiles");

export function toProfileChange(
  change: (profile: SourceProfile) => SourceProfile,
): StateChange<SourceProfile> {
  return (current) => ({
    value: change(current?.value ?? NEW_PROFILE),
    expiresAt: Date.now() + APPROVAL_PERIOD_MS,
  });
}

/** Counts the message. Returns the reason to hold it, if there is one. */
function countMessage(
  message: StoredMessage,
  source: string,
  minimum: number,
  state: PendingState,
): string | undefined {
  const now = Date.now();
  const mail = { recipients: message.addresses.length, traits: mailTraitsOf(message) };
  const trip = state.get(GUARD_TRIPS, source);
  const excess = trip
    ? undefined
    : judgeMessage(state.get(SOURCE_PROFILES, source) ?? NEW_PROFILE, mail, minimum, now);
  const reason = trip?.reason ?? (excess && `${source} ${excess}`);
  const record = reason === undefined ? recordPassed : recordHeld;
  state.update(
    SOURCE_PROFILES,
    source,
    toProfileChange((profile) => record(profile, mail, now)),
  );
  if (reason === undefined) return undefined;

  const { arrivedAt, recipients } = message;
  state.update(GUARD_TRIPS, source, (current) => {
    // An operator has ended the trip since it was read, and this message must not begin it again.
    if (trip && !current) return undefined;
    const value = current?.value ?? {
      since: now,
      reason,
      firstArrival: arrivedAt,
      held: 0,
      released: 0,
      deleted: 0,
    };
    const firstArrival = Math.min(value.firstArrival, arrivedAt);
    return { value: { ...value, firstArrival, held: value.held + recipients.length } };
  });
  return reason;
}

async function checkMessage(
  message: StoredMessage,
  state: PendingState,
  { minimum, digest, exceptions, place: rule }: FloodGuardConfig,
  context: PolicyContext,
): Promise<Verdict> {
  const source = findGuardedSource(message.origin);
  // Releasing a flood must not release what another filter has held.
  if (!source || message.isHeld) return CONTINUE;
  const exception = await findException(exceptions, source, context, `${source.scope}:`);
  if (exception) {
    checkGuardException(exception.value);
    return CONTINUE;
  }
  const heldFor = source.id;
  const fingerprint = digest === undefined ? undefined : await fingerprintOf(message, heldFor);
  await state.load(GUARD_TRIPS, [heldFor]);
  await state.load(SOURCE_PROFILES, [heldFor]);

  // The repeats of a source that has tripped the guard must not leave in a digest.
  const mayFold = digest !== undefined && fingerprint !== undefined && !state.get(GUARD_TRIPS, heldFor);
  if (mayFold && (await foldIfRepeated(message.id, fingerprint, digest, state))) {
    const reason = "it repeats a recent message, and will be sent in a digest";
    return { action: "hold", reason, rule, mark: { code: "digest", heldFor } };
  }
  const reason = countMessage(message, heldFor, minimum, state);
  if (reason === undefined) return CONTINUE;
  return { action: "hold", reason: `flood guard: ${reason}`, rule, mark: { code: "flood", heldFor } };
}

export const checkFloodGuard: CommitCheck = (message, state, context) => {
  const { floodGuard } = context.config;
  return floodGuard ? checkMessage(message, state, floodGuard, context) : CONTINUE;
};
