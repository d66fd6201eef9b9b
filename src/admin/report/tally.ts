/** Adds up the entries of the event log for a report. It fails only if the queue cannot be read. */

import { oneLine } from "../../base/text-format.ts";
import { reasonCodeOf } from "../../mail/message/reply-classifier.ts";
import { SENT_BY_KINDS, sentByOf } from "../../mail/message/sent-by.ts";
import { isProgress, type Reason } from "../../mail/message/status.ts";
import { hasLongList, iterateMatchingRecipients, readRecipientsAt } from "../../queue/batches.ts";
import type { LogEntry } from "../../queue/event-log.ts";
import type { AttemptResult, QueuedMessage, QueuedRecipient } from "../../queue/queue.ts";
import type { QueueViews } from "../../queue/views.ts";
import { classifyRejection, type RejectionCount } from "../rejection-counts.ts";
import { userNameOf } from "../sent-by.ts";
import { DelayHistogram, TimeSeries, TopRows, zeroReportCounts } from "./counters.ts";
import type {
  ClassRow,
  DestinationRow,
  MailReport,
  ReportCounts,
  ReportRow,
  ReportTls,
  SourceRow,
} from "./types.ts";

const MAX_NAME_LENGTH = 256;
const MAX_EXAMPLE_LENGTH = 200;
const MAX_CLASS_ROWS = 100;

const senderWeight = ({ recipients, rejected, delivered, bounced }: ReportRow): number =>
  Math.max(recipients, delivered + bounced) + rejected;

const createClassRows = (): TopRows<ClassRow> => new TopRows(({ count }) => count);

function countClass(rows: TopRows<ClassRow>, added: ClassRow): void {
  const create = (): ClassRow => ({
    ...added,
    example: oneLine(added.example, MAX_EXAMPLE_LENGTH),
    count: 0,
  });
  // One class can have both temporary and permanent reasons, which an operator needs to see apart.
  const key = added.class ? `${added.status.charAt(0)} ${added.class}` : added.status;
  rows.rowFor(key, create).count += added.count;
}

const toClassRow = (reason: Reason): ClassRow => ({
  class: reasonCodeOf(reason),
  status: reason.status,
  example: reason.text,
  count: 1,
});

function destinationNameOf({ address, channel, nextHop, target }: QueuedRecipient): string {
  if (channel !== "" && (nextHop === "" || target)) return `(${channel})`;
  const at = address.lastIndexOf("@");
  return oneLine(at === -1 ? nextHop || "(no domain)" : address.slice(at + 1).toLowerCase(), MAX_NAME_LENGTH);
}

