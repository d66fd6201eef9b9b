/**
 * Timeouts for waits on a peer or on another process.
 *
 * Node runs its timers before it reads input. After SIGSTOP or a long stall, a plain timer would therefore blame a
 * peer whose reply arrived long ago. These timeouts count only the time in which this process was running, and
 * read pending input once more before they expire. Only `waitAtMost`, which blames nobody, uses a plain timer.
 */

import type { Socket } from "node:net";

/** The longest delay that Node's timers accept. */
export const MAX_TIMER_MS = 2 ** 31 - 1;

const STALL_CHECK_INTERVAL_MS = 250;
const MIN_STALL_MS = 2 * STALL_CHECK_INTERVAL_MS;

/** Measures the time in which the event loop did not run. It sets no timer while nobody depends on it. */
class StallMeter {
  lastStallEndedAt = -Infinity;
  #stalledMs = 0;
  #checkedAt = 0;
  #users = 0;
  #timer: NodeJS.Timeout | undefined;

  /** Gives the total so far, including a stall that has only just ended. */
  measure(): number {
    if (!this.#timer) return this.#stalledMs;
    const now = performance.now();
    const gapMs = now - this.#checkedAt;
    this.#checkedAt = now;
    if (gapMs > MIN_STALL_MS) {
      // A part of each gap counts as running time, so that timeouts expire even if one stall follows another.
      this.#stalledMs += gapMs - STALL_CHECK_INTERVAL_MS;
      this.lastStallEndedAt = now;
    }
    return this.#stalledMs;
  }

  retain(): void {
    this.#users++;
    if (this.#timer) return;
    this.#checkedAt = performance.now();
    this.#timer = setTimeout(() => this.#check(), STALL_CHECK_INTERVAL_MS).unref();
  }

  release(): void {
    this.#users--;
  }

  #check(): void {
    this.measure();
    if (this.#users > 0) this.#timer?.refresh();
    else this.#timer = undefined;
  }
}

const stalls = new StallMeter();

/** A monotonic clock in milliseconds. While any timeout of this module is set, it stands still during a stall. */
export function runningTime(): number {
  const stalledMs = stalls.measure();
  return performance.now() - stalledMs;
}

/** Makes `runningTime` stand still during stalls, as a timeout does, until the returned function is called. */
export function measureStalls(): () => void {
  stalls.retain();
  return () => stalls.release();
}

/** Calls `onTimeout` once this process has run for `durationMs`, unless it is cancelled first. */
export class IoTimeout {
  readonly #onTimeout: () => void;
  readonly #expiresAt: number;
  /** This is undefined once the timeout has expired or been cancelled. */
  #timer: NodeJS.Timeout | undefined;
  #keepsProcessAlive = true;

  constructor(durationMs: number, onTimeout: () => void) {
    stalls.retain();
    this.#onTimeout = onTimeout;
    this.#expiresAt = runningTime() + durationMs;
    this.#wait(durationMs);
  }

  /** Lets the process exit while this timeout is set. */
  unref(): this {
    this.#keepsProcessAlive = false;
    this.#timer?.unref();
    return this;
  }

  cancel(): void {
    if (!this.#timer) return;
    clearTimeout(this.#timer);
    this.#timer = undefined;
    stalls.release();
  }

  #wait(delayMs: number): void {
    const stalledBefore = stalls.measure();
    const onTimer = (): void => {
      const hasStalled = stalls.measure() > stalledBefore;
      const remainingMs = this.#expiresAt - runningTime();
      if (hasStalled && remainingMs > 0) this.#wait(remainingMs);
      // The event loop polls for input between its timers and its immediates.
      else setImmediate(() => this.#expire());
    };
    this.#timer = setTimeout(onTimer, Math.min(Math.ceil(delayMs), MAX_TIMER_MS));
    if (!this.#keepsProcessAlive) this.#timer.unref();
  }

  #expire(): void {
    if (!this.#timer) return;
    this.cancel();
    this.#onTimeout();
  }
}

/** Runs `work` with a signal that is aborted at the timeout. It takes the place of AbortSignal.timeout. */
export async function withTimeoutSignal<T>(
  durationMs: number,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  const controller = new AbortController();
  const timeout = new IoTimeout(durationMs, () => controller.abort());
  try {
    return await work(controller.signal);
  } finally {
    timeout.cancel();
  }
}

/**
 * Like `withTimeoutSignal`, but rejects at the timeout even if `work` ignores the signal. The error is also the
 * signal's reason.
 */
export async function rejectAtTimeout<T>(
  durationMs: number,
  work: (signal: AbortSignal) => Promise<T>,
  createError: () => Error,
): Promise<T> {
  const controller = new AbortController();
  let timeout: IoTimeout | undefined;
  const expiry = new Promise<never>((_resolve, reject) => {
    timeout = new IoTimeout(durationMs, () => {
      const error = createError();
      reject(error);
      controller.abort(error);
    });
  });
  try {
    return await Promise.race([expiry, work(controller.signal)]);
  } finally {
    timeout?.cancel();
  }
}

/**
 * Settles as `work` does, or resolves to `valueAtTimeout` after `durationMs` and leaves the work running. Time in a
 * stall counts, as it must for a grace period at shutdown. The wait does not keep the process alive.
 */
export async function waitAtMost<T>(
  durationMs: number,
  work: Promise<T>,
  valueAtTimeout?: T,
): Promise<T | undefined> {
  let timer: NodeJS.Timeout | undefined;
  const expiry = new Promise<T | undefined>((resolve) => {
    timer = setTimeout(() => resolve(valueAtTimeout), durationMs).unref();
  });
  try {
    return await Promise.race([work, expiry]);
  } finally {
    clearTimeout(timer);
  }
}

const trafficOf = ({ bytesRead, bytesWritten, writableLength }: Socket): string =>
  [bytesRead, bytesWritten, writableLength].join();

/**
 * Handles a socket's "timeout" event, and calls `onIdle` only if the socket really is idle. After a stall, the peer
 * first gets one whole idle period. Any traffic restarts the socket's own timer, so the event will come again.
 */
export function confirmSocketIdle(socket: Socket, onIdle: () => void): void {
  stalls.measure();
  const graceMs = Math.max(stalls.lastStallEndedAt + (socket.timeout ?? 0) - performance.now(), 0);
  const trafficBefore = trafficOf(socket);
  new IoTimeout(graceMs, () => {
    if (!socket.destroyed && trafficOf(socket) === trafficBefore) onIdle();
  }).unref();
}

/** Calls `onIdle` whenever the socket has been idle for the time that was last given to its `setTimeout`. */
export function watchSocketIdle(socket: Socket, onIdle: () => void): void {
  if (socket.destroyed) return;
  socket.once("close", measureStalls());
  socket.on("timeout", () => confirmSocketIdle(socket, onIdle));
}
