/**
 * Watches the daemon's health, and sends each receiver its alerts. A receiver that fails is tried again, is itself
 * a health problem, and delays no other. Nothing here rejects.
 */

import { waitAtMost } from "../../base/async/timeout.ts";
import { BackgroundTask } from "../../base/async/background-task.ts";
import { errorText } from "../../base/errors.ts";
import { clearProblem, reportProblem, UNTIL_CLEARED } from "../../base/health.ts";
import type { AlertReceiverConfig } from "../../config/model/alerts.ts";
import { backoffDelayMs } from "../../deliver/backoff.ts";
import type { AdminContext } from "../context.ts";
import type { Alert } from "./alert.ts";
import { ConditionFinder, notAcceptingCondition } from "./conditions.ts";
import { type AlertContext, alertHostOf, sendAlert } from "./send.ts";
import { SentAlertsFile } from "./sent-file.ts";
import { AlertTracker } from "./tracker.ts";

interface Receiver {
  settings: AlertReceiverConfig;
  tracker: AlertTracker;
  sending: Promise<void> | undefined;
  failureCount: number;
  retryAt: number;
}

const MIN_CHECK_INTERVAL_MS = 100;
const MAX_CHECK_INTERVAL_MS = 5000;
const CHECKS_PER_REFRESH = 6;
const RETRY = { first: 1000, max: 300_000 };
/** A stopping daemon waits this long for an alert that is being sent, so as not to repeat it after a restart. */
const STOP_GRACE_MS = 2000;

export class AlertMonitor {
  readonly #adminContext: () => AdminContext;
  readonly #file: SentAlertsFile;
  readonly #finder = new ConditionFinder();
  readonly #check = new BackgroundTask(
    () => this.#runCheck(),
    (error) => this.#adminContext().log.error({ reason: errorText(error) }, "cannot check for alerts"),
  );
  #context: AlertContext;
  #receivers: Receiver[] = [];
  #timer: NodeJS.Timeout | undefined;
  #checkCount = 0;

  constructor(context: AlertContext, adminContext: () => AdminContext) {
    this.#context = context;
    this.#adminContext = adminContext;
    this.#file = new SentAlertsFile(context.config.state);
  }

  /** A receiver keeps what it has been told for as long as it keeps its name. One that has failed is tried at once. */
  async applyConfig(context: AlertContext): Promise<void> {
    const { config } = context;
    const stored = await this.#file.read();
    if (this.#check.stopped) return;
    this.#context = context;
    this.#receivers = (config.alerts ?? []).map((settings) => {
      const known = this.#receivers.find((receiver) => receiver.settings.name === settings.name);
      if (known) return Object.assign(known, { settings, retryAt: 0 });
      const sent = stored.filter(({ receiver }) => receiver === settings.name).map(({ alert }) => alert);
      const tracker = new AlertTracker(alertHostOf(config), sent, performance.now());
      return { settings, tracker, sending: undefined, failureCount: 0, retryAt: 0 };
    });
    this.#checkCount = 0;
    clearInterval(this.#timer);
    if (this.#receivers.length === 0) return;
    const delays = this.#receivers.flatMap(({ settings }) => [
      settings.delay / 2,
      settings.recoveryDelay / 2,
    ]);
    const intervalMs = Math.max(Math.min(...delays, MAX_CHECK_INTERVAL_MS), MIN_CHECK_INTERVAL_MS);
    this.#timer = setInterval(() => this.#check.request(), intervalMs).unref();
    this.#check.request();
  }

  async stop(): Promise<void> {
    clearInterval(this.#timer);
    const finished = Promise.all([
      this.#check.stop(),
      ...this.#receivers.map(async ({ sending }) => sending),
    ]);
    await waitAtMost(STOP_GRACE_MS, finished);
  }

  async #runCheck(): Promise<void> {
    const context = this.#adminContext();
    if (this.#checkCount++ % CHECKS_PER_REFRESH === 0) {
      await this.#finder.refresh(context, this.#context.secrets);
    }
    const { conditions, mayPersist } = await this.#finder.observe(context);
    if (this.#check.stopped) return;
    const now = performance.now();
    for (const receiver of this.#receivers) {
      const { settings, tracker } = receiver;
      const others = conditions.filter(({ id }) => id !== `alert ${settings.name}`);
      tracker.update(others, mayPersist, settings, now);
      if (receiver.sending || now < receiver.retryAt) continue;
      receiver.sending = this.#sendDue(receiver).finally(() => {
        receiver.sending = undefined;
      });
    }
    void this.#save();
  }

  async #sendDue(receiver: Receiver): Promise<void> {
    const { settings, tracker } = receiver;
    const problem = { kind: "alert", subject: settings.name } as const;
    for (const alert of tracker.due()) {
      if (this.#check.stopped) return;
      const failure = await sendAlert(settings, alert, this.#context);
      const { log } = this.#adminContext();
      const fields = { receiver: settings.name, state: alert.state, kind: alert.kind, cause: alert.cause };
      if (failure !== undefined) {
        log.warn({ ...fields, reason: failure }, "cannot send an alert");
        receiver.retryAt = performance.now() + backoffDelayMs(RETRY, receiver.failureCount++);
        // Every user can see a problem, and only an operator may see what a command has printed.
        const cause = settings.command ? "its command has failed; the log says why" : failure;
        if (this.#receivers.includes(receiver)) {
          reportProblem(problem, `cannot send alerts to ${settings.name}: ${cause}`, UNTIL_CLEARED);
        }
        return;
      }
      receiver.failureCount = 0;
      tracker.markSent(alert);
      log.notice(fields, "sent an alert");
      // A disk that hangs must not hold up the next alert.
      await waitAtMost(STOP_GRACE_MS, this.#save());
    }
    clearProblem(problem);
  }

  #save(): Promise<void> {
    return this.#file.save(
      this.#receivers.flatMap(({ settings, tracker }) =>
        tracker.sent.map((alert) => ({ receiver: settings.name, alert })),
      ),
    );
  }
}

/** Alerts that the daemon cannot start, unless that has been said. The daemon that does start sends the recovery. */
export async function alertStartFailure(reason: string, context: AlertContext): Promise<void> {
  const { config } = context;
  const file = new SentAlertsFile(config.state);
  const sent = await file.read();
  const alert: Alert = {
    ...notAcceptingCondition(`the daemon cannot start: ${reason}`),
    command: "mmdf queue verify",
    state: "firing",
    host: alertHostOf(config),
    since: new Date().toISOString(),
  };
  async function tell(settings: AlertReceiverConfig): Promise<void> {
    if (sent.some((each) => each.receiver === settings.name && each.alert.id === alert.id)) return;
    if ((await sendAlert(settings, alert, context)) === undefined) {
      sent.push({ receiver: settings.name, alert });
    }
  }
  await Promise.all((config.alerts ?? []).map(tell));
  await file.save(sent);
}
