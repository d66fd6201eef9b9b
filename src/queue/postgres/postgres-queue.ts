/**
 * The queue in a PostgreSQL database, which any number of nodes can share. A node has five connections: one for
 * heartbeats and notifications, one for commits, one for large content, one for key lookups and one for scans.
 */

import { rmSync } from "node:fs";
import { join } from "node:path";
import { waitAtMost } from "../../base/async/timeout.ts";
import type { Content } from "../../mail/message/content.ts";
import type { Chunks } from "../../base/os/durable.ts";
import type { CommandError } from "../../base/errors.ts";
import { notifyWatcher } from "../notifications.ts";
import { applyInBatches } from "../batches.ts";
import { QueueUnavailableError, type ClusterQuota, LeaseLostError } from "../cluster.ts";
import type {
  Actor,
  DsnCheckResult,
  DeadMark,
  Deferral,
  Destination,
  Lease,
  NewMessage,
  OperatorAction,
  Queue,
  QueuedMessage,
  AttemptResult,
  MessageTarget,
  QueueWatcher,
} from "../queue.ts";
import { ContentMatcher } from "../content-matcher.ts";
import type { Selector } from "../selector.ts";
import type { Pause } from "../views.ts";
import { type PostgresOptions, KEY_LOOKUP_SETTINGS, PostgresConnection, sql } from "./connection.ts";
import { PostgresEventLog } from "./event-log.ts";
import { PostgresGroupCommit } from "./group-commit.ts";
import { PostgresLeases } from "./leases.ts";
import { PostgresLeaseAllocator } from "./lease-allocator.ts";
import { type NodeInstance, Membership } from "./membership.ts";
import { REQUEST_SWEEP_QUERY, ClusterNotifier } from "./notifier.ts";
import { createPostgresDialect } from "./dialect.ts";
import { PostgresViews } from "./postgres-views.ts";
import {
  ENVELOPE_COLUMNS,
  type EnvelopeRow,
  insertQueries,
  DATABASE_NOW,
  type PostgresRecipientRow,
  postgresRowToEnvelope,
  postgresRowToRecipient,
} from "./rows.ts";
import { CONTENT_COLUMNS, type PostgresContentRow, PostgresContentStore } from "./content-store.ts";
import {
  flushPostgresQueue,
  prunePostgresHistory,
  clockChangeQueries,
  CLEANUP_QUERIES,
} from "./maintenance.ts";
import { PostgresStateStore } from "./state-store.ts";
import { SCAN_TIMEOUT_MS } from "./timeouts.ts";
import { TurnPlanner } from "./turn-planner.ts";

const CLOSE_TIMEOUT_MS = 5000;

const positionsOf = (items: { position: number }[]): number[] => items.map(({ position }) => position);

export class PostgresQueue implements Queue {
  readonly views: PostgresViews;
  readonly eventLog: PostgresEventLog;
  readonly state: PostgresStateStore;
  readonly cluster: Membership;
  readonly #options: PostgresOptions;
  readonly #snapshotDirectory: string;
  readonly #connections: PostgresConnection[];
  readonly #lookups: PostgresConnection;
  readonly #scans: PostgresConnection;
  readonly #commits: PostgresGroupCommit;
  readonly #contentStore: PostgresContentStore;
  readonly #leases: PostgresLeases;
  readonly #leaseAllocator: PostgresLeaseAllocator;
  readonly #notifier: ClusterNotifier;
  readonly #watchers = new Set<QueueWatcher>();
  #sweepTimer: NodeJS.Timeout | undefined;
  #hasWritten = false;

