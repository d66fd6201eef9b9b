/**
 * Moves mail from the drop directory into the queue.
 *
 * A file is removed only after its message is committed. The commit records the file's owner and
 * token, so a file that a crash left behind is recognised and not queued twice.
 * A file that a filter defers stays in the directory, and is tried again with back-off. If it is still
 * deferred after `retry.fail`, it is queued in order to bounce.
 */

import { setMaxListeners } from "node:events";
import { type FSWatcher, watch } from "node:fs";
import { lstat, readdir, rename, unlink } from "node:fs/promises";
import { basename, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { waitAtMost } from "../base/async/timeout.ts";
import type { Reason } from "../mail/message/status.ts";
import { PolicyRejectionError } from "../policy/verdict.ts";
import { newId } from "../queue/id.ts";
import type { Queue } from "../queue/queue.ts";
import { Timer } from "../base/async/timer.ts";
import { BackgroundTask } from "../base/async/background-task.ts";
import { syncDirectory } from "../base/os/durable.ts";
import { errorCode, errorText, ignoreErrorCodes } from "../base/errors.ts";
import { MessageDiscardedError } from "./apply-policy.ts";
import { type DropFile, MalformedDropError, openDropFile, queueIdFromFileName } from "./drop-reader.ts";
import { DRAFT_PREFIX, type DropEnvelope, type DropErrorReport } from "./drop.ts";
import { createDropSubmission, type DropContext, submissionKey } from "./drop-submission.ts";
import { IdempotencyKeyError } from "./idempotency.ts";
import { MAX_CONCURRENT_FILES, PickupOrder } from "./pickup-order.ts";
import { type LocalCaller, identifyLocalCaller } from "./source.ts";
import type { SubmitLogs } from "./context.ts";
import type { Submitter } from "./submit.ts";

export interface PickupContext extends DropContext, SubmitLogs {
  submitter: Submitter;
}

const SCAN_PAUSE_MS_PER_FILE = 0.02;
const MAX_SCAN_PAUSE_MS = 1000;
const MIN_RETRY_DELAY_MS = 10_000;
const MAX_RETRY_DELAY_MS = 30 * 60_000;
const MAX_WAIT_FOR_MILTERS_MS = 3000;
const POLL_INTERVAL_MS = 1000;
/** This is long because a cron job may keep its draft open for as long as it runs. */
const DRAFT_TTL_MS = 30 * 86_400_000;
const SET_ASIDE_PREFIX = "malformed-";
const EXPIRY_PREFIX = "deferred by a filter until it expired: ";

/** A filter has deferred a message that has not expired yet. */
class FilterDeferralError extends Error {
  readonly expiresAt: number;
  readonly retryAt: number | undefined;

  constructor({ message, verdict }: PolicyRejectionError, expiresAt: number) {
    super(message);
    this.retryAt = verdict.retryAt;
    this.expiresAt = expiresAt;
  }
}

interface BackOff {
  until: number;
  delayMs: number;
  reason: string;
}

export class PickupService {
  readonly #directory: string;
  readonly #queue: Queue;
  readonly #context: () => PickupContext;
  readonly #scanTask = new BackgroundTask(
    () => this.#scan(),
    (error) => this.#backOff(this.#directory, error),
  );
  readonly #scanTimer = new Timer(() => this.#scanTask.request());
  readonly #files = new PickupOrder((name) =>
    this.#pickUp(name).catch((error: unknown) => this.#backOff(name, error)),
  );
  /** The files that could not be queued, by name. */
  readonly #backOffs = new Map<string, BackOff>();
  /** These are kept by source key. Two files share a key if their writer ran again after a crash. */
  readonly #submissionsInProgress = new Map<string, Promise<void>>();
  readonly #stopping = new AbortController();
  #watcher: FSWatcher | undefined;
  #isStarted = false;
  #scanPauseMs = 0;

  constructor(directory: string, queue: Queue, context: () => PickupContext) {
    this.#directory = directory;
    this.#queue = queue;
    this.#context = context;
    // Each file that is being picked up listens for the stop.
    setMaxListeners(MAX_CONCURRENT_FILES, this.#stopping.signal);
  }

  start(): void {
    this.#isStarted = true;
    this.#scanTask.request();
  }

  /** Ends every back-off, for use when the cause of the failures may have gone. */
  retry(): void {
    this.#backOffs.clear();
    if (this.#isStarted) this.#scanTask.request();
  }

  /** Resolves when every file in the directory has been tried, and the removals have been synced to disk. */
  async catchUp(): Promise<void> {
    await this.#scanTask.runAndWait();
    await this.#files.whenTried();
    await syncDirectory(this.#directory).catch(ignoreErrorCodes("ENOENT"));
  }

  /** As `catchUp`, for a command that acts on the queue. A slow milter delays it only briefly. */
  catchUpForCommand(): Promise<void> {
    return this.#withinMilterWait(this.catchUp());
  }

  /** As `catchUpForCommand`, for a command that only reports. It does not wait for a backlog. */
  async catchUpForReport(): Promise<void> {
    if (this.#files.hasBacklog) return;
    await this.#scanTask.runAndWait();
    if (!this.#files.hasBacklog) await this.#withinMilterWait(this.#files.whenTried());
  }

  /** Picks up the message with this queue ID ahead of any others, if it is in the directory. */
  async catchUpWith(id: string): Promise<void> {
    await this.#scanTask.runAndWait();
    await this.#withinMilterWait(this.#files.tryFirst((name) => name.startsWith(`${id}-`)));
  }

  /** Why this file is still in the directory, if an attempt to queue it has failed. */
  deferralOfFile(name: string): string | undefined {
    return this.#backOffs.get(name)?.reason;
  }

  /** Why the message with this queue ID is still in the directory, if it is. */
  findDeferral(id: string): string | undefined {
    for (const [name, { reason }] of this.#backOffs) {
      if (name.startsWith(`${id}-`)) return reason;
    }
    return this.#files.some((name) => name.startsWith(`${id}-`)) ? "it has not been checked yet" : undefined;
  }

  async stop(): Promise<void> {
    this.#stopping.abort();
    await Promise.all([this.#scanTask.stop(), this.#files.stop()]);
    this.#watcher?.close();
    this.#scanTimer.cancel();
  }

  #watch(): void {
    const fallBackToPolling = (): void => {
      this.#watcher?.close();
      this.#watcher = undefined;
      this.#scanTimer.fireBy(Date.now() + POLL_INTERVAL_MS);
    };
    try {
      this.#watcher = watch(this.#directory, (_, name) => {
        // An event with the directory's own name means that it has gone, and a new one will need a new watch.
        if (name === basename(this.#directory)) fallBackToPolling();
        else if (!name?.startsWith(DRAFT_PREFIX)) this.#scanTask.request();
      }).on("error", fallBackToPolling);
    } catch {
      // The system may be out of inotify watches. Each scan tries to get one again.
      fallBackToPolling();
    }
  }

  async #scan(): Promise<void> {
    if (this.#isStarted && !this.#watcher) this.#watch();
    if (this.#queue.cluster?.outage !== undefined) return;
    // Each removal causes another scan, so a large directory is listed less often.
    if (this.#scanPauseMs >= 1) await sleep(this.#scanPauseMs);
    const files = await readdir(this.#directory);
    this.#scanPauseMs = Math.min(files.length * SCAN_PAUSE_MS_PER_FILE, MAX_SCAN_PAUSE_MS);
    const presentFiles = new Set(this.#backOffs.size > 0 ? files : []);
    for (const [name, { until, delayMs }] of this.#backOffs) {
      const wasClockSetBack = until - delayMs > Date.now();
      if (!presentFiles.has(name) || wasClockSetBack) this.#backOffs.delete(name);
      else if (until > Date.now()) this.#scanTimer.fireBy(until);
    }
    const isDue = (name: string): boolean => (this.#backOffs.get(name)?.until ?? 0) <= Date.now();
    this.#files.add(files.filter((name) => !name.startsWith(SET_ASIDE_PREFIX) && isDue(name)));
  }

  async #withinMilterWait(work: Promise<void>): Promise<void> {
    const { milters, messageFilters } = this.#context().config;
    if (milters.length === 0 && messageFilters.siteFilters.length === 0) return work;
    await waitAtMost(MAX_WAIT_FOR_MILTERS_MS, work);
  }

  #backOff(name: string, error: unknown): void {
    const reason = errorText(error);
    const previous = this.#backOffs.get(name);
    const { expiresAt = Infinity, retryAt } = error instanceof FilterDeferralError ? error : {};
    // A file may wait for its turn under a quota many times, and one line is enough.
    if (retryAt === undefined || reason !== previous?.reason) {
      this.#context().log.warn({ file: name, reason }, "cannot pick up; will try again");
    }
    const wantedDelayMs = retryAt === undefined ? 2 * (previous?.delayMs ?? 0) : retryAt - Date.now();
    const delayMs = Math.min(Math.max(wantedDelayMs, MIN_RETRY_DELAY_MS), MAX_RETRY_DELAY_MS);
    const until = Math.min(Date.now() + delayMs, expiresAt);
    this.#backOffs.set(name, { until, delayMs, reason });
    this.#scanTimer.fireBy(until);
  }

  async #pickUp(name: string): Promise<void> {
    const path = join(this.#directory, name);
    // The end of an outage causes another scan.
    if (this.#queue.cluster?.outage !== undefined) return;
    if (name.startsWith(DRAFT_PREFIX)) {
      const stats = await lstat(path).catch(ignoreErrorCodes("ENOENT"));
      if (stats && Date.now() - stats.mtimeMs > DRAFT_TTL_MS) await unlink(path);
      return;
    }

    let file: DropFile | undefined;
    try {
      file = await openDropFile(path);
      if ("complaint" in file.content) this.#logErrorReport(file.uid, file.content);
      else await this.#queueOnce(name, file, file.content);
      await unlink(path).catch(ignoreErrorCodes("ENOENT"));
    } catch (error) {
      if (!file && errorCode(error) === "ENOENT") return;
      if (!(error instanceof MalformedDropError)) throw error;
      await this.#setAside(path, error.message);
    } finally {
      await file?.close();
    }
  }

  #logErrorReport(uid: number, { complaint, unauthorized, refusal }: DropErrorReport): void {
    const { log, authorizationLog } = this.#context();
    if (unauthorized) authorizationLog.info({ uid, ...refusal, reason: complaint }, "unauthorized");
    else log.warn({ uid, reason: complaint }, "sendmail failed");
  }

  /** Renames a malformed file, so that it is not tried again but an operator can still look at it. */
  async #setAside(path: string, reason: string): Promise<void> {
    const newPath = join(this.#directory, `${SET_ASIDE_PREFIX}${newId()}`);
    await rename(path, newPath);
    this.#context().log.error({ file: newPath, reason }, "set aside a file from the drop directory");
  }

  async #queueOnce(name: string, file: DropFile, envelope: DropEnvelope): Promise<void> {
    const caller = await identifyLocalCaller(file.uid, this.#context().config);
    const key = submissionKey(envelope, file, caller);
    const inProgress = this.#submissionsInProgress.get(key);
    if (inProgress) return inProgress;
    const submission = this.#submitFile(key, name, file, envelope, caller);
    this.#submissionsInProgress.set(key, submission);
    try {
      await submission;
    } finally {
      this.#submissionsInProgress.delete(key);
    }
  }

  async #submitFile(
    sourceKey: string,
    name: string,
    file: DropFile,
    envelope: DropEnvelope,
    caller: LocalCaller,
  ): Promise<void> {
    const context = this.#context();
    if (await this.#queue.views.findSubmission(sourceKey)) return;

    const id = await this.#chooseQueueId(name);
    const arrivedAt = caller.isOperator && envelope.moved ? envelope.moved.arrivedAt : file.writtenAt;
    const submit = async (rejection?: Reason): Promise<void> => {
      const submission = await createDropSubmission(envelope, file, caller, context, this.#stopping.signal);
      await context.submitter.submit({
        ...submission,
        id,
        sourceKey,
        arrivedAt,
        ...(rejection && { rejection }),
      });
    };
    try {
      await submit();
    } catch (error) {
      if (error instanceof MessageDiscardedError) return;
      // sendmail has already exited, so only a bounce can tell the sender.
      if (error instanceof IdempotencyKeyError) return submit(error.reason);
      // A stop interrupts the filters, which is no reason to give up on the message.
      if (!(error instanceof PolicyRejectionError) || this.#stopping.signal.aborted) throw error;
      const expiresAt = arrivedAt + context.config.retry.fail;
      if (Date.now() < expiresAt) throw new FilterDeferralError(error, expiresAt);
      // As for any expired mail, the bounce gives the last deferral as its reason.
      await submit({ status: error.status, text: `${EXPIRY_PREFIX}${error.message}` });
    }
  }

  /** The message keeps the ID that its submitter was given, unless another message has had that ID. */
  async #chooseQueueId(fileName: string): Promise<string> {
    const proposedId = queueIdFromFileName(fileName);
    if (proposedId === undefined || (await this.#queue.views.history(proposedId))) return newId();
    return proposedId;
  }
}
