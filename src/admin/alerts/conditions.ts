/** Finds what is wrong now, for alerts. Nothing here rejects, and no wait for the queue is longer than its deadline. */

import { X509Certificate } from "node:crypto";
import { waitAtMost } from "../../base/async/timeout.ts";
import type { ProblemKind } from "../../base/health.ts";
import { credentialsOfPair } from "../../base/net/key-pair.ts";
import { formatRoughDuration, oneLine, plural } from "../../base/text-format.ts";
import type { Config } from "../../config/model/config.ts";
import { listTrips, type Trip } from "../../policy/volume/trips.ts";
import type { Queue } from "../../queue/queue.ts";
import { StateNamespace } from "../../queue/state.ts";
import type { QueueStats } from "../../queue/views.ts";
import { QUEUE_WRITE_PROBLEM } from "../../queue/write-health.ts";
import { keyPairsOfChannel } from "../certificates.ts";
import type { AdminContext } from "../context.ts";
import { listNamedProblems, testAcceptingMail } from "../health.ts";
import type { Alert, AlertCondition } from "./alert.ts";

export interface Observation {
  conditions: AlertCondition[];
  /** Says that an alert's problem is absent from `conditions` only because nothing has tested it. */
  mayPersist: (alert: Alert) => boolean;
}

const QUEUE_TIMEOUT_MS = 5000;
const CERTIFICATE_WARNING_MS = 14 * 86_400_000;

const COMMANDS: Partial<Record<ProblemKind, string>> = {
  delivery: "mmdf doctor",
  dns: "mmdf doctor",
  secret: "mmdf check",
  table: "mmdf check",
  alert: "mmdf alert test",
};

/** These are read from the queue, so they are the same on every node of a cluster. */
const SHARED_KINDS = new Set(["backlog", "node", "guard", "quota"]);

/** Its one entry names the node that sends the alerts of SHARED_KINDS. Another takes over if it is not renewed. */
const ALERT_SENDER = new StateNamespace<string>("alert-sender");
const SENDER_LEASE_MS = 120_000;

const TRIP_EFFECTS = { hold: "held", defer: "deferred", reject: "rejected" };

const deliveryAlertId = (channel: string): string => `delivery ${channel}`;

export function notAcceptingCondition(reason: string): AlertCondition {
  return {
    id: "accepting",
    kind: "queue",
    cause: oneLine(`mail is being refused: ${reason}`),
    command: "mmdf status",
  };
}

function findExpiringCertificates(config: Config, secrets: Record<string, string>): AlertCondition[] {
  const pairs = [
    ...(config.tls ? [config.tls, ...config.tls.others] : []),
    ...config.channels.flatMap((channel) => keyPairsOfChannel(channel, config)),
  ];
  return pairs.flatMap((pair) =>
    credentialsOfPair(pair, secrets).flatMap(({ cert }) => {
      const { validFrom, validTo } = new X509Certificate(cert);
      const remainingMs = Date.parse(validTo) - Date.now();
      // A short-lived certificate is normally renewed when a third of its life is left.
      const warningMs = Math.min(CERTIFICATE_WARNING_MS, (Date.parse(validTo) - Date.parse(validFrom)) / 4);
      if (remainingMs >= warningMs) return [];
      const when = remainingMs > 0 ? `expires in ${formatRoughDuration(remainingMs)}, on` : "expired on";
      const cause = `the certificate ${pair.certificate} ${when} ${validTo}; renew it`;
      return [{ id: `certificate ${pair.certificate}`, kind: "certificate", cause, command: "mmdf doctor" }];
    }),
  );
}

function findQueueConditions({ oldest, nodes = [] }: QueueStats, { retry }: Config): AlertCondition[] {
  const conditions = nodes
    .filter(({ isPresent, pinned }) => !isPresent && pinned > 0)
    .map(({ name, pinned }) => ({
      id: `node ${name}`,
      kind: "node",
      cause: `the node ${name} is absent, and has ${plural(pinned, "recipient")} waiting`,
      command: "mmdf status",
    }));
  const waitedMs = Date.now() - (oldest ?? Infinity);
  if (waitedMs > retry.warn) {
    const cause = `mail has waited for ${formatRoughDuration(waitedMs)}`;
    conditions.push({ id: "backlog", kind: "backlog", cause, command: "mmdf queue summary --by reason" });
  }
  return conditions;
}