  /**
   * Opens the queue for the daemon, which holds the instance lock. It succeeds even while the database is
   * unreachable.
   */
  static async join(options: PostgresOptions, instance: NodeInstance): Promise<Queue> {
    const queue = new PostgresQueue(options, instance);
    rmSync(queue.#snapshotDirectory, { recursive: true, force: true });
    await queue.#closeOnFailure(queue.cluster.join());
    queue.#sweepTimer = setInterval(() => queue.#sweep(), options.lease).unref();
    return queue;
  }

  /** Opens the queue for a command, which does not become a running node of the cluster. */
  static async openWithoutJoining(options: PostgresOptions, state: string): Promise<Queue> {
    const queue = new PostgresQueue(options, { state, version: "" });
    await queue.#closeOnFailure(queue.cluster.connectWithoutJoining());
    return queue;
  }

  private constructor(options: PostgresOptions, instance: NodeInstance) {
    const writer = new PostgresConnection(options, KEY_LOOKUP_SETTINGS);
    const contentConnection = new PostgresConnection(options, KEY_LOOKUP_SETTINGS);
    this.#options = options;
    this.#snapshotDirectory = join(instance.state, "snapshots");
    this.#lookups = new PostgresConnection(options, KEY_LOOKUP_SETTINGS);
    this.#scans = new PostgresConnection(options, { plan_cache_mode: "force_custom_plan" }, SCAN_TIMEOUT_MS);
    this.#connections = [writer, contentConnection, this.#lookups, this.#scans];
    this.views = new PostgresViews(this.#lookups, this.#scans, options.node, new ContentMatcher(this));
    this.eventLog = new PostgresEventLog(this.#scans);
    this.state = new PostgresStateStore(this.#lookups, (updates) =>
      this.#commits.write((changes) => changes.updateState(updates)),
    );
    this.#contentStore = new PostgresContentStore(contentConnection, options.node);
    this.#leases = new PostgresLeases(options.lease);
    // A scan that fails is not an outage, because mail is accepted and delivered without it.
    const essentialConnections = [writer, contentConnection, this.#lookups];
    for (const connection of essentialConnections) {
      connection.onOutage = (error) => this.cluster.reportOutage(error);
    }
    this.cluster = new Membership(options, instance, this.#leases, {
      useServer: (server) => {
        for (const connection of this.#connections) connection.useServer(server);
      },
      connect: () => Promise.all(essentialConnections.map((connection) => connection.connect())),
      outage: (error) => this.#setOutage(error),
      notification: (payload) => this.#notifier.receive(payload),
    });
    this.#notifier = new ClusterNotifier((query) => this.cluster.send(query), this.#lookups, this.#watchers);
    this.#commits = new PostgresGroupCommit(writer, options.node, (changes, rows) => {
      this.#hasWritten = true;
      this.#notifier.publish(changes, rows);
      for (const watcher of this.#watchers) notifyWatcher(watcher, changes);
    });
    this.#leaseAllocator = new PostgresLeaseAllocator(
      options,
      this.#commits,
      this.#leases,
      this.#contentStore,
      new TurnPlanner(this.#lookups, options.node),
      this.cluster,
    );
  }

  storeContent(id: string, chunks: Chunks, headerSize: number): Promise<Content> {
    return this.#contentStore.store(id, chunks, headerSize);
  }

  async add(message: NewMessage): Promise<void> {
    const { feedback } = message;
    const touched = feedback && { id: feedback.id, positions: positionsOf(feedback.results) };
    const committing = this.#commits.write((changes) => {
      changes.add(message);
      return true;
    }, touched);
    await this.#discardUnlessCommitted([message], committing);
  }

  discardContent(content: Content): Promise<void> {
    return this.#contentStore.discard(content);
  }

  recordRejection(rejected: Parameters<Queue["recordRejection"]>[0]): Promise<void> {
    return this.#commits.write((changes) => changes.recordRejection(rejected));
  }

  watch(watcher: QueueWatcher): () => void {
    this.#watchers.add(watcher);
    return () => {
      this.#watchers.delete(watcher);
    };
  }

  async destinations(): ReturnType<Queue["destinations"]> {
    const rows = await this.#scans.all<
      Destination & { waiting: number; dueAt: number; until: number | null }
    >(
      sql(
        `SELECT channel, destination AS name, count(*) AS waiting, min(due_at) AS "dueAt",
           (SELECT max(until) FROM dead_marks d
            WHERE (d.channel, d.destination) = (r.channel, r.destination) AND d.node IN ('', $1)) AS until
         FROM recipients r WHERE state = 'waiting' GROUP BY channel, destination`,
        this.cluster.node,
      ),
    );
    return rows.map(({ until, ...row }) => ({ ...row, deadUntil: until ?? undefined }));
  }

  lease(
    destination: Destination,
    count: number,
    recipients: number,
    only?: ReadonlySet<string>,
    quota?: ClusterQuota,
  ): ReturnType<Queue["lease"]> {
    return this.#leaseAllocator.lease({ destination, count, recipients, only, quota }, () =>
      this.#notifier.retract(destination),
    );
  }

