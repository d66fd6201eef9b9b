/** The Message view's timeline, which lists everything that has happened to a message. */

import type { JSX } from "preact";
import { useState } from "preact/hooks";
import type { TimelineEvent } from "../../admin/timeline.ts";
import { capitalize, formatDateTime, formatCount } from "./format.ts";
import { formatElapsedTime } from "../../base/text-format.ts";
import { Card, toneOf } from "./components.tsx";
import { linkToMessage } from "./navigation.ts";

const deferralKey = ({ address, text }: TimelineEvent): string => `${address} ${text}`;

/** Keeps only the first and the last of the deferrals that have the same recipient and reason. */
function withoutRepeatedDeferrals(timeline: TimelineEvent[]): TimelineEvent[] {
  const firstEvents = new Map<string, TimelineEvent>();
  const lastEvents = new Map<string, TimelineEvent>();
  for (const event of timeline) {
    const key = deferralKey(event);
    if (!firstEvents.has(key)) firstEvents.set(key, event);
    lastEvents.set(key, event);
  }
  return timeline.filter((event) => {
    const key = deferralKey(event);
    return event.kind !== "deferred" || event === firstEvents.get(key) || event === lastEvents.get(key);
  });
}

function eventDetails({ status, channel, host, tls, duration, node }: TimelineEvent): string[] {
  const details: string[] = [];
  if (status) details.push(status);
  if (channel) details.push(`channel ${channel}`);
  if (tls) {
    const verification = tls.verifiedBy ? `verified by ${tls.verifiedBy}` : "not verified";
    details.push(`${tls.protocol}, ${verification}`);
  } else if (host) {
    details.push("no TLS");
  }
  if (duration !== undefined) details.push(formatElapsedTime(duration));
  if (node) details.push(`on ${node}`);
  return details;
}

function TimelineEntry(event: TimelineEvent): JSX.Element {
  const { at, kind, address, text, related } = event;
  const details = eventDetails(event);
  return (
    <li class={toneOf(kind)}>
      <time dateTime={at}>{formatDateTime(at)}</time>
      <div>
        <p>
          <strong>{capitalize(kind)}</strong> {address}
        </p>
        <p>{related ? <a href={linkToMessage(related)}>{text}</a> : text}</p>
        {details.length > 0 && <p class="muted">{details.join(" · ")}</p>}
      </div>
    </li>
  );
}

export function Timeline({ timeline }: { timeline: TimelineEvent[] }): JSX.Element {
  const [isExpanded, setExpanded] = useState(false);
  const shortTimeline = withoutRepeatedDeferrals(timeline);
  const repeatCount = timeline.length - shortTimeline.length;
  const toggle = (
    <button class="link-button" aria-expanded={isExpanded} onClick={() => setExpanded(!isExpanded)}>
      {isExpanded ? "Hide" : "Show"} {formatCount(repeatCount, "repeated attempt")}
    </button>
  );
  return (
    <Card title="Timeline" aside={repeatCount > 0 && toggle}>
      <ol class="timeline">
        {(isExpanded ? timeline : shortTimeline).map((event) => (
          <TimelineEntry {...event} />
        ))}
      </ol>
    </Card>
  );
}
