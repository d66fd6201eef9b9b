/**
 * The queue: messages, their recipients, and all that has happened to them.
 *
 * Every method that changes something resolves only when the change is synced to disk, and makes
 * all of its change or none. A recipient moves like this:
 *
 *     waiting <--> held
 *        |           |
 *        +-----------+--> reporting --> done       (reporting: a DSN has yet to be queued)
 *        +-----------+----------------> done       (delivered, or deleted)
 *
 * A message is finished when all its recipients are done. Its content is then removed, and its history is
 * kept until it is pruned.
 *
 * A "DSN check" decides whether a message needs a bounce, a delay warning or a success report, and whether
 * any recipient has expired. `reviewAt` (the column `review_at`) is the time of a message's next DSN check.
 */

import type { MailOptions, Origin, RecipientAncestry, RecipientOptions } from "../mail/message/envelope.ts";
import type { HoldMark, Reason } from "../mail/message/status.ts";
import type { Content } from "../mail/message/content.ts";
import type { Recipient, RoutingStep } from "../routing/types.ts";
import type { Chunks } from "../base/os/durable.ts";
import type { Cluster, ClusterQuota } from "./cluster.ts";
import type { EventLog } from "./event-log.ts";
import type { Selector } from "./selector.ts";
import type { StateStore, StateUpdate } from "./state.ts";
import type { Pause, QueueViews } from "./views.ts";

/** How long a failure waits for the other recipients' first attempts, so that one bounce covers them all. */
export const BOUNCE_BATCH_WINDOW_MS = 5000;

/** The due time of mail on an on-demand channel, which is delivered only after a flush. */
export const NEVER_DUE = 8e15;

/** The reason shown for on-demand mail until it has a reason of its own. */
export const ON_DEMAND_REASON: Reason = {
  status: "4.3.2",
  text: 'this channel waits for "mmdf queue flush"',
};

/**
 * Starts the `submission` of a message imported from another queue or a packet. Its history is never pruned.
 */
export const IMPORTED_SUBMISSION_PREFIX = "import:";

export interface Envelope {
  id: string;
  arrivedAt: number;
  /** "" is the null sender. */
  sender: string;
  origin: Origin;
  options: MailOptions;
}

export interface EnvelopeRecipient extends Recipient, RecipientOptions, RecipientAncestry {
  /** The submitted address that led here. */
  submitted: string;
  /** The route that the router chose, while the recipient is on a fallback channel. */
  fallbackFrom?: Pick<Recipient, "channel" | "nextHop"> | undefined;
  /** An attempt sent the message and got no answer, so no other channel may send it. */
  mayBeDelivered?: true | undefined;
}

/** Moves a recipient between a channel and its fallback (see deliver/fallback.ts). */
export interface RouteChange {
  /** These members replace the recipient's own. One that is absent is removed. */
  route: Pick<EnvelopeRecipient, "channel" | "nextHop" | "fallbackFrom" | "mayBeDelivered">;
  destination: Destination;
  /** In a cluster, the only node that may deliver it: a node name, or HOME_NODE. */
  node: string | undefined;
  /** The new channel tries the recipient at once, and only that result counts as the attempt's. */
  continuesAttempt?: boolean;
}

/** A next hop or a local mailbox. The scheduler serves destinations round-robin. */
export interface Destination {
  channel: string;
  name: string;
}

/** The headers that are kept for searching. */
export interface HeaderSummary {
  subject?: string | undefined;
  messageId?: string | undefined;
}

/** A bounce or a complaint that has come back for recipients that were handed over (see src/feedback). */
export interface Feedback {
  /** The message that it is about. */
  id: string;
  about: "bounce" | "complaint";
  results: { position: number; reason: Reason }[];
}

