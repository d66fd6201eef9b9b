/**
 * The contract between the scheduler and a channel, which is what Postfix calls a delivery agent.
 *
 * A channel is given one message and some of its recipients, all with the same next hop, and answers with one
 * outcome for each: delivered, deferred or failed. It knows nothing of the queue, of retries or of bounces.
 *
 * To write one:
 * 1. Make a folder in channels/, with a driver.ts that calls `defineDriver` (see driver.ts beside this file).
 * 2. Write an `open` function that returns a `Channel`. It needs only `capacity` and `deliver`.
 * 3. Add the driver to channels/index.ts.
 * channels/delay is the smallest example, and channels/pipe a typical one.
 *
 * A channel must keep three rules:
 * - Say "delivered" only when the message is synced to disk or the next hop has accepted it.
 * - Say "failed" only when no retry can help. When unsure, defer.
 * - Give every wait a timeout, and stop when `signal` is aborted.
 */

import type { Dns } from "../base/net/dns.ts";
import type { ChannelConfig, Config } from "../config/model/config.ts";
import type { SpoolAccess } from "../mail/mailbox/spool.ts";
import type { Content } from "../mail/message/content.ts";
import type { ListOrigin, Priority, Via } from "../mail/message/envelope.ts";
import type { Header } from "../mail/message/header.ts";
import { isTemporary, type Reason } from "../mail/message/status.ts";
import type { ClusterQuota } from "../queue/cluster.ts";
import type { EnvelopeRecipient, Envelope, Queue } from "../queue/queue.ts";
import type { Router } from "../routing/router.ts";
import type { RoutingResult } from "../routing/types.ts";
import type { SubmittedRecipient } from "../submit/recipients.ts";
import type { Submission } from "../submit/submission.ts";
import type { Tables } from "../tables/tables.ts";
import type { Callout } from "../policy/recipient-verifier.ts";

/** A channel is opened at each start and each reload, and is given many deliveries at once. */
export interface Channel {
  capacity: ChannelCapacity;
  rateLimiter?: RateLimiter | undefined;
  /**
   * Resolves to one outcome for each recipient, in their order. If it rejects, all of them are deferred.
   * An empty list hands the message back untouched, and does not count as an attempt.
   */
  deliver(delivery: Delivery): Promise<Outcome[]>;
  /** Asks the next server whether it would accept the recipient, and sends no mail. A rejection means "unknown". */
  callOut?: Callout | undefined;
  /**
   * Says how much TLS the channel would insist on, with each server that it might use. Mail falls back only to a
   * channel that insists on as much. A channel without this method insists on none.
   */
  tlsLevels?: ((query: TlsQuery) => Promise<TlsLevel[]>) | undefined;
  /** A channel has this if its driver declares the trait `needsRecovery`. */
  recovery?: CrashRecovery | undefined;
  /** Releases idle resources, at a reload or a stop. Deliveries in progress run to their end. */
  close?(): void;
}

/** From weakest to strongest. "recipient" means verified TLS with the servers of the recipient's own domain. */
export const TLS_LEVELS = ["none", "encrypted", "verified", "recipient"] as const;

export type TlsLevel = (typeof TLS_LEVELS)[number];

export type TlsQuery = Pick<Delivery, "nextHop" | "sender" | "content" | "signal">;

/** The scheduler starts no delivery on a passive channel. A peer calls and pulls its mail (see calls/pull-session.ts). */
export interface PassiveChannel {
  /** Whether the peer with this username may pull a destination's mail. Rejects with LookupError. */
  mayPull(login: string, destination: string): Promise<boolean>;
  /** Says whom a destination's mail is waiting for. Listings and DSNs show it, since there is no attempt to show. */
  waitReason(destination: string): Promise<Reason>;
}

/** A call, as the scheduler sees it while a peer pulls one message. See `Scheduler.pull`. */
export interface MailPuller extends Pick<Channel, "deliver"> {
  /** The most recipients in the delivery. */
  maxRecipients: number;
  /** Called once the outcomes are committed, or the attempt has ended without reaching `deliver`. */
  onSettled: () => void;
}

export const isPassive = (channel: Channel | PassiveChannel): channel is PassiveChannel =>
  "mayPull" in channel;

