/** The Message view, the console's `mmdf why`: a message's recipients, routing, timeline and content. */

import type { JSX } from "preact";
import { useState } from "preact/hooks";
import type { MessageHistory } from "../../admin/history.ts";
import type { RecipientStatus } from "../../admin/recipient-status.ts";
import { MAX_SEARCH_RESULTS, MAX_PREVIEW_BYTES } from "../limits.ts";
import { fetchResponses } from "./api.ts";
import { type ChangeAction, ChangeButtons } from "./change.tsx";
import { useQuery } from "./hooks.ts";
import { formatTimeAgo, formatDateTime, formatCount, formatDueTime, formatByteSize } from "./format.ts";
import { Badge, Card, EmptyState, Fact, Hint, QueryResultView, RoutingSteps } from "./components.tsx";
import { linkToMessage, type ViewParams } from "./navigation.ts";
import { Timeline } from "./timeline.tsx";

const isQueued = ({ state }: RecipientStatus): boolean =>
  ["waiting", "active", "held", "paused"].includes(state);

function availableActions(recipients: RecipientStatus[]): ChangeAction[] {
  const queued = recipients.filter(isQueued);
  const actions: ChangeAction[] = [];
  if (queued.some(({ state }) => state !== "held")) actions.push("retry", "hold");
  if (queued.some(({ state }) => state === "held")) actions.push("release");
  actions.push("reroute", "return", "delete");
  return actions;
}

function describeWait({ nextTry, awaitsCall, waitsFor }: RecipientStatus): string {
  if (waitsFor) return `waits for ${waitsFor.text}`;
  if (nextTry) return `next try ${formatDueTime(nextTry)}`;
  return awaitsCall ? "waits for a call" : "waits for a flush";
}

function recipientDetails(recipient: RecipientStatus): string[] {
  const { address, submitted, channel, nextHop, node, activeOn, state, attempts, expiry } = recipient;
  const details: string[] = [];
  if (submitted !== address) details.push(`sent to ${submitted}`);
  if (channel) details.push(nextHop ? `channel ${channel} to ${nextHop}` : `channel ${channel}`);
  if (node) details.push(`pinned to ${node}`);
  if (activeOn) details.push(`being delivered by ${activeOn}`);
  if (attempts > 0) details.push(formatCount(attempts, "attempt"));
  if (state === "waiting") details.push(describeWait(recipient));
  if (expiry) details.push(`expires ${formatDueTime(expiry)}`);
  if (recipient.isReporting) details.push("a DSN is about to be sent");
  return details;
}

function RecipientRow(recipient: RecipientStatus): JSX.Element {
  const { address, state, reason, hint } = recipient;
  return (
    <li>
      <p>
        <strong>{address}</strong> <Badge state={state} />
      </p>
      {reason && <p>{reason}</p>}
      <p class="muted">{recipientDetails(recipient).join(" · ")}</p>
      <Hint text={hint} />
    </li>
  );
}

async function fetchContent(id: string): Promise<{ header: string; body: string; isTruncated: boolean }> {
  const chunks = await fetchResponses({ op: "text", id });
  // atob returns a string with one character for each byte.
  const binary = chunks.map((chunk) => atob(chunk)).join("");
  const bytes = Uint8Array.from(binary.slice(0, MAX_PREVIEW_BYTES), (character) => character.charCodeAt(0));
  const text = new TextDecoder().decode(bytes).replaceAll("\r\n", "\n");
  const [header = "", ...paragraphs] = text.split("\n\n");
  return { header, body: paragraphs.join("\n\n"), isTruncated: binary.length > MAX_PREVIEW_BYTES };
}

function ContentPreview({ id }: { id: string }): JSX.Element {
  const query = useQuery(() => fetchContent(id), id, { isLive: false });
  return (
    <QueryResultView query={query}>
      {({ header, body, isTruncated }) => (
        <>
          <pre class="message-source muted">{header}</pre>
          <pre class="message-source">{body}</pre>
          {isTruncated && (
            <EmptyState>
              These are the first {formatByteSize(MAX_PREVIEW_BYTES)}. <code>mmdf queue show</code> has all of
              it.
            </EmptyState>
          )}
        </>
      )}
    </QueryResultView>
  );
}

