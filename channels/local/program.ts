/** The settings of the local channel. */

import { z } from "zod";
import * as is from "../../src/config/yaml/values.ts";
import { defineProgram } from "../../src/deliver/channel.ts";

const settings = z.object({
  format: z.enum(["maildir", "mbox", "mmdf"]).optional().describe("Default: maildir"),
  path: is
    .template("user", "home")
    .regex(/^[^~]/, "expected a path; for a home directory write {home}, not ~")
    .optional()
    .describe("Each account's mailbox. Default: mail/{user} in state"),
  mode: is
    .value(
      "an octal mode such as 0600",
      (text) => (/^(0o?)?[0-7]{3}$/.test(text) ? parseInt(text.slice(-3), 8) : undefined),
      "integer",
    )
    .optional()
    .describe("Of a new mailbox file. Default: 0600"),
  timeout: is.duration.optional().describe("For a command in an alias. Default: 15m"),
});

export type LocalSettings = z.output<typeof settings>;

export const local = defineProgram(
  settings,
  () => import("./channel.ts"),
  ({ path }, { accounts }) => {
    const isShared =
      path !== undefined && !/\{(user|home)\}/.test(path) && (accounts === "system" || accounts.length > 1);
    return isShared ? [`all accounts share the mailbox ${path}`] : [];
  },
);