  async saveCheckpoint(lease: Lease, position: number, checkpoint: string): Promise<void> {
    const { id } = lease;
    const isSaved = await this.#commits.write(
      (changes, rows) => {
        if (!rows.holdsLease(lease)) return false;
        changes.saveCheckpoint(id, position, checkpoint);
        return true;
      },
      { id, positions: [position] },
    );
    if (!isSaved) throw new LeaseLostError(id);
  }

  /** Finds only recipients that this node could have been delivering, and that have no live lease. */
  async findCheckpointed(
    isWanted: Parameters<Queue["findCheckpointed"]>[0],
  ): ReturnType<Queue["findCheckpointed"]> {
    const rows = await this.#scans.all<EnvelopeRow & { recipient: PostgresRecipientRow }>(
      sql(
        `SELECT ${ENVELOPE_COLUMNS}, to_json(r) AS recipient FROM recipients r JOIN messages m ON m.id = r.message
         WHERE fate IS DISTINCT FROM 'delivered' AND checkpoint IS NOT NULL AND r.node IN ('', $1)
           AND NOT EXISTS (SELECT FROM leases l WHERE l.until > ${DATABASE_NOW}
             AND (l.message, l.channel, l.destination) = (r.message, r.channel, r.destination))`,
        this.cluster.node,
      ),
    );
    return rows
      .map((row) => ({
        envelope: postgresRowToEnvelope(row),
        recipient: postgresRowToRecipient(row.recipient),
      }))
      .filter(({ recipient: { channel, checkpoint = "" } }) => isWanted(channel, checkpoint));
  }

  async settle(
    lease: Lease,
    results: AttemptResult[],
    followOns: NewMessage[],
    duration?: number,
  ): Promise<void> {
    const { id } = lease;
    const isSettled = await this.#commits.write(
      (changes, rows) => {
        if (!rows.holdsLease(lease)) return false;
        changes.settle(id, results, followOns, duration);
        rows.endLease(lease);
        return true;
      },
      { id, positions: positionsOf(results) },
    );
    // An earlier call may have been committed, with only the database's reply being lost.
    const selectEarlierResult = sql("SELECT FROM events WHERE message = $1 AND token = $2", id, lease.token);
    const isRecorded = isSettled || (await this.#lookups.one(selectEarlierResult)) !== undefined;
    const wasHeld = this.#leaseAllocator.end(lease);
    if (!wasHeld || !isRecorded) throw new LeaseLostError(id);
    for (const watcher of this.#watchers) watcher.settled?.(lease, results, duration);
  }

  recordCrash(id: string, results: Deferral[], blamedAt: number | undefined): Promise<void> {
    const positions = positionsOf(results);
    return this.#commits.write((changes) => changes.recordCrash(id, results, blamedAt), { id, positions });
  }

  async rescheduleAfterClockChange(): Promise<void> {
    await Promise.all(clockChangeQueries(Date.now()).map((query) => this.#scans.all(query)));
    for (const watcher of this.#watchers) watcher.dsnCheckDue?.(Date.now());
  }

  markDead(destination: Destination, mark: DeadMark | undefined): Promise<void> {
    return this.#commits.write((changes) => changes.markDead(destination, mark));
  }

  dueDsnChecks(count: number): ReturnType<Queue["dueDsnChecks"]> {
    return this.views.nextDsnChecks(count, Date.now());
  }

  commitDsnCheck(message: QueuedMessage, result: DsnCheckResult): Promise<boolean> {
    const touched = {
      id: message.id,
      positions: positionsOf(result.expired),
      reported: result.reported,
    };
    return this.#discardUnlessCommitted(
      result.dsns.map((dsn) => dsn.message),
      this.#commits.write((changes) => changes.commitDsnCheck(message, result), touched),
    );
  }

  async loadContent(id: string): Promise<Content | undefined> {
    const row = await this.#lookups.one<PostgresContentRow>(
      sql(`SELECT m.id, ${CONTENT_COLUMNS} FROM messages m, texts t WHERE m.id = $1 AND t.message = $1`, id),
    );
    return row && this.#contentStore.load(row);
  }

  applyAction(targets: MessageTarget[], action: OperatorAction, actor: Actor): Promise<boolean[]> {
    const apply = (target: MessageTarget): Promise<boolean> =>
      this.#commits.write((changes) => changes.applyAction(target, action, actor), target);
    return applyInBatches(this.views, targets, (batch) => Promise.all(batch.map(apply)));
  }

  replace(id: string, positions: number[], message: NewMessage, actor: Actor): Promise<boolean> {
    const replacing = this.#commits.write(
      (changes, rows) => {
        if (rows.isInFlight(id) || !changes.replace(id, positions, message, actor)) return false;
        rows.revokeLeases(id);
        return true;
      },
      { id, positions },
    );
    return this.#discardUnlessCommitted([message], replacing);
  }

  async flush(selector: Selector): Promise<number> {
    if (selector.content !== undefined) return new ContentMatcher(this).flush(selector);
    const dialect = createPostgresDialect(this.#options.node);
    const destinations = await flushPostgresQueue(this.#scans, selector, dialect, Date.now());
    await this.#commits.write((changes) => {
      for (const destination of destinations) changes.revive(destination);
    });
    return destinations.reduce((total, { count }) => total + count, 0);
  }

  pause({ channel, destination, actor }: Omit<Pause, "at">): Promise<void> {
    return this.#commits.write((changes, rows) => {
      const row = { channel, destination, paused_at: changes.now, actor };
      rows.extraQueries.push(...insertQueries("pauses", [row], "ON CONFLICT DO NOTHING"));
      changes.backingOff.push({ channel, name: destination });
    });
  }

  async resume(channel: string, destination: string): Promise<boolean> {
    const deletePause = sql(
      "DELETE FROM pauses WHERE channel = $1 AND destination = $2 RETURNING 1",
      channel,
      destination,
    );
    if (!(await this.#lookups.one(deletePause))) return false;
    const destinations = await this.destinations();
    const resumed = destinations.filter(
      (candidate) =>
        [candidate.channel, "*"].includes(channel) && [candidate.name, "*"].includes(destination),
    );
    await this.#commits.write((changes) => {
      for (const resumedDestination of resumed) changes.revive(resumedDestination);
    });
    return true;
  }

  async *snapshot(): AsyncGenerator<{ path: string; bytes: Buffer }> {
    const { createClusterSnapshot } = await import("./snapshot.ts");
    yield* createClusterSnapshot(this.#options, this.#snapshotDirectory);
  }

  prune(before: number, maxMessages = Number.MAX_SAFE_INTEGER, maxBytes = Infinity): Promise<void> {
    return prunePostgresHistory(this.#scans, this.cluster.node, before, { maxMessages, maxBytes });
  }

  async close(): Promise<void> {
    clearInterval(this.#sweepTimer);
    const leaveCluster = async (): Promise<void> => {
      await this.#commits.flush();
      await this.#notifier.flush();
      await this.cluster.leave();
      // The other nodes must take over the retries and DSN checks that this process would have run.
      if (this.#hasWritten || this.#sweepTimer) await this.cluster.send(REQUEST_SWEEP_QUERY).catch(() => {});
    };
    await waitAtMost(CLOSE_TIMEOUT_MS, leaveCluster());
    this.#leases.close();
    this.cluster.close();
    for (const connection of this.#connections) connection.close();
  }

  async #closeOnFailure(opening: Promise<void>): Promise<void> {
    try {
      await opening;
    } catch (error) {
      this.cluster.close();
      for (const connection of this.#connections) connection.close();
      throw error;
    }
  }

  /** Discards the content of `messages` unless `committing` resolves to true. */
  async #discardUnlessCommitted(messages: NewMessage[], committing: Promise<boolean>): Promise<boolean> {
    let isCommitted = false;
    try {
      isCommitted = await committing;
      return isCommitted;
    } finally {
      if (!isCommitted) for (const { content } of messages) await this.discardContent(content);
    }
  }

  #setOutage(error: CommandError | undefined): void {
    for (const connection of this.#connections) {
      connection.setOutage(error && new QueueUnavailableError(error.message));
    }
    for (const watcher of this.#watchers) watcher.outage?.(error?.message);
    if (!error && this.#sweepTimer) this.#sweep();
  }

  #sweep(): void {
    if (this.cluster.outage !== undefined) return;
    for (const watcher of this.#watchers) watcher.sweep?.();
    // Errors are ignored, because the next sweep cleans up whatever this one missed.
    for (const query of CLEANUP_QUERIES) this.#scans.all(query).catch(() => {});
  }
}
