/** Stops and starts delivery on a channel, or to a destination. Mail is still accepted for it. */

import { isDomain } from "../address/address.ts";
import { asciiDomain } from "../address/international.ts";
import { channelNamed } from "../config/model.ts";
import { destinationOf } from "../queue/queue.ts";
import { fromThisHost } from "../routing/router.ts";
import { CommandError, Exit } from "../system/errors.ts";
import { didYouMean, oneLine } from "../system/words.ts";
import { actorOf, type Asker, type Office, requireOperator } from "./office.ts";
import type { Request } from "./requests.ts";

export interface PauseResult {
  /** Either may be "*". */
  channel: string;
  destination: string;
  /** Recipients that are waiting for it. */
  waiting: number;
}

/** A domain whose mail goes by way of a relay is no destination, and pausing it would do nothing. */
async function checkDestination(name: string, { router }: Office): Promise<void> {
  const routing =
    isDomain(name) && name.includes(".")
      ? await router.route(`postmaster@${name}`, fromThisHost(""))
      : undefined;
  const [recipient] = routing?.verdict === "OK" ? routing.recipients : [];
  if (!recipient || destinationOf(recipient).name === name) return;
  const { channel, name: real } = destinationOf(recipient);
  const remedy = `pause that or the channel ${channel}, or use "mmdf queue hold --domain ${name}"`;
  throw new CommandError(Exit.usage, `mail for ${name} goes to the destination ${real}; ${remedy}`);
}

export async function pauseOrResume(
  request: Extract<Request, { op: "pause" | "resume" }>,
  asker: Asker,
  office: Office,
): Promise<PauseResult> {
  const { config, queue, log } = office;
  requireOperator(asker, `${request.op} delivery`);
  const known = request.channel === undefined ? undefined : channelNamed(config, request.channel);
  const channel = known?.name ?? request.channel ?? "*";
  const destination = asciiDomain(request.destination ?? "*").toLowerCase();
  const names = await queue.destinations();
  const waitingFor = names.filter(
    (each) => [each.channel, "*"].includes(channel) && [each.name, "*"].includes(destination),
  );
  if (request.op === "resume") {
    if (!(await queue.resume(channel, destination))) {
      throw new CommandError(Exit.noInput, 'that is not paused; "mmdf status" lists what is');
    }
  } else {
    if (channel !== "*" && !known) {
      throw new CommandError(
        Exit.usage,
        `there is no channel "${oneLine(channel)}"${didYouMean(
          channel,
          config.channels.map(({ name }) => name),
        )}`,
      );
    }
    const isRelay = config.channels.some(({ relay }) => relay?.toLowerCase() === destination);
    if (waitingFor.length === 0 && !isRelay) await checkDestination(destination, office);
    await queue.pause({ channel, destination, actor: actorOf(asker) });
  }
  log.notice({ channel, destination, ...actorOf(asker) }, request.op);
  return { channel, destination, waiting: waitingFor.reduce((total, { waiting }) => total + waiting, 0) };
}