function tripToCondition({ by, source, since, action, reason, command }: Trip): AlertCondition {
  // A source can exceed a quota every minute, which is one problem. Each trip of the guard needs a new decision.
  const id = by === "guard" ? `${by} ${source} ${since}` : `${by} ${source}`;
  return {
    id: oneLine(id),
    kind: by,
    cause: oneLine(`${reason}; its mail is being ${TRIP_EFFECTS[action]}`),
    command: oneLine(command),
  };
}

/** Gives undefined if the queue fails or hangs. */
function readInTime<Result>(read: () => Promise<Result>): Promise<Result | undefined> {
  const attempt = Promise.resolve()
    .then(read)
    .catch(() => undefined);
  return waitAtMost(QUEUE_TIMEOUT_MS, attempt);
}

/** Says whether this node is the one that sends the alerts about the shared queue. */
async function claimSharedAlerts({ cluster, state }: Queue): Promise<boolean> {
  if (!cluster) return true;
  const { after } = await ALERT_SENDER.update(state, "node", (current) => {
    const isOthers = current !== undefined && current.value !== cluster.node;
    return isOthers ? current : { value: cluster.node, expiresAt: Date.now() + SENDER_LEASE_MS };
  });
  return after === cluster.node;
}

export class ConditionFinder {
  #sendsSharedAlerts = false;
  #stats: QueueStats | undefined;
  #certificates: AlertCondition[] = [];

  /** Reads what changes slowly, and costs more to read. */
  async refresh({ config, queue }: AdminContext, secrets: Record<string, string>): Promise<void> {
    this.#certificates = findExpiringCertificates(config, secrets);
    const [stats, isSender] = await Promise.all([
      readInTime(() => queue.views.stats()),
      readInTime(() => claimSharedAlerts(queue)),
    ]);
    this.#stats = stats;
    this.#sendsSharedAlerts = isSender ?? false;
  }

  async observe(context: AdminContext): Promise<Observation> {
    const stats = this.#stats;
    const [refusal, trips] = await Promise.all([
      testAcceptingMail(context),
      readInTime(() => listTrips(context.queue.state, context.config)),
    ]);
    const shared = stats &&
      trips && [...findQueueConditions(stats, context.config), ...trips.map(tripToCondition)];
    // A failure to commit is one of the reasons for a refusal.
    const problems = listNamedProblems(context, stats).filter(
      ({ kind, subject }) => kind !== QUEUE_WRITE_PROBLEM.kind || subject !== QUEUE_WRITE_PROBLEM.subject,
    );
    const conditions = [
      ...(refusal === undefined || problems.some(({ text }) => text === refusal)
        ? []
        : [notAcceptingCondition(refusal)]),
      ...problems.map(({ kind, subject, text }) => ({
        id: oneLine(`${kind} ${subject}`),
        kind,
        cause: text,
        command: COMMANDS[kind] ?? "mmdf status",
      })),
      ...((this.#sendsSharedAlerts && shared) || []),
      ...this.#certificates,
    ];
    // A restart or a reload forgets a channel's problem until its next attempt, which may be an hour away.
    const traffic = context.daemon?.meter.read().channels ?? {};
    const untested = (stats?.channels ?? [])
      .filter(({ channel, waiting }) => waiting > 0 && !traffic[channel]?.delivered)
      .map(({ channel }) => deliveryAlertId(channel));
    function mayPersist({ id, kind }: Alert): boolean {
      if (SHARED_KINDS.has(kind)) return shared?.some((condition) => condition.id === id) ?? true;
      return stats ? untested.includes(id) : kind === "delivery";
    }
    return { conditions, mayPersist };
  }
}
