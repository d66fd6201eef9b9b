/** The kinds of submission, and the one table that says which stages and filters apply to each. */

import type { SkippableFilter } from "../config/model/message-filters.ts";
import { createArchiveFilters, createBccTableFilters } from "./blind-copies.ts";
import { createContentCheckFilters, createMilterHeaderFilters } from "./checks/filters.ts";
import type { CommitCheck, Filter, FilterFactory } from "./filter.ts";
import { createHeaderRuleFilters } from "./checks/header-rules.ts";
import { createListFilters } from "./lists/filters.ts";
import { createLoopFilters } from "./loops.ts";
import { createMilters } from "./milter/milter.ts";
import type { UnreplayedCheck } from "./replay.ts";
import { createAccessFilters, createRestrictionFilters } from "./restrictions/filters.ts";
import { createSenderCheckFilters } from "./sender-checks.ts";
import { createSenderLoginFilters } from "./sender-login.ts";
import { createSiteFilters } from "./site/filters.ts";
import { CONTINUE } from "./verdict.ts";
import { checkFloodGuard } from "./volume/flood-guard.ts";
import { chargeQuotas, createQuotaFilters } from "./volume/quotas.ts";
import { createCalloutFilters } from "./callout.ts";

export type SubmissionKind =
  /** New mail from an SMTP or LMTP client. */
  | "smtp"
  /** SMTP on a listener with `filtered: false`, where a content filter hands mail back. */
  | "reinjected"
  /** New mail that a program on this host wrote: sendmail, or the library. */
  | "local"
  /** Mail that a program on this host passes on for somebody else: rmail, or sendmail -G. */
  | "relayed"
  /** Mail from MMDF's submit program, its mm_ calls, or a peer on an MMDF call. */
  | "classic"
  /** A DSN or another report that we send to the sender of a message. */
  | "bounce"
  /** A DSN that goes to the postmaster or the dead-letter file, because the sender cannot be told. */
  | "double-bounce"
  /** A new copy of a queued message: by .forward, to a mailing list, or by `postsuper -r`. */
  | "forwarded"
  /** A queued message that an operator has given another route. */
  | "rerouted"
  /** A message from another queue, which has been through that queue's policy. */
  | "imported";

export type PolicyStage = "connect" | "helo" | "sender" | "destination" | "recipient" | "data" | "message";

export interface FilterType {
  create: FilterFactory;
  /** Only a filter that has no side effect, and can do without the content, runs in a replay. Others give their name. */
  replay: "runs" | UnreplayedCheck;
  /**
   * The filter keeps state from the start of a connection, so a reload does not replace it. All
   * others are created again between messages, so that no client avoids new rules by staying connected.
   */
  outlastsReload?: true;
  /** The word for it in a listener's `skip`. */
  name?: SkippableFilter;
  /** A PASS or REDIRECT action turns it off for the rest of the message. */
  inspectsContent?: true;
}

const FIX_UP_STEP: Filter = {
  message(message) {
    message.fixUpHeaders();
    return CONTINUE;
  },
};

const loops: FilterType = { create: createLoopFilters, replay: "runs" };
const senderLogin: FilterType = { create: createSenderLoginFilters, replay: "runs" };
const restrictions: FilterType = { create: createRestrictionFilters, replay: "runs" };
const access: FilterType = { create: createAccessFilters, replay: "runs", name: "access" };
const callout: FilterType = { create: createCalloutFilters, replay: "recipient callouts" };
const senderChecks: FilterType = {
  create: createSenderCheckFilters,
  replay: "SPF, DKIM and DMARC",
  outlastsReload: true,
  name: "senderChecks",
};
const CHECKS = { name: "contentChecks", inspectsContent: true, replay: "header and body checks" } as const;
const contentChecks: FilterType = { create: createContentCheckFilters, ...CHECKS };
const fixUps: FilterType = { create: () => [FIX_UP_STEP], replay: "runs" };
const lists: FilterType = { create: createListFilters, replay: "the posters of lists" };
const milters: FilterType = {
  create: createMilters,
  replay: "milters",
  outlastsReload: true,
  name: "milters",
  inspectsContent: true,
};
const milterHeaders: FilterType = { create: createMilterHeaderFilters, ...CHECKS };
const siteFilters: FilterType = { create: createSiteFilters, replay: "site filters" };
const headerRules: FilterType = { create: createHeaderRuleFilters, ...CHECKS };
const bccTables: FilterType = { create: createBccTableFilters, replay: "runs", name: "bcc" };
const archive: FilterType = { create: createArchiveFilters, replay: "runs", name: "bcc" };
const quotas: FilterType = { create: createQuotaFilters, replay: "quotas and the flood guard" };

const FOR_NEW_MAIL = [
  contentChecks,
  fixUps,
  lists,
  milters,
  milterHeaders,
  siteFilters,
  headerRules,
  bccTables,
  archive,
  quotas,
];

const VOLUME_CHECKS = [chargeQuotas, checkFloodGuard];

const ALL_STAGES: readonly PolicyStage[] = [
  "connect",
  "helo",
  "sender",
  "destination",
  "recipient",
  "data",
  "message",
];

/**
 * Filters run in the order listed. Sender checks come before milters because DKIM needs the content as
 * it arrived, and a milter may want the results. As in Postfix, content checks see the headers before the
 * fix-ups, and milters see them afterwards. Header rules come after milters, so that they can act on a spam filter's
 * headers. Access tables apply only to SMTP clients. Lists check their posters once From is complete, and before a
 * milter can break a signature.
 */
export const POLICY_BY_KIND: Record<
  SubmissionKind,
  { stages: readonly PolicyStage[]; filters: readonly FilterType[]; commitChecks?: readonly CommitCheck[] }
> = {
  smtp: {
    stages: ALL_STAGES,
    filters: [loops, senderLogin, restrictions, access, callout, senderChecks, ...FOR_NEW_MAIL],
    commitChecks: VOLUME_CHECKS,
  },
  reinjected: { stages: ALL_STAGES, filters: [loops, senderLogin, restrictions, lists] },
  local: { stages: ALL_STAGES, filters: [loops, ...FOR_NEW_MAIL], commitChecks: VOLUME_CHECKS },
  relayed: { stages: ALL_STAGES, filters: [loops, ...FOR_NEW_MAIL], commitChecks: VOLUME_CHECKS },
  classic: { stages: ALL_STAGES, filters: [loops, ...FOR_NEW_MAIL], commitChecks: VOLUME_CHECKS },
  bounce: { stages: ["message"], filters: [archive] },
  "double-bounce": { stages: [], filters: [] },
  forwarded: { stages: ["message"], filters: [loops, lists] },
  rerouted: { stages: [], filters: [] },
  imported: { stages: [], filters: [] },
};
