/**
 * The schema of mmdf.yaml. After changing a key here, in a file that this imports or in a channel driver, run
 * `npm run reference` to regenerate conf/mmdf.schema.json and docs/reference/configuration-keys.md.
 */

import { z } from "zod";
import type { ChannelTraits } from "../model/channel-traits.ts";
import { httpProxySchema } from "./http-proxy-schema.ts";
import { mailauthShape } from "./mailauth-schema.ts";
import { bouncesSchema } from "./bounces-schema.ts";
import { queueSchema } from "./queue-schema.ts";
import { volumeShape } from "./volume-schema.ts";
import { alertsSchema, reportSchema } from "./alerts-schema.ts";
import { listsSchema } from "./lists-schema.ts";
import { webhooksSchema } from "./webhooks-schema.ts";
import { rulesShape } from "./rules-schema.ts";
import { routesShape } from "./routes-schema.ts";
import { smtpdLimitsShape, smtpdShape } from "./smtpd-schema.ts";
import { aliasTable, tablesShape } from "./tables-schema.ts";
import * as is from "./values.ts";
import {
  CONFIG_DEFAULTS,
  DEFAULT_CONSOLE_ADDRESS,
  DEFAULT_LIMITS,
  DEFAULT_SYSTEM_STATE_DIRECTORY,
  TAILOR_DEFAULTS,
} from "../model/defaults.ts";
import { key, toStandardNode } from "./key.ts";
import { commonChannelSchema, logSchema, retrySchema, type YamlChannelEntry } from "./channel-schema.ts";

/** The part of each channel driver that the configuration reader needs, by program name. See deliver/driver.ts. */
export type DriverDeclarations = Readonly<
  Record<
    string,
    {
      settings: z.ZodObject;
      tableKeys?: Record<string, "plain" | "secret">;
      traits(written: Record<string, unknown>): ChannelTraits;
    }
  >
>;

const limits = z
  .strictObject({
    messageSize: key(is.byteSize, "The largest message that is accepted. Over SMTP, a larger one gets 552.", {
      defaultValue: DEFAULT_LIMITS.messageSize,
      postfix: "message_size_limit",
    }),
    headerSize: key(
      is.byteSize,
      "The largest header section that is accepted. Over SMTP, a larger one gets 552.",
      { defaultValue: DEFAULT_LIMITS.headerSize },
    ),
    recipients: key(
      is.count,
      "The maximum number of recipients of one message over SMTP. Further ones get 452.",
      {
        defaultValue: DEFAULT_LIMITS.recipients,
        postfix: "smtpd_recipient_limit",
      },
    ),
    hops: key(
      is.count,
      "The number of Received headers that a message may have before it counts as a mail loop.",
      {
        defaultValue: DEFAULT_LIMITS.hops,
        tailorDefault: TAILOR_DEFAULTS.limits.hops,
        postfix: "hopcount_limit",
      },
    ),
    workers: key(
      is.count,
      "In system mode, the maximum number of worker processes, each of which delivers as one local user.",
      { defaultValue: DEFAULT_LIMITS.workers },
    ),
    freeSpace: key(
      is.byteSize,
      "SMTP mail is deferred while the queue's disk has less free space than this.",
      { postfix: "queue_minfree" },
    ),
    load: key(is.count, "SMTP mail is deferred while the load average is above this."),
    connections: key(
      is.count,
      "The maximum number of simultaneous SMTP connections from all clients together.",
      {
        defaultValue: DEFAULT_LIMITS.connections,
        postfix: "default_process_limit",
      },
    ),
    ...smtpdLimitsShape,
  })
  .partial();

const dns = z.strictObject({
  servers: key(is.listOf(is.nameServer).optional(), "The name servers to query.", {
    defaultRule: "the system's",
  }),
  dnssec: key(
    is.flag.optional(),
    "Declares that the name servers validate DNSSEC and can be trusted. This turns on DANE.",
    { postfix: "smtp_dns_support_level" },
  ),
});

const history = z
  .strictObject({
    age: key(is.duration, "How long a finished message stays in the history.", {
      defaultValue: CONFIG_DEFAULTS.history.age,
    }),
    messages: key(is.count, "The maximum number of finished messages that the history keeps.", {
      defaultValue: CONFIG_DEFAULTS.history.messages,
    }),
    size: key(
      is.byteSize,
      "Roughly how much space the history of finished messages may take in the database.",
      {
        defaultRule: "1GB, or no limit if `age` or `messages` is set",
      },
    ),
  })
  .partial();

