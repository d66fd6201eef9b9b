/** Delivers to an account, as its .forward says, or to a file or command that an alias names. */

import { isDeepStrictEqual } from "node:util";
import { tryParseAddress } from "../../src/address/address.ts";
import type {
  Channel,
  ChannelContext,
  Delivery,
  DeliveryRecipient,
  Outcome,
} from "../../src/deliver/channel.ts";
import { MailError } from "../../src/message/status.ts";
import { splitLocalPart } from "../../src/routing/local-part.ts";
import type { Target } from "../../src/routing/types.ts";
import { openToOthers } from "../../src/system/ownership.ts";
import { accountFinder } from "../../src/tables/accounts.ts";
import { DEFAULT_TIMEOUT } from "../pipe/command.ts";
import { forwardSteps, type Step } from "./forward.ts";
import { formatOf } from "./mailbox.ts";
import { isDeadLetter, type LocalSettings } from "./program.ts";
import { Progress } from "./progress.ts";
import { delivered, outcomeOfError, takeStep } from "./steps.ts";

/** The queue's word is not enough to run a command: the alias must still say so, in a file that is fit to. */
async function confirmed(
  recipient: DeliveryRecipient,
  wanted: Target,
  { config, router }: ChannelContext,
): Promise<Target> {
  if (isDeadLetter(recipient, config)) return wanted;
  const alike = (await router.targetsOf(wanted.alias)).filter(
    (each) => each.account === recipient.account && each.target?.kind === wanted.kind,
  );
  // If there is only one, it is this one, perhaps mended since the message was queued.
  const found = alike.length === 1 ? alike[0] : alike.find(({ target }) => isDeepStrictEqual(target, wanted));
  if (!found?.target)
    throw new MailError("4.3.5", `the alias ${wanted.alias} does not name this ${wanted.kind} any more`);
  const opening = config.user === undefined ? undefined : openToOthers(found.file);
  if (opening)
    throw new MailError(
      "4.3.5",
      `the alias ${wanted.alias} is refused a ${wanted.kind}: others than root can change ${opening}`,
    );
  return found.target;
}

/** Waiting outranks failing, and failing outranks success. */
function overall(outcomes: Outcome[]): Outcome {
  const worst =
    outcomes.find(({ kind }) => kind === "deferred") ?? outcomes.find(({ kind }) => kind === "failed");
  return (
    worst ??
    delivered(
      outcomes
        .map(({ reason }) => reason.text)
        .join("; ")
        .slice(0, 2000),
    )
  );
}

export function open(settings: LocalSettings, context: ChannelContext): Channel {
  const { config } = context;
  const findAccount = accountFinder(config);

  async function deliver(delivery: Delivery): Promise<Outcome> {
    const [recipient] = delivery.recipients;
    const { address, account: login, target } = recipient;
    const account = login === undefined ? undefined : await findAccount(login);
    const tag = target
      ? ""
      : splitLocalPart(tryParseAddress(address)?.local ?? "", config.routing.tagCharacters).suffix;
    const deliveredTo = `${target?.alias ?? address}@${config.hostname}`;

    let steps: Step[];
    if (account && !target) steps = await forwardSteps({ account, tag, deliveredTo, delivery, context });
    else if (target && (account || login === undefined))
      steps = [await confirmed(recipient, target, context)];
    // It existed when the message was accepted, and may only be missing by mistake.
    else throw new MailError("4.1.1", `there is no account ${login ?? address}`);

    const progress = new Progress(recipient.checkpoint);
    const save = (): Promise<void> => delivery.saveCheckpoint(recipient, progress.checkpoint);
    const letter = { sender: delivery.sender, deliveredTo, text: delivery.text };
    const errand = { settings, context, account, tag, letter, signal: delivery.signal };
    const outcomes: Outcome[] = [];
    let followOn: Outcome["followOn"];
    for (const step of new Map(steps.map((each) => [JSON.stringify(each), each])).values()) {
      let outcome = progress.finished(step);
      if (outcome) {
        // An earlier attempt saw to it.
      } else if (step.kind === "forward") {
        followOn = { recipients: step.addresses.map((each) => ({ address: each })), deliveredTo };
        outcome = delivered(`forwarded to ${step.addresses.join(", ")}`);
        progress.mark(step, outcome.reason);
      } else {
        const saveCheckpoint = (checkpoint: string): Promise<void> => (
          progress.mark(step, checkpoint),
          save()
        );
        outcome = await takeStep(step, {
          ...errand,
          checkpoint: progress.underWay(step),
          saveCheckpoint,
        }).catch(outcomeOfError);
        if (outcome.kind !== "deferred") progress.mark(step, outcome.reason);
        if (outcome.kind !== "deferred" && step !== steps.at(-1)) await save().catch(() => {});
      }
      outcomes.push(outcome);
    }
    return { ...overall(outcomes), followOn, checkpoint: progress.checkpoint };
  }

  return {
    capacity: {
      // A file takes one writer at a time.
      perDestination: formatOf(settings, config) === "maildir" ? 16 : 1,
      total: 128,
      recipients: 1,
      patience: 3 * (settings.timeout ?? DEFAULT_TIMEOUT) + 60_000,
    },
    deliver: async (delivery) => [await deliver(delivery).catch(outcomeOfError)],
  };
}