export interface NewMessage extends Envelope, HeaderSummary {
  /** The result of `Queue.storeContent`. */
  content: Content;
  /** A recipient with a `refusal` fails at once, with no delivery attempt. */
  recipients: (EnvelopeRecipient & {
    refusal?: Reason | undefined;
    /** A recipient with a `receipt` counts as delivered at once, and waits only for its success DSN. */
    receipt?: Reason | undefined;
    /** If set, this recipient alone is held for a list's moderator, for this reason. */
    hold?: string | undefined;
    dueAt?: number;
    checkpoint?: string | undefined;
    /** In a cluster, the only node that may deliver it: a node name, or HOME_NODE. */
    node?: string | undefined;
  })[];
  steps: RoutingStep[];
  /** The time of the first DSN check. */
  reviewAt: number;
  /** A unique key, such as that of the drop file, which prevents the message from being queued twice. */
  submission?: string | undefined;
  /** If set, the message is put on hold for this reason. */
  hold?: string | undefined;
  holdMark?: HoldMark | undefined;
  /** No delay warning is to be sent. */
  warned?: boolean;
  /** Short reports about this message, which are queued in the same transaction. */
  reports?: NewMessage[];
  /** Changes to the state store, which are made in the same transaction. */
  stateUpdates?: StateUpdate[] | undefined;
  /** What this message reports about an earlier one. `add` records that in the same transaction. */
  feedback?: Feedback | undefined;
  /** A store sets this if the message's lanes are chosen before its transaction (see lanes.ts). */
  smallestLane?: number;
}

/** "relayed" means delivered to a system that will send no DSN of its own (RFC 3464 §2.3.3). */
export type FinalStatus =
  | "delivered"
  | "relayed"
  | "failed"
  | "expired"
  | "returned"
  | "deleted"
  | "requeued";

export interface QueuedRecipient extends EnvelopeRecipient {
  position: number;
  state: "waiting" | "held" | "reporting" | "done";
  /** The final status. It is set once the state is "reporting" or "done". */
  fate: FinalStatus | undefined;
  /** A delivery is in flight. */
  active: boolean;
  /** The recipient's channel or destination is paused. */
  paused: boolean;
  attempts: number;
  dueAt: number;
  /** The reason from the last attempt, or from the destination's dead mark if that is more recent. */
  reason: Reason | undefined;
  reasonAt: number | undefined;
  checkpoint: string | undefined;
  /** In a cluster, the only node that may deliver to this recipient. */
  node?: string | undefined;
  /** In a cluster, the node on which the delivery is in flight. */
  activeOn?: string | undefined;
}

export interface QueuedMessage extends Envelope, HeaderSummary {
  /** In a cluster, the node that accepted this message or its parent. */
  node?: string | undefined;
  /** `node` is another node, where the same uid may belong to a different user. */
  isFromOtherNode?: boolean;
  size: number;
  /** Only the first RECIPIENTS_PER_READ. batches.ts reads the others. */
  recipients: QueuedRecipient[];
  recipientCount: number;
  warned: boolean;
  finishedAt: number | undefined;
  reviewAt: number | undefined;
  /** Increases each time that a DSN check is requested. */
  revision: number;
}

export interface CheckpointedRecipient {
  envelope: Envelope;
  recipient: QueuedRecipient;
}

/** The sole right to deliver some recipients of one message, all with one sender and destination. */
export interface Lease extends Envelope {
  /** A fencing token. The queue rejects a result from a holder whose lease has been revoked. */
  token: number;
  /** In a cluster, this aborts if the lease cannot be renewed, because another node may soon take the mail. */
  signal?: AbortSignal;
  destination: Destination;
  content: Content;
  recipients: QueuedRecipient[];
}

/**
 * The result for one recipient. A deferral is `overdue` once the message should expire, and `late` once a delay
 * warning is due. `report` says that a DSN must be sent.
 */
export type AttemptResult = {
  position: number;
  reason: Reason;
  checkpoint?: string | undefined;
  /** The channel that made the attempt. It is recorded only where fallback may change the recipient's channel. */
  channel?: string | undefined;
} & (
  | {
      kind: "deferred";
      retryAt: number;
      overdue?: boolean;
      late?: boolean;
      routeChange?: RouteChange | undefined;
    }
  | { kind: "delivered" | "relayed" | "failed"; report: boolean }
);

export type Deferral = Extract<AttemptResult, { kind: "deferred" }>;

/** The recipients of one message that a change applies to, as a selector found them. Without `positions`, all of them. */
export interface MessageTarget {
  id: string;
  positions?: number[] | undefined;
  /** Set if a change to a long list takes several commits, of which this is one. */
  part?: "earlier" | "last";
  /** With "retry", the recipients also go ahead of the other mail at their destinations, for one attempt. */
  isNext?: boolean;
}

export type OperatorAction = "hold" | "release" | "retry" | "delete" | "return";