/** What `open` is given, besides the channel's own settings. */
export interface ChannelContext {
  config: Config;
  channel: ChannelConfig;
  dns: Dns;
  tables: Tables;
  router: Router;
  /** The contents of the driver's `secretFiles`, by path. */
  secrets: Readonly<Record<string, string>>;
  /** Only in a worker whose mailbox needs the master's help. */
  spool?: SpoolAccess | undefined;
  /** Only in the daemon. The list channel keeps its members' state there, and releases what a moderator approves. */
  queue?: Pick<Queue, "state" | "views" | "applyAction"> | undefined;
  /** Only in the daemon. The list channel sends its own messages with this, such as requests for confirmation. */
  submit?: ((submission: Submission) => Promise<string>) | undefined;
  /** Only in the daemon: the addresses that it listens on, systemd's sockets included. */
  listenAddresses?: (() => string[]) | undefined;
  /** Only in the daemon: gives the channel that makes the calls. The daemon owns it, because a call outlasts a reload. */
  phoneChannel?: ((name: string) => Channel) | undefined;
}

/** How much work the scheduler may give a channel. */
export interface ChannelCapacity {
  /** The most deliveries at once to one destination. */
  perDestination: number;
  /** Replaces `perDestination` for as long as a destination's latest outcome has `invitesBatch`. */
  batchSize?: number;
  /** The most deliveries at once to all destinations together. */
  total: number;
  /**
   * If this is set, a delivery that has stalled does not count against `total`, and this is the limit for all
   * deliveries together. The scheduler may then abort a stalled delivery to make room (see channel-slots.ts).
   */
  totalWithStalled?: number;
  /** The most recipients in one delivery. */
  recipients: number;
  /** In system mode, a worker that has not answered within this time is killed. */
  workerTimeoutMs?: number;
}

/** Limits that only the channel can apply, such as a rate that several destinations share. */
export interface RateLimiter {
  /** Says how many deliveries may start now. If none may, it calls `wake` when it is worth asking again. */
  availableSlots(destination: string, wake: () => void): number;
  /** Called when a delivery starts. The function that it returns is called when the delivery has ended. */
  acquire(destination: string): () => void;
  /** Gives the same limits in a form that a cluster's queue can apply to all nodes together. */
  quota?(destination: string): ClusterQuota;
}

/** One attempt to deliver one message. Its sender and content have already been rewritten for this channel. */
export interface Delivery extends Envelope {
  /** The host or domain that the router chose. It is empty for local mail. */
  nextHop: string;
  recipients: readonly [DeliveryRecipient, ...DeliveryRecipient[]];
  content: Content;
  /**
   * Aborted when the daemon is stopping, has lost its lease on this mail, or needs the slot. The channel should
   * then defer, unless that would deliver the message twice. A daemon that is stopping waits ten more seconds.
   */
  signal: AbortSignal;
  /** Logs a warning about this message. */
  logWarning(text: string): void;
  /** Set if somebody is watching. It takes the session's transcript line by line, without content or secrets. */
  trace?: ((line: string) => void) | undefined;
  /** Saves a short note of progress for this recipient's next attempt. Resolves once it is synced to disk. */
  saveCheckpoint(recipient: DeliveryRecipient, checkpoint: string): Promise<void>;
  /** Set for a delivery in a worker, whose user may not be able to use every table. The daemon's router answers. */
  isDeliveredHere?: ((domain: string) => Promise<boolean>) | undefined;
}

export interface DeliveryRecipient extends EnvelopeRecipient {
  /** The last checkpoint that an earlier attempt saved. */
  checkpoint: string | undefined;
}

/** What became of one recipient. `deferred`, `failed` and `rerouted` below make the usual ones. */
export type Outcome = {
  /** A forward or a list's copy. It is queued in the same transaction that records this outcome. */
  followOn?: Resubmission | undefined;
  /** After a deferral, this is saved for the next attempt in that same transaction. */
  checkpoint?: string | undefined;
} & (
  | {
      kind: "delivered";
      reason: Reason;
      /**
       * Where the message went, which decides who sends a success DSN if the sender asked for one.
       * - "final": it has arrived, so we report "delivered".
       * - "reports": the next hop supports DSNs and takes them over, so we report nothing.
       * - "silent": the next hop cannot send DSNs, so we report "relayed".
       *
       * Workers send this member to the daemon, which may still run the older version after an upgrade. Renaming
       * it would make that daemon reject the outcome of a finished delivery.
       */
      handover: "final" | "reports" | "silent";
      /** Simultaneous deliveries like this one would share their work, so the next may be `batchSize` at once. */
      invitesBatch?: boolean | undefined;
    }
  | {
      kind: "deferred";
      /** A 2.x.x status says that one part of the work is done. The next attempt is then due at once. */
      reason: Reason;
      scope: DeferralScope;
      /** No server could be reached, so nothing was sent. Only such mail moves to a `fallbackChannel`. */
      isUnreachable?: boolean | undefined;
      /** The message was sent and no answer came. It then never leaves this channel. */
      mayBeDelivered?: boolean | undefined;
      /** How long the server asked us to wait. With the scope "destination", all its mail waits that long. */
      retryAfterMs?: number | undefined;
    }
  /** `isAboutRecipient` says that the server rejected this address itself, as in its reply to RCPT. */
  | { kind: "failed"; reason: Reason; isAboutRecipient?: boolean | undefined }
);

