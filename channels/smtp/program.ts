/** The settings of the smtp channel. */

import { z } from "zod";
import * as is from "../../src/config/yaml/values.ts";
import { defineProgram } from "../../src/deliver/channel.ts";

const settings = z.object({
  relay: is.endpoint
    .optional()
    .describe("The host, or host:port, that gets everything. Default: follow MX records"),
  port: is.port.optional().describe("Default: 25"),
  hello: is.domain.optional().describe("Our name in EHLO. Default: hostname"),
  timeout: is.duration.optional().describe("For the greeting; other replies get twice as long. Default: 5m"),
  concurrency: is.count.optional().describe("Connections at once to one next hop. Default: 20"),
});

export type SmtpSettings = z.output<typeof settings>;

export const smtp = defineProgram(settings, () => import("./channel.ts"));