/** Who made a change. Through the console or the API, `uid` is the daemon's own. */
export interface Actor {
  uid: number;
  /** The address of the console's user. */
  console?: string | undefined;
  /** The envelope sender of a list moderator's reply. */
  moderator?: string | undefined;
  /** The name of the API key that was used. It gives rights to that key's mail only, whatever `uid` is. */
  apiKey?: string | undefined;
  /** The flood guard has removed the message, because the digest with this queue ID contains it. */
  digest?: string | undefined;
}

/** An entry in a message's history. In a cluster, `node` says where it happened. */
export type QueueEvent = { at: number; node?: string } & (
  | { kind: "attempt"; results: AttemptResult[]; followOns: string[]; duration?: number | undefined }
  | { kind: "expiry"; positions: number[] }
  | { kind: "notice"; id: string; about: "failure" | "delay" | "success"; to: string }
  | ({ kind: "operator"; action: OperatorAction; positions?: number[] | undefined } & Actor)
  | ({ kind: "requeue"; id: string } & Actor)
  | { kind: "refusal" }
  /**
   * A bounce or a complaint has come back as the message `id`. This has the form of a DSN of our own, because older
   * nodes of a cluster cannot show an event of a new kind.
   */
  | ({ kind: "notice"; id: string; to: "sender" } & Omit<Feedback, "id">)
);

export interface QueuedMessageHistory extends QueuedMessage {
  steps: RoutingStep[];
  /** Only the first EVENTS_PER_READ. batches.ts reads the others. */
  events: QueueEvent[];
}

/** The decisions of one DSN check (see src/bounce). */
export interface DsnCheckResult {
  expired: { position: number; reason: Reason }[];
  /** Positions that go from reporting to done. */
  reported: number[];
  dsns: { message: NewMessage; about: "failure" | "delay" | "success" }[];
  warned: boolean;
  reviewAt: number | undefined;
}

/** Marks a destination as dead until a given time, so that its messages need not fail one by one. */
export interface DeadMark {
  until: number;
  reason: Reason;
}

/**
 * Each method is called after the commit. In a cluster, `due`, `revived` and `backedOff` also report what other
 * nodes do.
 */
export interface QueueWatcher {
  /** The destination has mail that is due at this time. */
  due?(destination: Destination, at: number): void;
  /** An operator wants the destination tried now, even if it is marked dead. */
  revived?(destination: Destination): void;
  /** The destination has been marked dead or paused. */
  backedOff?(destination: Destination): void;
  dsnCheckDue?(at: number): void;
  /** `event` has been added to the message's history. With no event, a DSN check has been committed. */
  changed?(id: string, event?: QueueEvent): void;
  added?(message: NewMessage): void;
  /** A lease has ended with these results. `duration` is how long the attempt took. */
  settled?(lease: Lease, results: AttemptResult[], duration: number | undefined): void;
  /** In a cluster, this reports what `added` and `changed` reported on another node. */
  changedOnOtherNode?(id: string, what: QueueEvent | "added" | undefined): void;
  /** In a cluster, the database has become unreachable or, with no `reason`, is reachable again. */
  outage?(reason: string | undefined): void;
  /**
   * In a cluster, notifications may have been missed, so the watcher should read the queue again. This is
   * called periodically, and after an outage.
   */
  sweep?(): void;
}

export interface Queue {
  readonly views: QueueViews;
  readonly eventLog: EventLog;
  readonly state: StateStore;
  /** Set if several nodes share the queue. Any method may then reject with QueueUnavailableError. */
  readonly cluster?: Cluster;
  /** Stores a message's content, ready for `add`. If `chunks` throws, nothing is kept. */
  storeContent(id: string, chunks: Chunks, headerSize: number): Promise<Content>;
  /** Queues a message. On failure, its stored content is discarded. */
  add(message: NewMessage): Promise<void>;
  /** Removes stored content whose message will not be added after all. */
  discardContent(content: Content): Promise<void>;
  /** Records the envelope of a rejected message in the history. Every recipient must have a `refusal`. */
  recordRejection(rejected: Omit<NewMessage, "content" | "reviewAt">): Promise<void>;