function MessageFacts({ history }: { history: MessageHistory }): JSX.Element {
  const { id, messageId, sender, size, arrived, parent } = history;
  return (
    <dl class="properties">
      <Fact name="From">{sender || "<> (null sender)"}</Fact>
      <Fact name="Arrived">{`${formatDateTime(arrived)}, ${formatTimeAgo(arrived)}`}</Fact>
      {size > 0 && <Fact name="Size">{formatByteSize(size)}</Fact>}
      <Fact name="Queue ID">
        <code>{id}</code>
      </Fact>
      {messageId && (
        <Fact name="Message-ID">
          <code>{messageId}</code>
        </Fact>
      )}
      {parent && (
        <Fact name="Original message">
          <a href={linkToMessage(parent)}>{parent}</a>
        </Fact>
      )}
    </dl>
  );
}

function MessageDetails({ history }: { history: MessageHistory }): JSX.Element {
  const { id, subject, recipients, steps, timeline, omittedRecipients, isTimelineTruncated } = history;
  const [isContentShown, setContentShown] = useState(false);
  const isInQueue = recipients.some(isQueued);
  const toggle = (
    <button
      class="link-button"
      aria-expanded={isContentShown}
      onClick={() => setContentShown(!isContentShown)}
    >
      {isContentShown ? "Hide content" : "Show content"}
    </button>
  );
  return (
    <>
      <div class="heading space-between">
        <h1>{subject || "(no subject)"}</h1>
        {isInQueue && (
          <ChangeButtons
            actions={availableActions(recipients)}
            selector={{ ids: [id] }}
            scope={`Message ${id}`}
          />
        )}
      </div>
      <MessageFacts history={history} />
      <div class="two-columns">
        <div class="stack">
          <Card title="Recipients">
            <ul class="rows">
              {recipients.map((recipient) => (
                <RecipientRow {...recipient} />
              ))}
            </ul>
            {omittedRecipients && (
              <EmptyState>
                And {formatCount(omittedRecipients, "more recipient")}. Search for an address to see it.
              </EmptyState>
            )}
          </Card>
          {steps.length > 0 && (
            <Card title="Routing">
              <RoutingSteps steps={steps} />
            </Card>
          )}
        </div>
        <Timeline timeline={timeline} />
      </div>
      {isTimelineTruncated && (
        <p class="muted">
          The timeline leaves out earlier events. <code>mmdf why --all</code> has them all.
        </p>
      )}
      <Card title="Headers and body" aside={isInQueue ? toggle : "kept only while the message is queued"}>
        {isInQueue && isContentShown && <ContentPreview id={id} />}
      </Card>
    </>
  );
}

function SearchResults({ histories, query }: { histories: MessageHistory[]; query: string }): JSX.Element {
  const title =
    histories.length > MAX_SEARCH_RESULTS
      ? `The latest ${MAX_SEARCH_RESULTS}`
      : formatCount(histories.length, "message");
  return (
    <>
      <h1>Mail for “{query}”</h1>
      <Card title={title}>
        <ul class="rows">
          {histories
            .slice(0, MAX_SEARCH_RESULTS)
            .map(({ id, subject, sender, recipients, omittedRecipients = 0, arrived }) => (
              <li key={id} class="space-between">
                <div>
                  <p>
                    <a href={linkToMessage(id)}>{subject || "(no subject)"}</a>
                  </p>
                  <p class="muted">
                    {formatDateTime(arrived)} · from {sender || "<>"} to {recipients[0]?.address}
                    {recipients.length + omittedRecipients > 1 &&
                      ` +${recipients.length + omittedRecipients - 1}`}
                  </p>
                </div>
                <p>
                  {[...new Set(recipients.map(({ state }) => state))].map((state) => (
                    <Badge state={state} />
                  ))}
                </p>
              </li>
            ))}
        </ul>
      </Card>
    </>
  );
}

export function MessageView({ params }: { params: ViewParams }): JSX.Element {
  if (params.q === undefined) {
    return <EmptyState>Enter a queue ID, a Message-ID or an email address.</EmptyState>;
  }
  return <FoundMessages query={params.q} />;
}

function FoundMessages({ query }: { query: string }): JSX.Element {
  const search = useQuery(() => fetchResponses({ op: "why", query, count: MAX_SEARCH_RESULTS + 1 }), query);
  return (
    <QueryResultView query={search}>
      {(histories) =>
        histories[0] && histories.length === 1 ? (
          <MessageDetails key={histories[0].id} history={histories[0]} />
        ) : (
          <SearchResults histories={histories} query={query} />
        )
      }
    </QueryResultView>
  );
}
