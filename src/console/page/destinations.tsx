/** The Destinations view: dead, paused, backlogged and busy destinations, with buttons to pause and retry. */

import type { JSX } from "preact";
import type { SystemStatus } from "../../admin/status.ts";
import type { QueueSummary } from "../../admin/summary.ts";
import { fetchResponse } from "./api.ts";
import { ChangeButtons } from "./change.tsx";
import { FormField, Input } from "./fields.tsx";
import { type ActionResult, useQuery, useConsoleActions } from "./hooks.ts";
import {
  formatTimeAgo,
  formatCount,
  formatDueTime,
  formatNumber,
  formatPauseTarget,
  msSince,
  type PauseTarget,
} from "./format.ts";
import { formatShortDuration } from "../../base/text-format.ts";
import { Badge, Card, CountCell, EmptyState, Hint, QueryResultView, Table } from "./components.tsx";
import { linkTo, readForm } from "./navigation.ts";

const MAX_TABLE_ROWS = 10;

const patternsOverlap = (a: string, b: string): boolean => a === "*" || b === "*" || a === b;

async function pauseDelivery(target: Partial<PauseTarget>): Promise<ActionResult> {
  const result = await fetchResponse({ op: "pause", ...target });
  const waiting = formatCount(result.waiting, "recipient");
  return { text: `Paused ${formatPauseTarget(result)}, with ${waiting} waiting.`, tone: "good" };
}

async function resumeDelivery(target: PauseTarget): Promise<ActionResult> {
  const { waiting } = await fetchResponse({ op: "resume", ...target });
  const name = formatPauseTarget(target);
  // Pauses are resumed separately, so another one may still cover the same mail.
  const others = (await fetchResponse({ op: "status" })).paused.filter(
    ({ channel, destination }) =>
      patternsOverlap(channel, target.channel) && patternsOverlap(destination, target.destination),
  );
  if (others.length === 0) {
    return { text: `Resumed ${name}, with ${formatCount(waiting, "recipient")} waiting.`, tone: "good" };
  }
  return {
    text: `Removed the pause on ${name}. Still paused: ${others.map(formatPauseTarget).join(", ")}.`,
    tone: "warn",
  };
}

function PauseButton({ paused, ...target }: PauseTarget & Pick<SystemStatus, "paused">): JSX.Element {
  const { runAction } = useConsoleActions();
  const isPaused = paused.some(
    (existing) => existing.channel === target.channel && existing.destination === target.destination,
  );
  const verb = isPaused ? "Resume" : "Pause";
  return (
    <button
      aria-label={`${verb} ${formatPauseTarget(target)}`}
      onClick={() => void runAction(isPaused ? resumeDelivery(target) : pauseDelivery(target))}
    >
      {verb}
    </button>
  );
}

function PauseForm({ channels }: SystemStatus): JSX.Element {
  const { runAction } = useConsoleActions();
  function submit(event: Event & { currentTarget: HTMLFormElement }): void {
    event.preventDefault();
    const { channel, destination } = readForm(event.currentTarget);
    // With no destination, the request would pause everything.
    if (destination !== undefined) void runAction(pauseDelivery({ channel, destination }));
  }
  return (
    <form class="card filters pause-form" aria-label="Pause a destination" onSubmit={submit}>
      <FormField label="Destination to pause">
        <Input name="destination" param="" placeholder="a domain, a relay host or an account" required />
      </FormField>
      <FormField label="On channel">
        <select name="channel">
          <option value="">any</option>
          {channels.map(({ channel }) => (
            <option key={channel}>{channel}</option>
          ))}
        </select>
      </FormField>
      <div class="buttons">
        <button>Pause</button>
      </div>
    </form>
  );
}

function DeadCard({ dead, paused }: SystemStatus): JSX.Element {
  return (
    <Card title="Dead" aside="backed off after three failures in a row">
      {dead.length === 0 && <EmptyState>No destination is marked dead.</EmptyState>}
      <ul class="rows">
        {dead.map(({ channel, destination, waiting, until, reason, hint }) => (
          <li key={`${channel} ${destination}`} class="space-between">
            <div>
              <p>
                <a href={linkTo("queue", { channel, by: "destination", group: destination })}>
                  <strong>{destination}</strong>
                </a>{" "}
                <Badge state="dead" />
              </p>
              <p>{reason}</p>
              <p class="muted">
                channel {channel} · {formatCount(waiting, "recipient")} waiting · next try{" "}
                {formatDueTime(until)}
              </p>
              <Hint text={hint} />
            </div>
            <div class="buttons">
              <ChangeButtons
                actions={["retry"]}
                selector={{ channel, group: { by: "destination", key: destination } }}
                scope={`Mail for ${destination}`}
              />
              <PauseButton channel={channel} destination={destination} paused={paused} />
            </div>
          </li>
        ))}
      </ul>
    </Card>
  );
}

