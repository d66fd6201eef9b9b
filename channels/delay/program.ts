/** Holds addresses whose lookup failed, and submits them again once it gives an answer. */

import { z } from "zod";
import {
  type Channel,
  type ChannelContext,
  defineProgram,
  type DeliveryRecipient,
  type Outcome,
  rerouted,
} from "../../src/deliver/channel.ts";
import { fromThisHost } from "../../src/routing/router.ts";

function open(_settings: object, { router }: ChannelContext): Channel {
  async function reroute(recipient: DeliveryRecipient, sender: string): Promise<Outcome> {
    const routing = await router.route(recipient.address, fromThisHost(sender));
    if (routing.verdict === "NS") return { kind: "deferred", reason: routing.reason, scope: "recipient" };
    if (routing.verdict !== "OK") return { kind: "failed", reason: routing.reason };
    return rerouted(recipient, "the lookup has succeeded");
  }
  return {
    capacity: { perDestination: 10, total: 20, recipients: 1 },
    deliver: ({ recipients, sender }) => Promise.all(recipients.map((each) => reroute(each, sender))),
  };
}

export const delay = defineProgram(z.object({}), async () => ({ open }));
