/** The buttons that change queued mail, and the dialog that counts the affected mail and asks for confirmation. */

import type { JSX } from "preact";
import { useEffect, useLayoutEffect, useRef, useState } from "preact/hooks";
import type { ChangeTotals } from "../../admin/bulk-change.ts";
import { describeChangeCaveats } from "../../admin/change-caveats.ts";
import { fetchResponse } from "./api.ts";
import {
  type ActionResult,
  type PendingChange,
  type QueryState,
  runQuery,
  useConsoleActions,
} from "./hooks.ts";
import { capitalize, formatCount } from "./format.ts";
import { QueryResultView } from "./components.tsx";

export type ChangeAction = PendingChange["change"];

const CHANGES: Record<ChangeAction, { pastTense: string; effect: string; isIrreversible?: true }> = {
  retry: {
    pastTense: "retried",
    effect: "Waiting mail is tried now, even if its destination is marked dead. Paused mail stays paused.",
  },
  hold: { pastTense: "held", effect: "Held mail is not tried, and does not expire, until it is released." },
  release: { pastTense: "released", effect: "Held mail is released for delivery." },
  reroute: {
    pastTense: "rerouted",
    effect: "The mail is routed again with the current tables, and gets a new queue ID.",
  },
  return: {
    pastTense: "returned",
    effect: "The mail is bounced to its senders. This cannot be undone.",
    isIrreversible: true,
  },
  delete: {
    pastTense: "deleted",
    effect: "The mail is discarded, and no bounce is sent. This cannot be undone.",
    isIrreversible: true,
  },
};

const MAX_SHOWN_CAUSES = 3;

export function ChangeButtons({
  actions = ["retry", "hold", "release", "reroute", "return", "delete"],
  isDisabled,
  ...target
}: Omit<PendingChange, "change"> & { actions?: ChangeAction[]; isDisabled?: boolean }): JSX.Element {
  const { confirmChange } = useConsoleActions();
  return (
    <div class="buttons" role="group" aria-label={target.scope}>
      {actions.map((change) => (
        <button
          key={change}
          class={CHANGES[change].isIrreversible && "danger"}
          disabled={isDisabled}
          onClick={() => confirmChange({ change, ...target })}
        >
          {capitalize(change)}
        </button>
      ))}
    </div>
  );
}

/** Applies the change to the mail that the dry run counted, and says what really happened. */
async function applyChange(
  { change, selector, onApplied }: PendingChange,
  { countId }: ChangeTotals,
): Promise<ActionResult> {
  const totals = await fetchResponse({ op: "change", change, selector, countId, isDryRun: false });
  onApplied?.(change);
  const { messages, recipients, skipped, causes, active = 0, paused = 0 } = totals;
  const caveats = describeChangeCaveats(change, totals);
  if (skipped > 0) caveats.push(`skipped ${skipped}: ${causes.slice(0, MAX_SHOWN_CAUSES).join("; ")}`);
  const hasRetriedNothing = change === "retry" && active + paused >= recipients;
  const outcome = hasRetriedNothing
    ? "nothing was retried"
    : `${CHANGES[change].pastTense} ${formatCount(messages, "message")}`;
  const text = [outcome, ...caveats].map((sentence) => `${capitalize(sentence)}.`).join(" ");
  if (skipped > 0) return { text, tone: "bad" };
  return { text, tone: caveats.length > 0 ? "warn" : "good" };
}

export function ConfirmChangeDialog({
  pendingChange,
  onClose,
}: {
  pendingChange: PendingChange;
  onClose: () => void;
}): JSX.Element {
  const { change, selector, scope } = pendingChange;
  const { effect, pastTense, isIrreversible } = CHANGES[change];
  const { runAction } = useConsoleActions();
  const dialog = useRef<HTMLDialogElement>(null);
  const [isBusy, setBusy] = useState(false);
  const [dryRun, setDryRun] = useState<QueryState<ChangeTotals>>({});
  // The mail is counted once only, so that the number cannot change while the user reads it.
  useEffect(() => {
    const request = { op: "change", change, selector, isDryRun: true, keepsCount: true } as const;
    void runQuery(() => fetchResponse(request)).then(setDryRun);
  }, []);
  // There is nothing to confirm until the dry run has found some mail.
  const totals = dryRun.value?.messages ? dryRun.value : undefined;
  useLayoutEffect(() => dialog.current?.showModal(), []);

  async function confirm(confirmedTotals: ChangeTotals): Promise<void> {
    setBusy(true);
    await runAction(applyChange(pendingChange, confirmedTotals).finally(() => dialog.current?.close()));
  }
  return (
    <dialog ref={dialog} onClose={onClose} aria-labelledby="question">
      <div aria-live="polite">
        <h2 id="question">
          {capitalize(change)} {totals ? `${formatCount(totals.messages, "message")}?` : "mail"}
        </h2>
        <QueryResultView query={dryRun}>
          {({ recipients, active }) => (
            <>
              <p class="muted">
                {totals ? `${scope}: ${formatCount(recipients, "recipient")}.` : `${scope}.`}
              </p>
              <p>{totals ? effect : `None of this mail can be ${pastTense}.`}</p>
              {active && (
                <p class="banner warn">
                  Delivery to {formatCount(active, "recipient")} is in progress, and cannot be interrupted.
                </p>
              )}
            </>
          )}
        </QueryResultView>
      </div>
      <div class="buttons">
        <button onClick={() => dialog.current?.close()}>{totals && !isBusy ? "Cancel" : "Close"}</button>
        {totals && (
          <button
            class={isIrreversible ? "primary danger" : "primary"}
            disabled={isBusy}
            onClick={() => void confirm(totals)}
          >
            {isBusy ? "Working…" : capitalize(change)}
          </button>
        )}
      </div>
    </dialog>
  );
}