export class ReportTally {
  readonly #views: QueueViews;
  readonly #series: TimeSeries;
  readonly #totals = zeroReportCounts();
  readonly #delays = new DelayHistogram();
  readonly #bounces = createClassRows();
  readonly #deferrals = createClassRows();
  readonly #rejections = createClassRows();
  readonly #senders = new TopRows<ReportRow>(senderWeight);
  readonly #sources = new TopRows<SourceRow>(senderWeight);
  readonly #destinations = new TopRows<DestinationRow>((row) => row.delivered + row.deferred + row.bounced);
  readonly #tls: ReportTls = {
    received: { encrypted: 0, unencrypted: 0 },
    sent: { encrypted: 0, verified: 0, unencrypted: 0 },
  };
  #unrecordedRejections = 0;
  /** The counts to which the current entry adds: the totals, and those of its interval, sender and source. */
  #affected: ReportCounts[] = [];

  constructor(views: QueueViews, since: number, until: number) {
    this.#views = views;
    this.#series = new TimeSeries(since, until);
  }

  async addEntry({ at, event }: LogEntry, message: QueuedMessage): Promise<void> {
    this.#affected = [this.#totals, this.#series.countsAt(at), ...(await this.#senderRowsOf(message))];
    if (!event) {
      await this.#addArrival(message);
    } else if (event.kind === "refusal") {
      this.#add("rejected", message.recipientCount);
      const reason = message.recipients[0]?.reason;
      if (reason) countClass(this.#rejections, classifyRejection(reason, message.recipientCount));
    } else if (event.kind === "expiry") {
      this.#addBounces(await readRecipientsAt(this.#views, message, event.positions));
    } else if (event.kind === "attempt") {
      const positions = event.results.map(({ position }) => position);
      const found = await readRecipientsAt(this.#views, message, positions);
      const recipients = new Map(found.map((recipient) => [recipient.position, recipient]));
      // Mail that was scheduled for later is not late until that time.
      const delayMs = Math.max(event.at - Math.max(message.arrivedAt, message.options.sendAt ?? 0), 0);
      for (const result of event.results) {
        const recipient = recipients.get(result.position);
        if (recipient) this.#addResult(result, recipient, delayMs);
      }
    }
  }

  addUnrecordedRejections(at: number, rejections: RejectionCount): void {
    this.#affected = [this.#totals, this.#series.countsAt(at)];
    this.#add("rejected", rejections.count);
    this.#unrecordedRejections += rejections.count;
    countClass(this.#rejections, rejections);
  }

  summarize(topCount: number): Omit<MailReport, "hostname" | "since" | "until"> {
    return {
      unrecordedRejections: this.#unrecordedRejections,
      isApproximate: [this.#senders, this.#sources, this.#destinations].some((rows) => rows.hasForgotten),
      totals: this.#totals,
      step: this.#series.step,
      series: this.#series.intervals,
      delays: this.#delays.summarize(),
      bounces: this.#bounces.top(MAX_CLASS_ROWS),
      deferrals: this.#deferrals.top(MAX_CLASS_ROWS),
      rejections: this.#rejections.top(MAX_CLASS_ROWS),
      senders: this.#senders.top(topCount),
      sources: this.#sources.top(topCount),
      destinations: this.#destinations.top(topCount),
      tls: this.#tls,
    };
  }

  #add(counter: keyof ReportCounts, amount: number): void {
    for (const counts of this.#affected) counts[counter] += amount;
  }

  async #senderRowsOf({ sender, origin, isFromOtherNode }: QueuedMessage): Promise<ReportCounts[]> {
    const address = oneLine(sender.toLowerCase(), MAX_NAME_LENGTH);
    const rows = [this.#senders.rowFor(address, () => ({ name: address, ...zeroReportCounts() }))];
    const sentBy = sentByOf(origin);
    const kind = SENT_BY_KINDS.find((candidate) => sentBy[candidate] !== undefined);
    if (!kind) return rows;
    const id = sentBy[kind];
    // A uid from another machine must not be looked up in this machine's accounts.
    const name = typeof id === "number" && !isFromOtherNode ? await userNameOf(id) : String(id);
    return [...rows, this.#sources.rowFor(`${kind} ${name}`, () => ({ kind, name, ...zeroReportCounts() }))];
  }

  #destinationOf(recipient: QueuedRecipient): DestinationRow {
    const name = destinationNameOf(recipient);
    return this.#destinations.rowFor(name, () => ({
      name,
      delivered: 0,
      deferred: 0,
      bounced: 0,
      unencrypted: 0,
    }));
  }

  async #addArrival(message: QueuedMessage): Promise<void> {
    const { id, size, origin, recipientCount } = message;
    this.#add("messages", 1);
    this.#add("bytes", size);
    this.#add("recipients", recipientCount);
    if (origin.kind === "smtp") {
      const isEncrypted = origin.tls !== undefined || origin.protocol === "HTTPS";
      this.#tls.received[isEncrypted ? "encrypted" : "unencrypted"]++;
    }
    // A recipient with no route fails on arrival, and has no event of its own.
    const batches = hasLongList(message)
      ? iterateMatchingRecipients(this.#views, id, { channel: "" })
      : [message.recipients];
    for await (const batch of batches) {
      this.#addBounces(batch.filter(({ channel, fate }) => channel === "" && fate === "failed"));
    }
  }

  #addBounces(recipients: QueuedRecipient[]): void {
    for (const recipient of recipients) this.#addFailure("bounced", recipient, recipient.reason);
  }

  #addFailure(counter: "bounced" | "deferred", recipient: QueuedRecipient, reason: Reason | undefined): void {
    this.#add(counter, 1);
    this.#destinationOf(recipient)[counter]++;
    if (reason) countClass(counter === "bounced" ? this.#bounces : this.#deferrals, toClassRow(reason));
  }

  #addResult({ kind, reason }: AttemptResult, recipient: QueuedRecipient, delayMs: number): void {
    if (kind === "deferred" && isProgress(reason)) return;
    if (kind === "deferred" || kind === "failed") {
      this.#addFailure(kind === "failed" ? "bounced" : kind, recipient, reason);
      return;
    }
    const destination = this.#destinationOf(recipient);
    this.#add("delivered", 1);
    destination.delivered++;
    this.#delays.add(delayMs);
    if (reason.tls) {
      this.#tls.sent.encrypted++;
      if (reason.tls.verifiedBy) this.#tls.sent.verified++;
    } else if (reason.remote !== undefined) {
      this.#tls.sent.unencrypted++;
      destination.unencrypted++;
    }
  }
}
