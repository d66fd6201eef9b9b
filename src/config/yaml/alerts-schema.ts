/** The `alerts` and `report` keys. No error here quotes a URL, which may hold a token. */

import { z } from "zod";
import { HTTP_URL_SYNTAX, parseHttpUrl } from "../../base/net/http-url.ts";
import { DEFAULT_ALERT_DELAY_MS, DEFAULT_RECOVERY_DELAY_MS, DEFAULT_REPORT_TIME } from "../model/alerts.ts";
import { key } from "./key.ts";
import * as is from "./values.ts";

const receiver = z.strictObject({
  url: key(
    z.string().refine(parseHttpUrl, `expected ${HTTP_URL_SYNTAX}`).optional(),
    "The URL to post alerts to.",
    {
      secrecy: "secret",
    },
  ),
  urlFile: key(is.path.optional(), "The file that holds the URL, if that is a secret."),
  provider: key(
    z.enum(["ntfy", "slack"]).optional(),
    "The service at that URL: ntfy, or a Slack-style incoming webhook.",
    {
      defaultRule: "your own service, which is sent JSON",
    },
  ),
  tokenFile: key(is.path.optional(), "The file that holds a bearer token."),
  secretFile: key(
    is.path.optional(),
    "The file that holds a secret with which to sign each request, as for `webhooks`.",
  ),
  caFile: key(
    is.path.optional(),
    "The PEM file of the CAs that the server's certificate is verified against.",
    {
      defaultRule: "the CAs that Node.js trusts",
    },
  ),
  command: key(
    z
      .array(is.matching("text", /^[^\0]*$/), {
        error: "expected a list such as [/usr/bin/logger, -t, mmdf]; no shell is used",
      })
      .min(1)
      .optional(),
    "A program and its arguments, to run for each alert in place of a request. In system mode it runs as `commandUser`.",
    { secrecy: "arguments" },
  ),
  delay: key(is.duration.optional(), "How long a problem must last before its alert is sent.", {
    defaultValue: DEFAULT_ALERT_DELAY_MS,
  }),
  recoveryDelay: key(
    is.duration.optional(),
    "How long a problem must stay away before its recovery is sent.",
    {
      defaultValue: DEFAULT_RECOVERY_DELAY_MS,
    },
  ),
});

export const alertsSchema = key(
  z.record(is.plainName, receiver),
  "Where alerts are sent, each under a name of your choice.",
);

export const reportSchema = key(
  z.strictObject({
    to: key(
      is.listOf(is.named("address", is.matching("an address", /^[^\s|/<>,][^\s|<>,]*$/))),
      "The addresses that get the report.",
    ),
    at: key(
      is.matching('a time of day such as "06:00"', /^([01]?\d|2[0-3]):[0-5]\d$/).optional(),
      "The local time at which the report of the day before is sent.",
      { defaultValue: DEFAULT_REPORT_TIME, secrecy: "public" },
    ),
  }),
  "Mails the output of `mmdf report` once a day.",
);
