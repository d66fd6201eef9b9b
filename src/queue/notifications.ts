/** What a transaction has changed, and how the queue's watchers are told of it once it has been committed. */

import type { Destination, NewMessage, QueueEvent, QueueWatcher } from "./queue.ts";

export interface CommitNotifications {
  readonly due: [Destination, number][];
  readonly revived: Destination[];
  readonly backingOff: Destination[];
  readonly changed: [id: string, QueueEvent | undefined][];
  readonly added: NewMessage[];
  /** The time of the earliest DSN check that the transaction has requested, or Infinity. */
  readonly reviewAt: number;
}

export function notifyWatcher(watcher: QueueWatcher, notifications: CommitNotifications): void {
  const { revived, backingOff, added, changed, due, reviewAt } = notifications;
  for (const destination of revived) watcher.revived?.(destination);
  for (const destination of backingOff) watcher.backedOff?.(destination);
  for (const message of added) watcher.added?.(message);
  for (const [id, event] of changed) watcher.changed?.(id, event);
  for (const [destination, at] of due) watcher.due?.(destination, at);
  if (reviewAt < Infinity) watcher.dsnCheckDue?.(reviewAt);
}
