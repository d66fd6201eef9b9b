/** The admin protocol: the requests that commands and the console can send, and the responses to each. */

import { z } from "zod";
import { STATE_TABLE_NAMES } from "../config/model/state-tables.ts";
import type { QueueRunProgress } from "./queue-run.ts";
import type { QueuedMessageHistory } from "../queue/queue.ts";
import { SELECTOR_OUTCOMES, SELECTOR_STATES } from "../queue/selector.ts";
import { type ChannelActivity, GROUPINGS } from "../queue/views.ts";
import type { ApiKey, NewApiKey } from "./api-keys.ts";
import type { CallResult } from "./phone-calls.ts";
import type { ChangeTotals } from "./bulk-change.ts";
import type { ChangeCaveats } from "./change-caveats.ts";
import type { ExportedMessage, SkippedExport } from "./export.ts";
import type { HeldSource } from "./held.ts";
import type { MembersAnswer } from "./list-members.ts";
import type { ListedMessage } from "./listing.ts";
import type { MailReport } from "./report/types.ts";
import type { PastMail } from "./past-mail.ts";
import type { SearchResult } from "./search.ts";
import type { SendTestUpdate } from "./send-test.ts";
import type { AlertTestResult, ConsoleLink } from "./context.ts";
import type { PauseResult } from "./pause.ts";
import type { SubmissionAnswer } from "./program-submission.ts";
import type { StopProgress } from "./reload-stop.ts";
import type { MailEvent } from "./events.ts";
import type { SystemStatus } from "./status.ts";
import type { MessageHistory } from "./history.ts";
import type { RecipientStatus } from "./recipient-status.ts";
import type { TimelineEvent } from "./timeline.ts";
import type { SuppressedAddress } from "./suppressions.ts";
import type { QueueSummary } from "./summary.ts";

const shortString = z.string().max(1000);

/** The schema for SelectorFilters. */
const selector = z
  .strictObject({
    ids: z.array(shortString),
    channel: shortString,
    node: shortString,
    sender: shortString,
    recipient: shortString,
    domain: shortString,
    state: z.enum(SELECTOR_STATES),
    arrivedAfter: z.number(),
    arrivedBefore: z.number(),
    largerThan: z.number(),
    smallerThan: z.number(),
    reason: shortString,
    subject: shortString,
    group: z.strictObject({ by: z.enum(GROUPINGS), key: z.string().max(10_000) }),
    content: shortString.min(1),
    login: shortString.min(1),
    apiKey: shortString.min(1),
    user: shortString.min(1),
    client: shortString,
    heldFor: shortString,
    outcome: z.enum(SELECTOR_OUTCOMES),
  })
  .partial();

export const CHANGE_ACTIONS = ["hold", "release", "retry", "return", "delete", "reroute"] as const;

const requestSchema = <Name extends string, Shape extends z.ZodRawShape>(
  name: Name,
  shape: Shape,
): z.ZodObject<{ op: z.ZodLiteral<Name> } & Shape> => z.object({ op: z.literal(name), ...shape });

/** The requests that a program makes through the library can give up an operator's rights. */
const ownMailOnly = z.boolean().optional();

/** A Date can hold no time beyond these bounds. */
const reportTime = z.number().min(-8e15).max(8e15).optional();

const pauseTarget = { channel: shortString.optional(), destination: shortString.optional() };

