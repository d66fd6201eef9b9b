/** Collects the result of one replay: how each address of the message would be treated. */

import { LookupError } from "../../base/net/dns.ts";
import type { FileLocation } from "../../config/diagnostics.ts";
import { isTemporary, MailError, type Reason } from "../../mail/message/status.ts";
import type { UnreplayedCheck } from "../../policy/replay.ts";
import { PolicyRejectionError } from "../../policy/verdict.ts";
import type { Recipient } from "../../routing/types.ts";
import { MessageDiscardedError } from "../../submit/apply-policy.ts";
import { UNKNOWN_RECIPIENT } from "../rejections.ts";
import type { Treatment } from "./treatment.ts";

export interface ReplayedAddress {
  treatment: Treatment;
  /** The recipients that would be queued. */
  queued: Recipient[];
  /** If the mail goes to a content filter, the recipients that it would reach afterwards. */
  afterFilter?: Recipient[] | undefined;
  isBlindCopy?: true;
}

export interface SkippedCheck {
  check: UnreplayedCheck;
  place?: FileLocation | undefined;
}

export interface ReplayResult {
  /** By submitted address. A client that named no recipient has the one entry UNKNOWN_RECIPIENT. */
  addresses: Map<string, ReplayedAddress>;
  skipped: SkippedCheck[];
}

export class ReplayRecorder {
  readonly result: ReplayResult = { addresses: new Map(), skipped: [] };
  /** Why a lookup failed during the current command. A client is not told this, but the operator is. */
  lookupFailure: string | undefined;
  readonly #addresses: string[];

  constructor(recipients: string[]) {
    this.#addresses = recipients.length > 0 ? recipients : [UNKNOWN_RECIPIENT];
  }

  /** The addresses whose fate is still open. */
  get remaining(): string[] {
    return this.#addresses.filter((address) => !this.result.addresses.has(address));
  }

  set(treatment: Treatment): void {
    this.result.addresses.set(treatment.address, { treatment, queued: [] });
  }

  discard(address: string, reason: string, rule?: FileLocation): void {
    this.set({ address, verdict: "OK", action: "discard", reason, rule, recipients: [], steps: [] });
  }

  reject(
    address: string,
    reason: Reason,
    rule: FileLocation | undefined,
    steps: Treatment["steps"] = [],
  ): void {
    const failure = isTemporary(reason) ? this.lookupFailure : undefined;
    this.set({
      address,
      verdict: failure === undefined ? "NAUTH" : "NS",
      action: isTemporary(reason) ? "defer" : "reject",
      reason: failure ?? reason.text,
      rule,
      recipients: [],
      steps,
    });
  }

  rejectRemaining(reason: Reason, rule?: FileLocation): void {
    for (const address of this.remaining) this.reject(address, reason, rule);
  }

  /** Records what an error of the message stage means for the remaining addresses. Rethrows any other error. */
  recordFailure(error: unknown): void {
    if (error instanceof MessageDiscardedError) {
      for (const address of this.remaining) this.discard(address, error.verdict.reason, error.verdict.rule);
    } else if (error instanceof MailError) {
      this.rejectRemaining(
        error.reason,
        error instanceof PolicyRejectionError ? error.verdict.rule : undefined,
      );
    } else if (error instanceof LookupError) {
      this.lookupFailure = error.message;
      this.rejectRemaining({ status: "4.3.0", text: error.message });
    } else {
      throw error;
    }
  }
}
