/** What all admin operations share: the services that they use, the caller, permission checks and errors. */

import type { Config } from "../config/model/config.ts";
import type { CallService } from "../deliver/calls/call-service.ts";
import type { BounceService } from "../bounce/bounce-service.ts";
import type { Scheduler } from "../deliver/scheduler.ts";
import type { Reason } from "../mail/message/status.ts";
import { sentByOf } from "../mail/message/sent-by.ts";
import type { Actor, Queue, QueuedMessage } from "../queue/queue.ts";
import type { Selector } from "../queue/selector.ts";
import type { Router } from "../routing/router.ts";
import type { ConnectionEndpoints } from "../smtpd/proxy.ts";
import type { SmtpdSession } from "../smtpd/session.ts";
import type { PickupService } from "../submit/pickup.ts";
import type { Submitter } from "../submit/submit.ts";
import { CommandError, Exit } from "../base/errors.ts";
import { currentUid } from "../base/os/current-user.ts";
import type { Log } from "../base/log/log.ts";
import { findUser } from "../base/os/posix.ts";
import { didYouMean, oneLine } from "../base/text-format.ts";
import type { Tables } from "../tables/tables.ts";
import type { TrafficMeter } from "./traffic-meter.ts";

export interface AdminContext {
  config: Config;
  queue: Queue;
  router: Router;
  tables: Tables;
  log: Log;
  submitter: Submitter;
  pickup: Pick<
    PickupService,
    "catchUpForCommand" | "catchUpForReport" | "catchUpWith" | "retry" | "findDeferral" | "deferralOfFile"
  >;
  /** This is absent when no daemon is running, and a command has opened the queue directly. */
  daemon?: RunningDaemon;
}

export interface ConsoleLink {
  link: string;
  expires: string;
}

export type ReloadResult = { kind: "reloaded"; warnings: string[] } | { kind: "failed"; reason: string };

export interface StopResult {
  /** The number of messages that are left. It is undefined if the queue could not be read. */
  queued: number | undefined;
}

export interface AlertTestResult {
  name: string;
  /** This is absent if the receiver has taken the alert. */
  error?: string | undefined;
}

export interface DaemonControl {
  /** Reads the configuration again, as SIGHUP does. Throws CommandError if the daemon is stopping. */
  reload(): Promise<ReloadResult>;
  /** Stops the mail system, as SIGTERM does. `drainMs` replaces `drainTimeout`. */
  stop(drainMs: number | undefined): Promise<StopResult>;
}

export interface RunningDaemon {
  startedAt: number;
  listenAddresses: string[];
  /** A command started the daemon for one queue run. */
  isOneShot: boolean;
  /** A one-shot daemon has none, because it belongs to its command. */
  control: DaemonControl | undefined;
  meter: TrafficMeter;
  scheduler: Pick<Scheduler, "allowMessage" | "describeLimit" | "tracers">;
  bounceService: Pick<BounceService, "checkNow">;
  callManager: CallService;
  /** Returns the reason why new mail is being deferred, such as low disk space or high load, if there is one. */
  checkResources(): Reason | undefined;
  /** Opens the session for one message from the HTTP API. Returns undefined if the API takes no more mail. */
  openApiSession(endpoints: ConnectionEndpoints): SmtpdSession | undefined;
  /** Sends a test alert to the named receiver, or to all. Throws CommandError if there is none. */
  testAlerts(name: string | undefined): Promise<AlertTestResult[]>;
  /** Throws CommandError, with the cause, if the console is not being served. */
  consoleLink(hasNewToken: boolean): Promise<ConsoleLink>;
}

export interface Caller extends Actor {
  /** The caller asks to be treated as an ordinary user, even if it is an operator. */
  ownMailOnly?: boolean | undefined;
  /** This is aborted when the caller disconnects. */
  signal?: AbortSignal | undefined;
  /** The data that the caller sends after the request. */
  input?: AsyncIterable<Buffer | string> | undefined;
}

/** An operator is root or the account that owns the queue. */
export const isOperator = ({ uid, apiKey, ownMailOnly }: Caller): boolean =>
  apiKey === undefined && !ownMailOnly && (uid === 0 || uid === currentUid());

/** A message that was submitted on another machine never matches, because its uid means nothing here. */
export function isSubmitterOf({ uid, apiKey }: Actor, { origin, isFromOtherNode }: QueuedMessage): boolean {
  if (apiKey !== undefined) return sentByOf(origin).apiKey === apiKey;
  return origin.kind === "local" && origin.uid === uid && !isFromOtherNode;
}

/** Only an operator sees what a delivery command printed, because it may quote the mail. */
export function visibleReasonText(reason: Reason | undefined, caller: Caller): string | undefined {
  return isOperator(caller) ? reason?.text : (reason?.discreet ?? reason?.text);
}

/** Keeps only the members that are written to the history and the log. */
export const actorOf = ({ uid, console, apiKey }: Caller): Actor => ({ uid, console, apiKey });

/** Completes a caller's selector for this host, and confines anyone but an operator to their own mail. */
export const restrictSelector = (
  selector: Selector,
  caller: Caller,
  { bareNameDomains }: Router,
): Selector => ({
  ...selector,
  ids: selector.ids?.map(normalizeQueueId),
  bareNameDomains,
  uid: isOperator(caller) || caller.apiKey !== undefined ? selector.uid : caller.uid,
  callerKey: caller.apiKey,
});

/** `action` completes the error message, as in "flush the queue". */
export function requireOperator(caller: Caller, action: string): void {
  if (!isOperator(caller)) throw new CommandError(Exit.noPermission, `only the administrator may ${action}`);
}

export const daemonNotRunningError = (): CommandError =>
  new CommandError(Exit.unavailable, 'the daemon is not running; start it with "mmdf serve"');

export function unknownChannelError(name: string, { channels }: Config): CommandError {
  const names = channels.map((channel) => channel.name);
  return new CommandError(Exit.usage, `there is no channel "${oneLine(name)}"${didYouMean(name, names)}`);
}

export const notInQueueError = (id: string): CommandError =>
  new CommandError(
    Exit.noInput,
    `message ${id} has left the queue; "mmdf why ${id}" shows what happened to it`,
  );

export function requireDaemon({ daemon }: AdminContext): RunningDaemon {
  if (!daemon) throw daemonNotRunningError();
  return daemon;
}

/** Accepts a queue ID as pasted from mailq, with a status mark such as "*", or from MMDF, with "msg.". */
export const normalizeQueueId = (typedId: string): string =>
  typedId.replace(/^msg\.|[*!#]+$/g, "").toUpperCase();

export const isoTime = (time: number): string => new Date(time).toISOString();

export async function describeActor({ uid, console, apiKey, digest, moderator }: Actor): Promise<string> {
  if (moderator !== undefined) return `the moderator ${moderator}`;
  if (digest !== undefined) return `the flood guard, which has sent it in the digest ${digest}`;
  if (apiKey !== undefined) return `the API key ${apiKey}`;
  if (console !== undefined) return `the console, from ${console}`;
  const name = (await findUser(uid).catch(() => undefined))?.name;
  return `uid ${uid}${name === undefined ? "" : ` (${name})`}`;
}

/** Throws if this message has not been queued yet, because a filter or a fault has deferred its drop file. */
export function requireNotInDropDirectory(id: string, caller: Caller, { pickup }: AdminContext): void {
  const reason = pickup.findDeferral(id);
  if (reason === undefined) return;
  const cause = isOperator(caller) ? `: ${reason}` : "";
  throw new CommandError(
    Exit.tempFail,
    `message ${id} is still in the drop directory, and will be tried again${cause}`,
  );
}
