/** Everything that is made from one configuration. A reload builds another and swaps it in. */

import { programs } from "../../channels/index.ts";
import type { ChannelConfig, Config } from "../config/model.ts";
import { type Channel, type ChannelContext, unavailableChannel } from "../deliver/channel.ts";
import type { DeliverySite, OpenChannel } from "../deliver/site.ts";
import type { Queue } from "../queue/queue.ts";
import { Router } from "../routing/router.ts";
import type { Intake } from "../smtpd/session.ts";
import { Submitter } from "../submit/submit.ts";
import { createDns } from "../system/dns.ts";
import { errorText } from "../system/errors.ts";
import type { LogFiles } from "../system/log.ts";
import { networkTest } from "../system/network.ts";
import { Tables } from "../tables/tables.ts";

export interface Site extends DeliverySite, Omit<Intake, "log"> {
  close(): void;
}

async function openChannel(context: ChannelContext): Promise<Channel> {
  const { name, program } = context.channel;
  try {
    return (
      (await programs[program]?.open(context)) ??
      unavailableChannel(`channel ${name}: there is no program "${program}"`)
    );
  } catch (error) {
    return unavailableChannel(`channel ${name}: ${errorText(error)}`);
  }
}

export async function buildSite(config: Config, queue: Queue, logFiles: LogFiles): Promise<Site> {
  const log = logFiles.open("message", config.logs.message);
  const dns = createDns(config.dnsServers);
  const tables = new Tables(dns);
  const router = new Router(config, tables);
  const submitter = new Submitter(config, router, queue, log);

  async function open(channel: ChannelConfig): Promise<[string, OpenChannel]> {
    const context = { config, channel, dns, tables, router, log: logFiles.open("channel", channel.log) };
    const { retry, longestRest } = channel;
    return [
      channel.name.toLowerCase(),
      { channel: await openChannel(context), retry, longestRest, log: context.log },
    ];
  }
  const channels = new Map(await Promise.all(config.channels.map(open)));
  const missing = (name: string): OpenChannel => ({
    channel: unavailableChannel(`the configuration has no channel "${name}" any more`),
    retry: config.retry,
    longestRest: Infinity,
    log,
  });

  return {
    config,
    router,
    submitter,
    log,
    authorizationLog: logFiles.open("authorization", config.logs.authorization),
    mayRelay: networkTest(config.networks),
    submit: (submission) => submitter.submit(submission),
    channel: (name) => channels.get(name.toLowerCase()) ?? missing(name),
    close: () => channels.forEach(({ channel }) => channel.close?.()),
  };
}
