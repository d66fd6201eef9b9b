/** Submits a message afresh for those who still await it, so that today's tables decide its way. */

import { onwardOrigin } from "../message/envelope.ts";
import type { Text } from "../message/text.ts";
import type { Queue, QueuedMessage, QueuedRecipient } from "../queue/queue.ts";
import { routedAlready } from "../routing/types.ts";
import type { Submission, Submitter } from "../submit/submit.ts";
import { CommandError, Exit } from "../system/errors.ts";

function resubmitted(recipient: QueuedRecipient): Submission["recipients"][number] {
  const { channel, nextHop, address, account, target, sender, notify, originalRecipient } = recipient;
  const again = { address, sender, notify, originalRecipient };
  if (account === undefined && target === undefined) return again;
  // Its aliases have been expanded, and expanding them again would give the other members a second copy.

  return {
    ...again,
    checkpoint: recipient.checkpoint,
    address: recipient.submitted,
    routing: routedAlready({ channel, nextHop, address, account, target }),
  };
}

/** Gives the new id. */
export async function requeue(
  message: QueuedMessage,
  text: Text,
  uid: number,
  { queue, submitter }: { queue: Queue; submitter: Submitter },
): Promise<string> {
  const { id, sender, options, origin } = message;
  const busy = new CommandError(Exit.tempFail, `message ${id} is being delivered or returned just now`);
  const pending = message.recipients.filter(({ state }) => state === "waiting" || state === "held");
  if (pending.length === 0) throw busy;

  const fresh = await submitter.prepare({
    sender,
    options,
    origin: onwardOrigin(id, origin),
    isAgain: true,
    recipients: pending.map(resubmitted),
    text: text.read(),
  });
  if (
    !(await queue.replace(
      id,
      pending.map(({ position }) => position),
      fresh,
      uid,
    ))
  ) {
    throw busy;
  }
  submitter.announce(fresh);
  return fresh.id;
}
