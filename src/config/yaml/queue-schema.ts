/** The `queue` key, which makes this host one node of a cluster. No error here quotes the URL, which may hold a password. */

import { z } from "zod";
import { parseDatabaseUrl } from "./database-url.ts";
import * as is from "./values.ts";
import { CONFIG_DEFAULTS } from "../model/defaults.ts";
import { key } from "./key.ts";

const url = z.string({ error: "expected a postgres:// URL" }).transform((written, context) => {
  const parsed = parseDatabaseUrl(written);
  if (typeof parsed !== "string") return parsed;
  context.addIssue({ code: "custom", message: parsed });
  return z.NEVER;
});

export const queueSchema = key(
  z.strictObject({
    url: key(
      url,
      "The database, as `postgres://USER@HOST:PORT/DATABASE`. For failover, list several `HOST:PORT` with commas. The URL may have the parameters `sslmode`, `host`, `port` and `target_session_attrs`.",
      { secrecy: "url-password" },
    ),
    passwordFile: key(
      is.path.optional(),
      "The file that holds the database password, which is safer there than in the URL.",
    ),
    caFile: key(
      is.path.optional(),
      "The PEM file of the CAs that the database server's certificate is verified against.",
      { defaultRule: "the CAs that Node.js trusts" },
    ),
    node: key(is.plainName.optional(), "This node's name, which must be unique in the cluster.", {
      defaultRule: "the system's host name",
      secrecy: "public",
    }),
    lease: key(
      is.duration.optional(),
      "How long a node may be silent before other nodes take over the mail that it was delivering.",
      { defaultValue: CONFIG_DEFAULTS.queue.lease },
    ),
    pin: key(
      z.record(z.string(), is.plainName).optional(),
      "For each channel, the node that delivers its mail: a node's name, `any`, or `home` for the node that accepted the message.",
      {
        typeText: "map: channel name → node name",
        defaultRule:
          "`home` for channels that use this machine's files, programs or sockets, otherwise `any`",
        secrecy: "public",
      },
    ),
  }),
  "Keeps the queue in a PostgreSQL database, which several nodes can share.",
  { defaultRule: "an SQLite file in `state`" },
);
