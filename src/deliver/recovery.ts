/**
 * At start-up, has each channel undo what a crash left half done. That cannot wait for the message's next
 * attempt: other mail may reach the mailbox first, and a message that is held or deleted has no next attempt.
 * Failures are logged, and never keep the daemon from starting.
 */

import { waitAtMost } from "../base/async/timeout.ts";
import type { CheckpointedRecipient, Queue } from "../queue/queue.ts";
import { errorText } from "../base/errors.ts";
import { oneLine } from "../base/text-format.ts";
import { type CrashRecovery, isPassive } from "./channel.ts";
import type { ChannelInstance, DeliveryContext } from "./context.ts";

/** One user's locked mailbox must not keep everybody's mail waiting. Its recovery goes on in the background. */
const RECOVERY_TIMEOUT_MS = 5000;

function recoveryOf({ channel, settings }: ChannelInstance): CrashRecovery | undefined {
  return settings?.traits.needsRecovery && !isPassive(channel) ? channel.recovery : undefined;
}

async function recover(
  { envelope: { id }, recipient }: CheckpointedRecipient,
  context: DeliveryContext,
): Promise<void> {
  const instance = context.channel(recipient.channel);
  const { log } = instance;
  try {
    await recoveryOf(instance)?.recover({ recipient, logWarning: (text) => log.warn({ id }, oneLine(text)) });
  } catch (error) {
    log.warn({ id, reason: oneLine(errorText(error)) }, "cannot clear up after a crash");
  }
}

export async function recoverInterruptedDeliveries(queue: Queue, context: DeliveryContext): Promise<void> {
  const interrupted = await queue.findCheckpointed(
    (channel, checkpoint) => recoveryOf(context.channel(channel))?.isInterrupted(checkpoint) ?? false,
  );
  const recovered = Promise.all(interrupted.map((recipient) => recover(recipient, context)));
  await waitAtMost(RECOVERY_TIMEOUT_MS, recovered);
}