  /** Returns a function that removes the watcher. */
  watch(watcher: QueueWatcher): () => void;
  /** Every destination with waiting mail. */
  destinations(): Promise<
    (Destination & { waiting: number; dueAt: number; deadUntil: number | undefined })[]
  >;
  /**
   * Takes up to `count` leases, in the order of turns.ts, each for at most `recipients` recipients. If there are
   * fewer, `nextDueAt` says when to ask again. `only` limits the choice to these message ids, longest due first.
   *
   * A cluster also enforces `quota` and dead marks. It returns `deadUntil`, because another node may have set
   * the mark.
   */
  lease(
    destination: Destination,
    count: number,
    recipients: number,
    only?: ReadonlySet<string>,
    quota?: ClusterQuota,
  ): Promise<{ leases: Lease[]; nextDueAt?: number; deadUntil?: number }>;
  saveCheckpoint(lease: Lease, position: number, checkpoint: string): Promise<void>;
  /**
   * Finds undelivered recipients, even deleted ones, whose checkpoint is wanted. It searches the whole history.
   */
  findCheckpointed(
    isWanted: (channel: string, checkpoint: string) => boolean,
  ): Promise<CheckpointedRecipient[]>;
  /**
   * Records the results, ends the lease and queues `followOns`, in one transaction. The call can be repeated
   * after any failure except LeaseLostError.
   */
  settle(lease: Lease, results: AttemptResult[], followOns: NewMessage[], duration?: number): Promise<void>;
  /**
   * Records an attempt during which the daemon crashed. If the message is blamed for the crash, `blamedAt` is
   * the attempt's start time, and only then are the recipients deferred with the given reason.
   */
  recordCrash(id: string, results: Deferral[], blamedAt: number | undefined): Promise<void>;
  /** Makes mail due that would otherwise wait too long because the system clock was set back. */
  rescheduleAfterClockChange(): Promise<void>;
  markDead(destination: Destination, mark: DeadMark | undefined): Promise<void>;

  /** Returns up to `count` messages whose DSN check is due, and the time of the next check after those. */
  dueDsnChecks(count: number): Promise<{ messages: QueuedMessage[]; nextDueAt?: number }>;
  /**
   * Commits a DSN check. If an operator or another node has changed the message meanwhile, this changes
   * nothing, discards the DSNs and returns false.
   */
  commitDsnCheck(message: QueuedMessage, result: DsnCheckResult): Promise<boolean>;

  /** Returns undefined once the message is finished. */
  loadContent(id: string): Promise<Content | undefined>;
  /**
   * Returns a boolean for each target, which is false if its message is not in the queue. Many recipients take
   * several commits, so a failure may leave some of them changed.
   */
  applyAction(targets: MessageTarget[], action: OperatorAction, actor: Actor): Promise<boolean[]>;
  /**
   * Replaces these recipients with a new message. If one of them is no longer waiting or held, or a delivery is
   * in flight, this discards `message` and returns false.
   */
  replace(id: string, positions: number[], message: NewMessage, actor: Actor): Promise<boolean>;
  /**
   * Makes the selected recipients that are waiting due now, and clears the dead marks of their destinations.
   * Resolves to the number of those recipients. Held mail stays held, a pause stays in force, and mail with a
   * send-at time still waits for it.
   */
  flush(selector: Selector): Promise<number>;
  /** Nothing is leased for a paused channel or destination. */
  pause(pause: Omit<Pause, "at">): Promise<void>;
  /** Returns false if there is no such pause. */
  resume(channel: string, destination: string): Promise<boolean>;
  /** Yields, in chunks, the files of a state directory that holds a consistent copy of the queue. */
  snapshot(): AsyncIterable<{ path: string; bytes: Buffer }>;
  /**
   * Deletes the history of messages that finished before this time, and of all but the `maxMessages` that finished
   * last, or fewer if their history is larger than `maxBytes`. The event log loses its entries up to the same time.
   * It also deletes the expired entries of the state store.
   */
  prune(before: number, maxMessages?: number, maxBytes?: number): Promise<void>;
  close(): Promise<void>;
}

export function destinationOf({ channel, nextHop, account, target }: Recipient): Destination {
  // The files and commands of an alias share one destination, so that they delay no user's mailbox.
  return { channel, name: nextHop.toLowerCase() || (target ? `alias ${target.alias}` : (account ?? "")) };
}

export const destinationKey = ({ channel, name }: Destination): string => `${channel}\0${name}`;
