/**
 * Caches messages that have not changed since they were added, so that their first lease need not read them
 * back.
 */

import {
  destinationOf,
  type Destination,
  type NewMessage,
  type QueuedRecipient,
  type QueueWatcher,
} from "../queue.ts";
import { mergeObjects } from "../../base/merge-objects.ts";

const MAX_CACHED_MESSAGES = 128;
const MAX_CACHED_RECIPIENTS = 20;

export class NewMessageCache implements QueueWatcher {
  readonly #messages = new Map<string, NewMessage>();

  added(message: NewMessage): void {
    const { id, recipients, hold } = message;
    const isPlain = recipients.every(
      ({ refusal, receipt, dueAt }) => !refusal && !receipt && dueAt === undefined,
    );
    if (!isPlain || hold !== undefined || recipients.length > MAX_CACHED_RECIPIENTS) return;
    this.#messages.set(id, message);
    if (this.#messages.size > MAX_CACHED_MESSAGES) {
      const oldestId = this.#messages.keys().next().value ?? "";
      this.#messages.delete(oldestId);
    }
  }

  changed(id: string): void {
    this.#messages.delete(id);
  }

  /** Returns the message and its recipients for this destination, which all became due at `dueTime`. */
  find(
    id: string,
    { channel, name }: Destination,
    dueTime: number,
  ): [NewMessage, QueuedRecipient[]] | undefined {
    const message = this.#messages.get(id);
    if (!message) return undefined;
    const recipients: QueuedRecipient[] = [];
    for (const [position, recipient] of message.recipients.entries()) {
      if (recipient.channel !== channel || destinationOf(recipient).name !== name) continue;
      recipients.push(
        mergeObjects(recipient, {
          position,
          state: "waiting" as const,
          fate: undefined,
          active: true,
          paused: false,
          attempts: 0,
          dueAt: dueTime,
          reason: undefined,
          reasonAt: undefined,
          checkpoint: recipient.checkpoint,
          node: undefined,
        }),
      );
    }
    // A recipient has moved here from another channel, in a commit of the writer thread that has not yet resolved.
    if (recipients.length === 0) return undefined;
    return [message, recipients];
  }
}
