/**
 * The local delivery agent. It delivers to an account, as its .forward and .maildelivery files say,
 * or to a file or command that an alias names. Every error becomes an outcome.
 */

import { KeyedMutex } from "../../src/base/async/keyed-mutex.ts";
import type {
  Channel,
  ChannelContext,
  Delivery,
  DeliveryRecipient,
  InterruptedDelivery,
  Outcome,
} from "../../src/deliver/channel.ts";
import { originalAddressOf } from "../../src/mail/message/original-recipient.ts";
import { createAccountFinder } from "../../src/tables/accounts.ts";
import { WORKER_GRACE_MS } from "../pipe/command.ts";
import { DEFAULT_COMMAND_TIMEOUT_MS } from "../pipe/driver.ts";
import { type Addressee, findAddressee } from "./addressee.ts";
import { type LocalSettings, toMailboxSettings } from "./driver.ts";
import { listPossibleForwardSteps, planForwardSteps } from "./forward.ts";
import { StepProgress } from "./progress.ts";
import { recoverSteps } from "./recovery.ts";
import { runSteps } from "./step-sequence.ts";
import { localErrorToOutcome } from "./steps.ts";

/** Deliveries in progress share their syncs and commits. With fewer, one Maildir falls behind a burst of SMTP clients. */
const MAILDIR_CONCURRENCY = 32;
const MAIL_FILE_BATCH_SIZE = 32;
const TOTAL_CONCURRENCY = 128;
/** One delivery may run several commands, so its worker is given the time for this many. */
const COMMANDS_PER_WORKER_TIMEOUT = 3;

export function open(settings: LocalSettings, context: ChannelContext): Channel {
  const { config } = context;
  const findAccount = createAccountFinder(config);
  const mailboxes = toMailboxSettings(settings, config);
  const commandTimeoutMs = settings.timeout ?? DEFAULT_COMMAND_TIMEOUT_MS;
  const isMaildir = mailboxes.format === "maildir";
  /** An account's commands may update files without locking them, so those of a batch run one at a time. */
  const commandTurns = new KeyedMutex();

  async function lookUpRecipient(recipient: DeliveryRecipient): Promise<Addressee> {
    const account = recipient.account === undefined ? undefined : await findAccount(recipient.account);
    return findAddressee(recipient, account, context);
  }

  async function deliver(delivery: Delivery): Promise<Outcome> {
    const { recipients, sender, content, signal } = delivery;
    const [recipient] = recipients;
    const { aliasStep, account, address, tag } = await lookUpRecipient(recipient);
    const deliveredTo = `${recipient.target?.alias ?? recipient.address}@${config.hostname}`;
    const originalTo = originalAddressOf(recipient, config.origin);
    const message = { sender, deliveredTo, originalTo, content };
    const logWarning = (text: string): void => delivery.logWarning(text);
    const steps = aliasStep
      ? [aliasStep]
      : await planForwardSteps(
          { account, tag, logWarning, context, askDaemon: delivery.isDeliveredHere },
          message,
        );
    // An alias gets one delivery at a time, and so does root, whose worker can make only one.
    const takesBatches = !isMaildir && !aliasStep && !context.spool?.file;
    let hasRunCommand = false;
    function inTurn(command: () => Promise<Outcome>): Promise<Outcome> {
      hasRunCommand = true;
      return takesBatches && account ? commandTurns.run(account.login, command) : command();
    }
    const outcome = await runSteps(steps, delivery, {
      settings,
      mailboxes,
      context,
      account,
      address,
      tag,
      message,
      signal,
      inTurn,
    });
    if (outcome.kind === "delivered" && takesBatches && !hasRunCommand) outcome.invitesBatch = true;
    return outcome;
  }

  async function recover(interrupted: InterruptedDelivery): Promise<void> {
    const { recipient, logWarning } = interrupted;
    const { aliasStep, account, tag } = await lookUpRecipient(recipient);
    const steps = aliasStep
      ? [aliasStep]
      : await listPossibleForwardSteps({ account, tag, logWarning, context });
    await recoverSteps(steps, interrupted, { settings, mailboxes, context, account });
  }

  return {
    capacity: {
      perDestination: isMaildir ? MAILDIR_CONCURRENCY : 1,
      batchSize: MAIL_FILE_BATCH_SIZE,
      total: TOTAL_CONCURRENCY,
      recipients: 1,
      workerTimeoutMs: COMMANDS_PER_WORKER_TIMEOUT * commandTimeoutMs + WORKER_GRACE_MS,
    },
    deliver: async (delivery) => [await deliver(delivery).catch(localErrorToOutcome)],
    recovery: { isInterrupted: (checkpoint) => new StepProgress(checkpoint).isInterrupted, recover },
  };
}