function PausedCard({ paused }: SystemStatus): JSX.Element {
  return (
    <Card title="Paused" aside="mail is still accepted, and waits">
      <ul class="rows">
        {paused.map(({ channel, destination, since, by }) => (
          <li key={`${channel} ${destination}`} class="space-between">
            <div>
              <p>
                <strong>{formatPauseTarget({ channel, destination })}</strong> <Badge state="paused" />
              </p>
              <p class="muted">
                {formatTimeAgo(since)}, by {by}
              </p>
            </div>
            <PauseButton channel={channel} destination={destination} paused={paused} />
          </li>
        ))}
      </ul>
    </Card>
  );
}

function BacklogCard({ groups, omitted, paused }: QueueSummary & Pick<SystemStatus, "paused">): JSX.Element {
  return (
    <Card
      title="Most mail queued"
      aside={
        omitted > 0 && <a href={linkTo("summary", { by: "destination" })}>and {formatNumber(omitted)} more</a>
      }
    >
      {groups.length === 0 ? (
        <EmptyState>The queue is empty.</EmptyState>
      ) : (
        <Table titles={["Destination", "#Recipients", "#Oldest", ""]}>
          {groups.map(({ key, recipients, oldest }) => (
            <tr key={key}>
              <td>
                {key ? <a href={linkTo("queue", { by: "destination", group: key })}>{key}</a> : "(no route)"}
              </td>
              <td class="number">{formatNumber(recipients)}</td>
              <td class="number">{formatShortDuration(msSince(oldest))}</td>
              <td>
                {key && (
                  <div class="buttons">
                    <ChangeButtons
                      actions={["retry"]}
                      selector={{ group: { by: "destination", key } }}
                      scope={`Mail for ${key}`}
                    />
                    <PauseButton channel="*" destination={key} paused={paused} />
                  </div>
                )}
              </td>
            </tr>
          ))}
        </Table>
      )}
    </Card>
  );
}

function BusiestCard({ daemon }: SystemStatus): JSX.Element {
  const busiest = daemon?.traffic.destinations.slice(0, MAX_TABLE_ROWS) ?? [];
  return (
    <Card title="Busiest" aside="in the last minute or two">
      {busiest.length === 0 ? (
        <EmptyState>There has been no recent traffic.</EmptyState>
      ) : (
        <Table titles={["Destination", "Channel", "#Delivered", "#Deferred", "#Failed"]}>
          {busiest.map(({ channel, name, delivered, deferred, failed }) => (
            <tr key={`${channel} ${name}`}>
              <td>{name}</td>
              <td class="muted">{channel}</td>
              {[delivered, deferred, failed].map((count) => (
                <CountCell count={count} />
              ))}
            </tr>
          ))}
        </Table>
      )}
    </Card>
  );
}

function ChannelsCard({ channels, paused }: SystemStatus): JSX.Element {
  return (
    <Card title="Channels">
      <Table titles={["Channel", "#Waiting", ""]}>
        {channels.map(({ channel, waiting }) => (
          <tr key={channel}>
            <td>
              <a href={linkTo("queue", { channel })}>{channel}</a>
            </td>
            <td class="number">{formatNumber(waiting)}</td>
            <td>
              <div class="buttons">
                <PauseButton channel={channel} destination="*" paused={paused} />
              </div>
            </td>
          </tr>
        ))}
      </Table>
    </Card>
  );
}

export function DestinationsView(): JSX.Element {
  const query = useQuery(() =>
    Promise.all([
      fetchResponse({ op: "status" }),
      fetchResponse({ op: "summary", selector: {}, by: "destination", count: MAX_TABLE_ROWS }),
    ]),
  );
  return (
    <>
      <h1>Destinations</h1>
      <QueryResultView query={query}>
        {([status, backlog]) => (
          <>
            <PauseForm {...status} />
            {status.paused.length > 0 && <PausedCard {...status} />}
            <DeadCard {...status} />
            <div class="two-columns">
              <div class="stack">
                <BacklogCard {...backlog} paused={status.paused} />
                <ChannelsCard {...status} />
              </div>
              <BusiestCard {...status} />
            </div>
          </>
        )}
      </QueryResultView>
    </>
  );
}
