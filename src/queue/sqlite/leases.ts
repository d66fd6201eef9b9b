/** The active leases, which are kept in the memory of the one process that delivers. */

import { type Destination, destinationKey, type Lease } from "../queue.ts";

export class SqliteLeases {
  /** These messages must not be leased, because they have not been accepted yet (see staged-add.ts). */
  readonly stagedIds = new Set<string>();
  /** The outer key is the destination's key, and the inner key is the message id. */
  readonly #byDestination = new Map<string, Map<string, Lease>>();

  find(destination: Destination, id: string): Lease | undefined {
    return this.#byDestination.get(destinationKey(destination))?.get(id);
  }

  /** Returns the destination's leases by message id. */
  forDestination(destination: Destination): ReadonlyMap<string, Lease> | undefined {
    return this.#byDestination.get(destinationKey(destination));
  }

  hasAny(id: string): boolean {
    return [...this.#byDestination.values()].some((leases) => leases.has(id));
  }

  /** Returns the ids of the messages that have a lease. */
  messageIds(): Set<string> {
    return new Set([...this.#byDestination.values()].flatMap((byMessage) => [...byMessage.keys()]));
  }

  /** Returns "id position" for each leased recipient. */
  positions(): string[] {
    const leases = [...this.#byDestination.values()].flatMap((byMessage) => [...byMessage.values()]);
    return leases.flatMap(({ id, recipients }) => recipients.map(({ position }) => `${id} ${position}`));
  }

  add(lease: Lease): void {
    const key = destinationKey(lease.destination);
    const leases = this.#byDestination.get(key) ?? new Map<string, Lease>();
    leases.set(lease.id, lease);
    this.#byDestination.set(key, leases);
  }

  remove({ destination, id }: Lease): void {
    const leases = this.#byDestination.get(destinationKey(destination));
    leases?.delete(id);
    if (leases?.size === 0) this.#byDestination.delete(destinationKey(destination));
  }
}
