/** One message in the Queue view's table. Recipients that are in different states get a line each. */

import type { JSX } from "preact";
import type { ListedMessage, ListedRecipient } from "../../admin/listing.ts";
import { Badge } from "./components.tsx";
import { formatByteSize, formatDueTime, formatNumber, msSince } from "./format.ts";
import { formatShortDuration } from "../../base/text-format.ts";
import { linkToMessage } from "./navigation.ts";

function stateOfRecipient({ held, active, paused, delay_reason }: ListedRecipient): string {
  if (held) return "held";
  if (active) return "active";
  if (paused) return "paused";
  return delay_reason ? "deferred" : "incoming";
}

function groupByState(recipients: ListedRecipient[]): [state: string, ListedRecipient[]][] {
  const groups = new Map<string, ListedRecipient[]>();
  for (const recipient of recipients) {
    const state = stateOfRecipient(recipient);
    const group = groups.get(state) ?? [];
    group.push(recipient);
    groups.set(state, group);
  }
  return [...groups];
}

/** `note` goes under the address. */
function RecipientGroup({
  state,
  recipients,
  note,
}: {
  state: string;
  recipients: ListedRecipient[];
  note: string;
}): JSX.Element {
  const { address, delay_reason: reason } = recipients[0] ?? {};
  const nextTry = Math.min(...recipients.map(({ next_attempt_time }) => next_attempt_time ?? Infinity));
  return (
    <div class="recipient-group">
      <div>
        <span class="truncate" title={address}>
          {address}
          {recipients.length > 1 && <span class="muted"> +{formatNumber(recipients.length - 1)}</span>}
        </span>
        <span class="truncate muted" title={note}>
          {note}
        </span>
      </div>
      <div>
        <span class="truncate">
          <Badge state={state} />
          {state === "deferred" && nextTry < Infinity && (
            <span class="muted"> next try {formatDueTime(nextTry * 1000)}</span>
          )}
        </span>
        <span class="truncate muted" title={reason}>
          {reason}
        </span>
      </div>
    </div>
  );
}

interface MessageRowProps {
  message: ListedMessage;
  isSelected: boolean;
  onToggle: () => void;
}

export function MessageRow({ message, isSelected, onToggle }: MessageRowProps): JSX.Element {
  const { queue_id: id, subject, sender, recipients, arrival_time, message_size, more_recipients } = message;
  const groups = groupByState(recipients);
  return (
    <tr class={isSelected ? "selected" : undefined}>
      <td class="checkbox-cell">
        <input type="checkbox" checked={isSelected} onChange={onToggle} aria-label={`Select ${id}`} />
      </td>
      <td>
        <a class="truncate" href={linkToMessage(id)} title={subject}>
          {subject || "(no subject)"}
        </a>
        <span class="truncate muted">
          <code>{id}</code> · {formatByteSize(message_size)}
        </span>
      </td>
      <td colSpan={2}>
        {groups.map(([state, members], index) => (
          <RecipientGroup
            key={state}
            state={state}
            recipients={members}
            note={index === 0 ? `from ${sender}` : ""}
          />
        ))}
        {more_recipients && <span class="muted">and {formatNumber(more_recipients)} more recipients</span>}
      </td>
      <td class="number age">{formatShortDuration(msSince(arrival_time * 1000))}</td>
    </tr>
  );
}