/**
 * What a deferral means for other mail to the same next hop. "recipient": nothing. "session": the scheduler
 * should send less at once. "destination": other mail would fail too, so the scheduler backs off.
 */
export type DeferralScope = "recipient" | "session" | "destination";

/** The same message, submitted again. Its recipients inherit NOTIFY and ORCPT, unless they are a list's copies. */
export interface Resubmission {
  recipients: (SubmittedRecipient & { routing?: RoutingResult; sender?: string })[];
  /** Replaces the envelope sender. */
  sender?: string | undefined;
  /** The channel that the message counts as arriving on. */
  via?: Via | undefined;
  /** Replaces the message's content. */
  content?: Content | undefined;
  /** Set for the copies of a managed list. */
  list?: ListOrigin | undefined;
  priority?: Priority | undefined;
  /** These go at the top, and replace any headers with the same names. */
  headers?: Header[] | undefined;
  /** Goes at the top as Delivered-To, so that a forwarding loop can be detected. */
  deliveredTo?: string | undefined;
  /** The message went nowhere else, so these recipients take over the duty to report success. */
  isRedirect?: boolean | undefined;
}

/** Undoes what a crash left half done, such as half a message at the end of an mbox. It runs before any mail moves. */
export interface CrashRecovery {
  /** Whether a saved checkpoint shows work that was begun and not finished. */
  isInterrupted(checkpoint: string): boolean;
  /** Undoes that work, and delivers nothing. If it rejects, the error is logged and the daemon starts anyway. */
  recover(interrupted: InterruptedDelivery): Promise<void>;
}

/** A delivery that a crash interrupted. The content is not included, because the same crash may have lost it. */
export interface InterruptedDelivery {
  recipient: DeliveryRecipient;
  /** Logs a warning about this message. */
  logWarning: (text: string) => void;
}

/** The reason of a delivery's signal when the delivery has stalled, and other mail needs its slot. */
export class DeliveryPreemptedError extends Error {}

/** Says whether a delivery was aborted for a cause of our own, which is no fault of its message or destination. */
export const isInterrupted = ({ aborted, reason }: AbortSignal): boolean =>
  aborted && !(reason instanceof DeliveryPreemptedError);

/** Says why a delivery's signal was aborted. */
export const describeAbort = ({ reason }: AbortSignal): string =>
  reason instanceof DeliveryPreemptedError ? reason.message : "mmdf is shutting down";

/** Defers a recipient. The status must be a 4.x.x code. */
export const deferred = (status: string, text: string, scope: DeferralScope = "recipient"): Outcome => ({
  kind: "deferred",
  reason: { status, text },
  scope,
});

/** Defers or fails a recipient, as the status of the reason says. */
export function outcomeFor(reason: Reason, scope: DeferralScope = "recipient"): Outcome {
  return isTemporary(reason) ? { kind: "deferred", reason, scope } : { kind: "failed", reason };
}

/** Fails a recipient permanently, which causes a bounce. The status must be a 5.x.x code. */
export const failed = (status: string, text: string): Outcome => ({
  kind: "failed",
  reason: { status, text },
});

/** Gives a recipient back to the router, or to `routing` if its route is already known. */
export function rerouted(
  { address }: DeliveryRecipient,
  explanation: string,
  routing?: RoutingResult,
): Outcome {
  const followOn = { recipients: [{ address, routing }], isRedirect: true };
  return {
    kind: "delivered",
    reason: { status: "2.0.0", text: `routed again: ${explanation}` },
    handover: "reports",
    followOn,
  };
}

/** Stands in for a channel that cannot run. It defers all mail, and gives `problem` as the reason. */
export function unavailableChannel(problem: string): Channel {
  return {
    capacity: { perDestination: 1, total: 4, recipients: 100 },
    deliver: async ({ recipients }) => recipients.map(() => deferred("4.3.5", problem, "destination")),
    callOut: () => Promise.reject(new Error(problem)),
    tlsLevels: () => Promise.reject(new Error(problem)),
  };
}
