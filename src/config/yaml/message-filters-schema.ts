/** The keys of mmdf.yaml for content checks, blind copies and milter macros, which a listener can override. */

import { z } from "zod";
import {
  DEFAULT_CONTENT_CHECKS,
  DEFAULT_SITE_FILTER_TIMEOUT_MS,
  SKIPPABLE_FILTERS,
} from "../model/message-filters.ts";
import { key } from "./key.ts";
import * as is from "./values.ts";

const receivedView = z
  .strictObject({
    name: key(is.matching("a name in printable ASCII", /^[ -~]+$/), "The name of the mail system.", {
      defaultValue: DEFAULT_CONTENT_CHECKS.received.name,
      postfix: "mail_name",
      secrecy: "public",
    }),
    login: key(is.flag, "Includes `(Authenticated sender: NAME)`.", {
      postfix: "smtpd_sasl_authenticated_header",
    }),
    tls: key(is.flag, "Includes `(using PROTOCOL with cipher NAME)`.", {
      postfix: "smtpd_tls_received_header",
    }),
  })
  .partial();

const contentChecks = z
  .strictObject({
    header: key(is.tableReferences, "The tables for the message's own headers, other than MIME headers.", {
      postfix: "header_checks",
    }),
    mimeHeader: key(is.tableReferences, "The tables for MIME headers, and for all headers of a MIME part.", {
      defaultRule: "the tables of `header`",
      postfix: "mime_header_checks",
    }),
    nestedHeader: key(is.tableReferences, "The tables for the other headers of attached messages.", {
      defaultRule: "the tables of `header`",
      postfix: "nested_header_checks",
    }),
    milterHeader: key(is.tableReferences, "The tables for the headers that milters add or change.", {
      postfix: "milter_header_checks",
    }),
    body: key(is.tableReferences, "The tables for each line of the body.", { postfix: "body_checks" }),
    bodySize: key(
      z.union([z.literal("all").transform(() => 0), is.byteSize]),
      "How much of each MIME part the `body` tables see.",
      {
        typeText: "size, or `all`",
        defaultRule: `\`${DEFAULT_CONTENT_CHECKS.bodySize}\``,
        postfix: "body_checks_size_limit",
      },
    ),
    mime: key(is.flag, "Parses MIME. Without it, everything after the message's own headers is body.", {
      defaultValue: DEFAULT_CONTENT_CHECKS.mime,
      postfix: "disable_mime_input_processing",
    }),
    received: key(
      receivedView,
      "The tables see mmdf's Received header as Postfix would have written it with these settings.",
    ),
  })
  .partial();

export type ContentCheckSettings = z.output<typeof contentChecks>;

export const channelContentChecks = key(
  contentChecks
    .omit({ milterHeader: true, received: true })
    .extend({
      header: contentChecks.shape.header.meta({ postfix: "smtp_header_checks" }),
      mimeHeader: contentChecks.shape.mimeHeader.meta({ postfix: "smtp_mime_header_checks" }),
      nestedHeader: contentChecks.shape.nestedHeader.meta({ postfix: "smtp_nested_header_checks" }),
      body: contentChecks.shape.body.meta({ postfix: "smtp_body_checks" }),
    })
    .optional(),
  "The header and body checks for the channel's outgoing mail, which run before DKIM signing. They can only change, remove and log lines.",
);

const COPY_ADDRESS = /^[^\s|/][^\s|]*$/;
const copyAddress = is.named("address", is.matching("an address", COPY_ADDRESS));
const bccTable = z.union([z.record(z.string(), copyAddress), is.tableReferences]);
const BCC_TABLE_TYPE = "tables, or map: address or `@domain` → address";

const milterMacros = z.record(
  is.matching("a macro name without braces", /^[\w.-]+$/),
  is.matching("text on one line", /^\P{Cc}*$/u),
);
const MACROS_TYPE = "map: macro → text";

const siteFilter = z.strictObject({
  package: key(
    is.path,
    "The name of a package in a node_modules directory at or above the configuration file, or the path of a module.",
    { typeText: "package name or path" },
  ),
  options: key(
    z.record(z.string(), z.unknown()).optional(),
    "The filter's own settings, which are passed to it as written.",
    { typeText: "map", secrecy: "secret" },
  ),
  timeout: key(is.duration.optional(), "How long one hook may take before the mail is deferred.", {
    defaultValue: DEFAULT_SITE_FILTER_TIMEOUT_MS,
  }),
});

export const messageFiltersShape = {
  filters: key(
    z.array(siteFilter),
    "Your own filters, written in JavaScript or TypeScript. They run inside the daemon, in order, after the milters.",
  ),
  contentChecks: key(
    contentChecks,
    "Header and body checks from tables, with the actions of Postfix's header_checks(5). They run before the milters.",
  ),
  archive: key(copyAddress, "The address that gets a blind copy of all mail.", { postfix: "always_bcc" }),
  senderBcc: key(bccTable, "The address that gets a blind copy of new mail, by envelope sender.", {
    typeText: BCC_TABLE_TYPE,
    postfix: "sender_bcc_maps",
  }),
  recipientBcc: key(bccTable, "The address that gets a blind copy of new mail, by envelope recipient.", {
    typeText: BCC_TABLE_TYPE,
    postfix: "recipient_bcc_maps",
  }),
  milterMacros: key(
    milterMacros,
    "Values for milter macros. `daemon_name` and `v` replace mmdf's values. Any other is used if mmdf has no value for it.",
    {
      typeText: MACROS_TYPE,
      postfix: "milter_macro_daemon_name milter_macro_v milter_macro_defaults",
      secrecy: "public",
    },
  ),
  hideClient: key(
    is.flag,
    "Leaves an authenticated user's IP address, host name and HELO name out of mmdf's Received header.",
  ),
};

export const listenerFiltersShape = {
  contentChecks: key(
    contentChecks.optional(),
    "This listener's own header and body checks. Each key that is given replaces the top-level one.",
    { inheritsFrom: "contentChecks", postfix: "cleanup_service_name" },
  ),
  archive: key(
    is.named("address", is.matching('an address, or ""', /^$|^[^\s|/][^\s|]*$/)).optional(),
    'The address that gets a blind copy of this listener\'s mail. `""` means none.',
    { defaultRule: "`archive`" },
  ),
  senderBcc: key(bccTable.optional(), "This listener's blind copies by envelope sender.", {
    typeText: BCC_TABLE_TYPE,
    defaultRule: "`senderBcc`",
  }),
  recipientBcc: key(bccTable.optional(), "This listener's blind copies by envelope recipient.", {
    typeText: BCC_TABLE_TYPE,
    defaultRule: "`recipientBcc`",
  }),
  milterMacros: key(
    milterMacros.optional(),
    "More values for milter macros, such as `daemon_name: ORIGINATING`. They override the top-level ones.",
    { typeText: MACROS_TYPE, secrecy: "public" },
  ),
  hideClient: key(
    is.flag.optional(),
    "Leaves every client of this listener out of mmdf's Received header. `false` names them all.",
    { defaultRule: "authenticated users, if the top-level `hideClient` is set" },
  ),
  skip: key(
    is.listOf(z.enum(SKIPPABLE_FILTERS)).optional(),
    "The filters that this listener's mail skips. `access` includes `blockLists`, `contentChecks` includes `headerRules`, and `bcc` includes `archive`.",
    { postfix: "receive_override_options" },
  ),
};
