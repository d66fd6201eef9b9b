/**
 * The keys that every channel has in mmdf.yaml, whatever its program. A channel's `retry` and `log` have the same
 * form as the top-level ones, from which they inherit.
 */

import { z } from "zod";
import type { LogLevel } from "../../base/log/log.ts";
import { senderPattern } from "./rules-schema.ts";
import { channelRoutesShape, literalOrTable } from "./routes-schema.ts";
import { channelTablesShape } from "./tables-schema.ts";
import * as is from "./values.ts";
import { CONFIG_DEFAULTS, DEFAULT_CALLOUT, DEFAULT_RETRY, TAILOR_DEFAULTS } from "../model/defaults.ts";
import { key } from "./key.ts";

const LOG_LEVELS = [
  "fatal",
  "error",
  "warn",
  "notice",
  "basic",
  "info",
  "debug",
  "trace",
] satisfies LogLevel[];

export const retrySchema = z
  .strictObject({
    first: key(
      is.duration,
      "The wait after the first temporary failure. It doubles after each further failure.",
      { defaultValue: DEFAULT_RETRY.first, postfix: "minimal_backoff_time" },
    ),
    max: key(is.duration, "The longest wait between two delivery attempts.", {
      defaultValue: DEFAULT_RETRY.max,
      postfix: "maximal_backoff_time",
    }),
    warn: key(is.duration, "How long a message is queued before its sender gets the one delay warning.", {
      defaultValue: DEFAULT_RETRY.warn,
      tailorDefault: TAILOR_DEFAULTS.retry.warn,
      postfix: "delay_warning_time",
    }),
    fail: key(is.duration, "How long a message is queued before it bounces.", {
      defaultValue: DEFAULT_RETRY.fail,
      tailorDefault: TAILOR_DEFAULTS.retry.fail,
      postfix: "maximal_queue_lifetime",
    }),
  })
  .partial();

export const logSchema = z
  .strictObject({
    level: key(z.enum(LOG_LEVELS), "The least severe level that is logged.", {
      defaultValue: CONFIG_DEFAULTS.log.level,
    }),
    file: key(is.path, "The file to log to. To rotate it, rename it and send SIGHUP.", {
      postfix: "maillog_file",
    }),
    to: key(
      z.enum(["stdout", "journald", "syslog"]),
      "Where the log goes if there is no `file`. Syslog gets the facility mail.",
      { defaultRule: "`stdout`; under systemd, `journald`" },
    ),
    format: key(
      z.enum(["json", "text", "postfix"]),
      "The format of log lines. `postfix` is for fail2ban, pflogsumm and similar tools.",
      { defaultRule: "`json` in files and pipes, otherwise `text`" },
    ),
  })
  .partial();

const callout = z
  .strictObject({
    timeout: key(is.duration, "How long the server has to answer. After that the recipient is deferred.", {
      defaultValue: DEFAULT_CALLOUT.timeout,
    }),
    positiveCache: key(is.duration, "How long an accepted recipient is remembered.", {
      defaultValue: DEFAULT_CALLOUT.positiveCache,
      postfix: "address_verify_positive_refresh_time",
    }),
    negativeCache: key(is.duration, "How long a rejected recipient is remembered.", {
      defaultValue: DEFAULT_CALLOUT.negativeCache,
      postfix: "address_verify_negative_refresh_time",
    }),
  })
  .partial();

export const commonChannelSchema = z.object({
  program: z.string(),
  domains: key(
    is.matchListOf(is.domainPattern).optional(),
    "The recipient domains that are routed to this channel, by name or from tables. `.example.org` means the subdomains, and `!` makes an exception. With an empty list, only routes lead to the channel. A channel with no `domains`, `senders` or `table` takes all remaining mail.",
    { postfix: "transport_maps virtual_mailbox_domains relay_domains" },
  ),
  senders: key(
    is.listOf(literalOrTable(senderPattern)).optional(),
    "The envelope senders, by name or from tables, whose mail is routed to this channel, unless a channel lists the recipient's domain.",
    { postfix: "sender_dependent_default_transport_maps" },
  ),
  inbound: key(
    is.flag.optional(),
    "Lets untrusted clients relay mail to the channel's `domains`, as for hosted domains, a gateway or a backup MX.",
    { postfix: "relay_domains" },
  ),
  knownRecipients: key(
    z.union([is.path, z.array(z.string())]).optional(),
    "The recipients that exist in the channel's domains, as tables, a list of patterns, or a file with one on each line. The patterns are those of `access.recipients`. Other recipients are rejected, which prevents backscatter.",
    {
      typeText: "path, or list of patterns and tables",
      defaultRule: "every recipient is accepted",
      postfix: "relay_recipient_maps virtual_mailbox_maps",
      secrecy: "public",
    },
  ),
  verifyRecipients: key(
    z.union([is.flag, callout]).optional(),
    "Asks the channel's SMTP or LMTP server about each recipient at RCPT, and rejects those that it rejects.",
  ),
  onDemand: key(
    is.flag.optional(),
    "Keeps the channel's mail in the queue until `mmdf queue flush` or ETRN asks for it.",
    {
      postfix: "defer_transports",
    },
  ),
  fallbackChannel: key(
    is.named("channel name", z.string().min(1)).optional(),
    "The channel that takes the mail whose destination cannot be reached, unless that would weaken its TLS. A channel that is named here does not take all remaining mail.",
  ),
  largeMail: key(
    z
      .strictObject({
        over: key(is.byteSize, "The size above which a message counts as large."),
        channel: key(
          is.named("channel name", z.string().min(1)),
          "The channel that takes large messages. A channel that is named here does not take all remaining mail.",
        ),
      })
      .optional(),
    "Routes this channel's large messages to another channel.",
  ),
  retry: key(retrySchema.optional(), "The retry schedule for this channel's mail.", {
    inheritsFrom: "retry",
  }),
  log: key(logSchema.optional(), "The log of this channel's deliveries.", { inheritsFrom: "log.channel" }),
  ...channelRoutesShape,
  ...channelTablesShape,
});

export type YamlChannelEntry = z.output<typeof commonChannelSchema>;

export const COMMON_CHANNEL_KEYS = Object.keys(commonChannelSchema.shape);
