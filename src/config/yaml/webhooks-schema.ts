/** The `webhooks` key. No error here quotes a URL, which may hold a token. */

import { z } from "zod";
import { HTTP_URL_SYNTAX, parseHttpUrl } from "../../base/net/http-url.ts";
import { EVENT_KINDS } from "../../mail/message/event-kinds.ts";
import { DEFAULT_WEBHOOK_TIMEOUT_MS } from "../model/webhooks.ts";
import { key } from "./key.ts";
import * as is from "./values.ts";

const webhook = z.strictObject({
  url: key(z.string().refine(parseHttpUrl, `expected ${HTTP_URL_SYNTAX}`), "The URL to post events to.", {
    secrecy: "secret",
  }),
  secretFile: key(is.path, "The file that holds the signing secret, which is `whsec_` and a key in base64."),
  events: key(
    is.listOf(z.enum(EVENT_KINDS)).optional(),
    "The kinds of event to post. `missed` is always posted.",
    {
      defaultRule: "all",
    },
  ),
  apiKey: key(
    is.matching("the name of an API key", /^\S+$/).optional(),
    "Posts only the events of mail that the API key with this name has sent.",
    { secrecy: "public", defaultRule: "all mail" },
  ),
  caFile: key(
    is.path.optional(),
    "The PEM file of the CAs that the server's certificate is verified against.",
    {
      defaultRule: "the CAs that Node.js trusts",
    },
  ),
  timeout: key(is.duration.optional(), "How long a request may take.", {
    defaultValue: DEFAULT_WEBHOOK_TIMEOUT_MS,
  }),
});

export const webhooksSchema = key(
  z.record(is.plainName, webhook),
  "The URLs to which events are posted, each under a name of your choice.",
);
