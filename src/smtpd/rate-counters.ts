/** Counters for the rate limits on messages, failed SMTP AUTH attempts and ETRN. They are kept only in memory. */

import { ipAddressBits } from "../base/net/network.ts";

/** `ipAddressBits` puts two characters for the address family before the bits. */
const IPV6_SUBNET_KEY_LENGTH = 2 + 64;

/** An IPv6 client is counted by its /64, because one host may have the whole subnet (RFC 4291 §2.5.1). */
export function clientRateKey(ipAddress: string): string {
  return ipAddress.includes(":") ? ipAddressBits(ipAddress).slice(0, IPV6_SUBNET_KEY_LENGTH) : ipAddress;
}

/** Counts events by key. A key's window starts at its first event, and its count is reset when the window ends. */
export class RateCounter {
  readonly #windowMs: number;
  /** The oldest window comes first, so the expired ones are found at the front. */
  readonly #windows = new Map<string, { startedAt: number; count: number }>();

  constructor(windowMs: number) {
    this.#windowMs = windowMs;
  }

  count(key: string): number {
    this.#removeExpired();
    return this.#windows.get(key)?.count ?? 0;
  }

  increment(key: string): void {
    this.#removeExpired();
    const window = this.#windows.get(key);
    if (window) window.count++;
    else this.#windows.set(key, { startedAt: performance.now(), count: 1 });
  }

  #removeExpired(): void {
    const now = performance.now();
    for (const [key, { startedAt }] of this.#windows) {
      if (now - startedAt < this.#windowMs) break;
      this.#windows.delete(key);
    }
  }
}