export const adminRequestSchema = z.discriminatedUnion("op", [
  requestSchema("list", {
    selector: selector.optional(),
    after: shortString.optional(),
    allRecipients: z.boolean().optional(),
  }),
  requestSchema("own", {}),
  requestSchema("history", { id: shortString, ownMailOnly, allRecipients: z.boolean().optional() }),
  requestSchema("recipients", { id: shortString, ownMailOnly }),
  requestSchema("timeline", { id: shortString }),
  requestSchema("text", { id: shortString }),
  requestSchema("why", { query: shortString, count: z.int().min(1) }),
  requestSchema("search", { selector, count: z.int().min(1).optional(), before: shortString.optional() }),
  requestSchema("report", { since: reportTime, until: reportTime, count: z.int().min(1).optional() }),
  requestSchema("summary", { selector, by: z.enum(GROUPINGS), count: z.int().min(1) }),
  requestSchema("held", { source: shortString.optional() }),
  requestSchema("pastMail", { since: z.number().optional() }),
  requestSchema("status", {}),
  requestSchema("activity", {}),
  requestSchema("cursor", {}),
  requestSchema("submit", {}),
  requestSchema("tail", { selector, ownMailOnly, since: z.union([z.number(), shortString]).optional() }),
  requestSchema("act", {
    id: shortString,
    ownMailOnly,
    action: z.enum(["hold", "release", "retry", "delete", "return"]),
  }),
  requestSchema("change", {
    selector,
    change: z.enum(CHANGE_ACTIONS),
    isDryRun: z.boolean(),
    asOf: z.number().optional(),
    keepsCount: z.boolean().optional(),
    countId: shortString.optional(),
    toChannel: shortString.optional(),
  }),
  requestSchema("requeue", { id: shortString }),
  // A flush and a run have their selector's members at the top level. The `id` of a flush must name a message
  // that the caller may see.
  requestSchema("flush", { ...selector.shape, id: shortString.optional() }),
  requestSchema("pause", pauseTarget),
  requestSchema("resume", pauseTarget),
  requestSchema("run", {
    ...selector.shape,
    ids: z.array(z.string()).optional(),
    channels: z.array(z.string()).optional(),
    untried: z.boolean().optional(),
    polls: z.boolean().optional(),
  }),
  requestSchema("call", { channels: z.array(shortString).optional() }),
  requestSchema("answer", { channel: shortString.optional(), login: shortString.min(1).optional() }),
  requestSchema("test", { address: shortString, from: shortString.optional() }),
  requestSchema("testAlert", { name: shortString.optional() }),
  requestSchema("export", { selector }),
  requestSchema("imported", { keys: z.array(shortString) }),
  requestSchema("suppression", {
    action: z.enum(["list", "add", "clear"]),
    addresses: z.array(shortString),
    reason: shortString.optional(),
  }),
  requestSchema("state-table", { view: z.enum(STATE_TABLE_NAMES), key: shortString }),
  requestSchema("members", {
    list: shortString,
    action: z.enum(["show", "add", "remove"]),
    addresses: z.array(shortString),
  }),
  requestSchema("backup", {}),
  requestSchema("console", { hasNewToken: z.boolean() }),
  requestSchema("addKey", { name: shortString, senders: z.array(shortString).min(1).max(1000).optional() }),
  requestSchema("listKeys", {}),
  requestSchema("revokeKey", { name: shortString }),
  requestSchema("reload", {}),
  requestSchema("stop", { drainMs: z.int().min(0).optional() }),
  requestSchema("complain", { complaint: z.string() }),
]);

export type AdminRequest = z.output<typeof adminRequestSchema>;

/** For each request, the type of its responses, of which there may be any number. Binary data is in base64. */
export interface AdminResponses {
  /** A long recipient list is truncated. With `allRecipients`, further entries for that message have the rest. */
  list: ListedMessage[];
  /** The queue ID of an unfinished message that the caller submitted. */
  own: string;
  /** With `allRecipients`, the message is repeated for each batch of its recipients. */
  history: QueuedMessageHistory;
  /** These two give, in batches, the whole of what "why" truncates. */
  recipients: RecipientStatus[];
  timeline: TimelineEvent[];
  /** A chunk of the message's content. */
  text: string;
  /** A matching message. The newest comes first. */
  why: MessageHistory;
  /** The newest comes first. */
  search: SearchResult;
  report: MailReport;
  summary: QueueSummary;
  held: HeldSource;
  /** An envelope for `mmdf plan` to replay. */
  pastMail: PastMail;
  status: SystemStatus;
  activity: ChannelActivity;
  tail: MailEvent;
  /** The present end of the event log. */
  cursor: string;
  submit: SubmissionAnswer;
  act: ChangeCaveats;
  /** The totals so far. The last response has the final totals. */
  change: ChangeTotals;
  /** The new queue ID. */
  requeue: string;
  /** The number of recipients that are now due. */
  flush: number;
  pause: PauseResult;
  resume: PauseResult;
  run: QueueRunProgress | CallResult;
  call: CallResult;
  /** A chunk of the data to send to the calling peer. */
  answer: string;
  test: SendTestUpdate;
  testAlert: AlertTestResult;
  /** Each message's envelope is followed by the chunks of its content. */
  export: ExportedMessage | SkippedExport | string;
  /** A key that has already been imported, and the queue ID that its message got. */
  imported: [key: string, id: string];
  /** A batch of the entries that were listed, added or cleared. */
  suppression: SuppressedAddress[];
  /** The value, if the key is found. */
  "state-table": string;
  members: MembersAnswer;
  backup: { path: string; bytes: string };
  console: ConsoleLink;
  addKey: NewApiKey;
  listKeys: ApiKey;
  revokeKey: never;
  reload: { warnings: string[] };
  /** The connection ends, with no status, when the daemon exits. */
  stop: StopProgress;
  complain: never;
}

/** One line from the control socket: an answer, or the exit status that ends the request. */
export type ControlResponse = { answer: unknown } | { status: number; error?: string };
