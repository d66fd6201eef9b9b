/** One change to all the mail that fits, a stretch at a time, so that delivery goes on meanwhile. */

import { type ChannelConfig, channelNamed, type Config } from "../config/model.ts";
import { changeableBy } from "../queue/changes.ts";
import { type Chosen, stretches } from "../queue/views.ts";
import { CommandError, errorText, Exit } from "../system/errors.ts";
import { didYouMean, oneLine } from "../system/words.ts";
import { actorOf, type Asker, confined, type Office, requireOperator } from "./office.ts";
import type { Request } from "./requests.ts";
import { requeue } from "./requeue.ts";

export interface ChangeTotals {
  messages: number;
  recipients: number;
  /** Messages that fit, but could not be changed; and why, for the first few. */
  skipped: number;
  causes: string[];
  /** In a dry run, the first few ids. */
  sample: string[];
  /** Give this with the real change, and it spares whatever has come since the dry run. */
  asOf: number;
}

type Change = Extract<Request, { op: "change" }>;

const FEW = 10;

/** Users may cancel their own mail, or hurry it. */
export function checkRight(change: Change["change"], asker: Asker): void {
  if (change === "hold" || change === "release" || change === "reroute") {
    requireOperator(asker, `${change} mail`);
  }
}

function forcedChannel(name: string | undefined, config: Config): ChannelConfig | undefined {
  const channel = name === undefined ? undefined : channelNamed(config, name);
  if (name === undefined || (channel && !["local", "delay"].includes(channel.program))) return channel;
  const hint = channel
    ? ""
    : didYouMean(
        name,
        config.channels.map((each) => each.name),
      );
  throw new CommandError(Exit.usage, `mail cannot be forced onto a channel "${oneLine(name)}"${hint}`);
}

export async function* changeMany(
  { selector, change, isDryRun, toChannel, asOf = Date.now() }: Change,
  asker: Asker,
  office: Office,
): AsyncGenerator<ChangeTotals> {
  const { queue, config, log } = office;
  const actor = actorOf(asker);
  checkRight(change, asker);
  const channel = forcedChannel(toChannel, config);
  const storedAs = changeableBy(change);
  const wanted = { ...confined(selector, asker, config), storedAs };
  const totals: ChangeTotals = {
    messages: 0,
    recipients: 0,
    skipped: 0,
    causes: [],
    sample: [],
    asOf,
  };
  /** What a reroute has made, and must not meet again further on. */
  const made = new Set<string>();

  async function reroute(id: string, chosen: number[]): Promise<void> {
    const left = new Set(chosen);
    // A new message is held whole or not at all, so those who are held get one of their own.
    for (const state of storedAs) {
      const whole = await queue.views.message(id);
      const positions = (whole?.recipients ?? [])
        .filter((each) => each.state === state && left.has(each.position))
        .map(({ position }) => position);
      if (!whole || positions.length === 0) continue;
      made.add(await requeue(whole, { positions, channel }, actor, office));
      for (const position of positions) left.delete(position);
      if (left.size === 0) return;
    }
    throw new CommandError(Exit.tempFail, "some of it is no longer waiting");
  }

  async function apply(id: string, positions: number[]): Promise<void> {
    if (change === "reroute") return reroute(id, positions);
    const isQueued = await queue.act(id, change, actor, positions);
    if (!isQueued) throw new CommandError(Exit.noInput, "it has left the queue");
  }

  async function changeOne({ id, arrivedAt, positions }: Chosen): Promise<void> {
    // What seems to come from the future was here before the clock was set back.
    const isNew = arrivedAt > asOf && arrivedAt <= Date.now();
    if (isNew || made.has(id)) return;
    try {
      if (!isDryRun) await apply(id, positions);
      else if (totals.sample.length < FEW) totals.sample.push(id);
      totals.messages++;
      totals.recipients += positions.length;
    } catch (error) {
      if (totals.skipped++ < FEW) totals.causes.push(`${id}: ${errorText(error)}`);
    }
  }

  try {
    for await (const messages of stretches((after) => queue.views.select(wanted, after))) {
      // A reroute copies each text, so only a few are open at once.
      while (messages.length > 0) {
        await Promise.all(messages.splice(0, change === "reroute" ? 16 : Infinity).map(changeOne));
      }
      yield { ...totals };
    }
    yield totals;
  } finally {
    const { messages, recipients } = totals;
    if (!isDryRun) log.notice({ ...actor, selector, messages, recipients }, change);
  }
}
