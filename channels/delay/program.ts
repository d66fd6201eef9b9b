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
import { THIS_HOST } from "../../src/routing/router.ts";

function open(_settings: object, { router }: ChannelContext): Channel {
  async function reroute(recipient: DeliveryRecipient): Promise<Outcome> {
    const routing = await router.route(recipient.address, THIS_HOST);
    if (routing.verdict === "NS") return { kind: "deferred", reason: routing.reason, scope: "recipient" };
    if (routing.verdict !== "OK") return { kind: "failed", reason: routing.reason };
    return rerouted(recipient, "the lookup has succeeded");
  }
  return {
    capacity: { perDestination: 10, total: 20, recipients: 1 },
    deliver: ({ recipients }) => Promise.all(recipients.map(reroute)),
  };
}

export const delay = defineProgram(z.object({}), async () => ({ open }));