const accountName = is.named(
  "username",
  is.matching("an account name", /^[\w\p{L}][\w\p{L}\p{M}.+'-]*$/u, "integer"),
);

/** Every top-level key except `channels`, whose schema depends on the drivers. */
const topLevel = z
  .strictObject({
    $schema: key(z.string(), "The location of the JSON Schema, for editors. mmdf ignores it.", {
      secrecy: "public",
    }),
    hostname: key(
      is.domain,
      "This host's fully qualified name, as used in greetings, Received headers and bounces.",
      { defaultRule: "the system's host name", postfix: "myhostname" },
    ),
    origin: key(is.domain, "The domain that is appended to addresses that have none.", {
      defaultRule: "`hostname` if that is delivered here, otherwise the first of `domains`",
      postfix: "myorigin",
    }),
    domains: key(
      is.matchListOf(is.domain),
      "The domains whose mail is delivered on this host, by name or from tables, in addition to `ownNames`. An empty list makes a relay-only host.",
      { defaultRule: "`hostname`; with a tailor file, none", postfix: "mydestination" },
    ),
    state: key(
      is.path,
      "The directory that holds the queue and other state. It must be on a local file system.",
      {
        defaultRule: `\`mmdf\` in the XDG state directory (\`~/.local/state\`); in system mode, \`${DEFAULT_SYSTEM_STATE_DIRECTORY}\`; with a tailor file that sets MQUEDIR, \`state\` in that directory`,
        postfix: "queue_directory",
      },
    ),
    queue: queueSchema,
    tailor: key(
      is.path,
      "An MMDF tailor file that supplies names, tables and channels. Keys in mmdf.yaml override it.",
    ),
    commandUser: key(
      is.login,
      "In system mode, the account that runs the commands, and writes the files, of aliases and channels.",
      { defaultValue: CONFIG_DEFAULTS.commandUser, postfix: "default_privs" },
    ),
    user: key(is.login, "The unprivileged account that the daemon runs as. Setting it selects system mode.", {
      postfix: "mail_owner",
    }),
    accounts: key(
      z.union([z.literal("system"), is.listOf(accountName)]),
      "The users who have a mailbox: `system` for the host's accounts, or a list of names whose mailboxes belong to the daemon.",
      {
        defaultRule: "the user who runs mmdf; in system mode or with a tailor file, `system`",
        postfix: "local_recipient_maps",
      },
    ),
    aliases: key(
      is.listOf(z.union([is.path, aliasTable])),
      "The alias files, in the syntax of /etc/aliases, or tables such as `pcre:FILE`. An entry may instead be a map that names one of `tables`.",
      { postfix: "alias_maps" },
    ),
    ...rulesShape,
    ...routesShape,
    ...tablesShape,
    tags: key(
      is.matching("characters such as + or -", /^[-+=_.#$&*?^~{}]*$/),
      "The characters that separate a name from its address extension (tag), as in `ann+lists`.",
      {
        defaultValue: CONFIG_DEFAULTS.tags,
        tailorDefault: TAILOR_DEFAULTS.tags,
        postfix: "recipient_delimiter",
        secrecy: "public",
      },
    ),
    ...smtpdShape,
    dns: key(dns, "How DNS lookups are made."),
    httpProxy: httpProxySchema,
    ...mailauthShape,
    retry: key(
      retrySchema,
      "When deferred mail is retried, and when it bounces. Each channel can override this.",
    ),
    limits: key(limits, "Limits on messages, SMTP clients and processes."),
    drainTimeout: key(
      is.duration,
      "How long a stopping daemon goes on delivering its queue. It takes no new SMTP mail meanwhile.",
      { defaultRule: "it stops at once" },
    ),
    bounces: bouncesSchema,
    lists: listsSchema,
    history: key(
      history,
      "The limits of the history, which records mail that has left the queue or was rejected. It holds envelopes, subjects and delivery attempts, for `mmdf why` and `search`.",
    ),
    ...volumeShape,
    webhooks: webhooksSchema,
    alerts: alertsSchema,
    report: reportSchema,
    console: key(
      is.consoleAddress,
      `Where the web console listens. \`true\` means ${DEFAULT_CONSOLE_ADDRESS.host}:${DEFAULT_CONSOLE_ADDRESS.port}.`,
      { typeText: "boolean or `IP:port`", defaultRule: "off", secrecy: "public" },
    ),
    metrics: key(is.portAddress, "Where /metrics (for Prometheus) and /healthz are served over HTTP.", {
      defaultRule: "off",
    }),
    log: key(
      logSchema.extend({
        channel: key(logSchema.optional(), "The log of each delivery's outcome.", { inheritsFrom: "log" }),
        authorization: key(
          logSchema.optional(),
          "The log of denied relaying, failed SMTP AUTH and the decisions of channel policies.",
          { inheritsFrom: "log" },
        ),
      }),
      "Where mmdf logs, and how much.",
    ),
  })
  .partial();

export type YamlSettings = z.output<typeof topLevel> & {
  channels?: Record<string, YamlChannelEntry> | undefined;
};

export function settingsSchema(drivers: DriverDeclarations): z.ZodType<YamlSettings> {
  const [firstProgram, ...otherPrograms] = Object.entries(drivers).map(([name, { settings }]) =>
    z
      .strictObject({
        ...commonChannelSchema.shape,
        ...settings.shape,
        program: key(z.literal(name), settings.description ?? ""),
      })
      // A driver's checks of its keys together apply to the whole entry, which has all of those keys.
      .check(...((settings.def.checks ?? []) as z.core.$ZodCheck<object>[])),
  );
  if (!firstProgram) throw new Error("no channel program is registered");
  const channels = z.record(z.string(), z.discriminatedUnion("program", [firstProgram, ...otherPrograms]));
  return topLevel.extend({
    channels: key(
      channels.optional(),
      "The delivery channels (transports, as in Postfix's master.cf), each under a name of your choice. A channel with the program `local` is added if none is listed.",
      { defaultRule: "`local` and `smtp`; with a tailor file, its channels" },
    ),
  });
}

/** Returns the JSON Schema with each key's notes still on it. See key.ts. */
export function annotatedJsonSchema(drivers: DriverDeclarations): object {
  return z.toJSONSchema(settingsSchema(drivers).meta({ title: "mmdf.yaml" }), {
    io: "input",
    target: "draft-7",
  });
}

/** Returns the JSON Schema for editors and the man page, in which each description ends with the default. */
export function jsonSchema(drivers: DriverDeclarations): object {
  return JSON.parse(JSON.stringify(annotatedJsonSchema(drivers), toStandardNode)) as object;
}
