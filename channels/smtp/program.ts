/** The settings of the smtp channel. */

import { resolve } from "node:path";
import { z } from "zod";
import * as is from "../../src/config/yaml/values.ts";
import { defineProgram } from "../../src/deliver/channel.ts";

const settings = z.object({
  relay: is.endpoint
    .optional()
    .describe("The host, or host:port, that gets everything. Default: follow MX records"),
  fallback: is.listOf(is.endpoint).optional().describe("Relays to try when every other server has failed"),
  login: z
    .strictObject({
      user: z.string().min(1),
      passwordFile: is.path.describe("Holds the password and nothing else"),
    })
    .optional()
    .describe("For the relay, and only ever over TLS"),
  tls: z
    .enum(["opportunistic", "required", "verified"])
    .optional()
    .describe("Default: opportunistic; verified with a login"),
  port: is.port.optional().describe("Default: 25"),
  hello: is.domain.optional().describe("Our name in EHLO. Default: hostname"),
  timeout: is.duration.optional().describe("For the greeting; other replies get twice as long. Default: 5m"),
  concurrency: is.count.optional().describe("Connections at once to one next hop. Default: 20"),
});

export type SmtpSettings = z.output<typeof settings>;

export const smtp = defineProgram(settings, () => import("./channel.ts"), {
  secretFiles: ({ login }, { directory }) => (login ? [resolve(directory, login.passwordFile)] : []),
  audit: ({ login, relay }) => (login && !relay ? ["login is used only with a relay"] : []),
});
