/** The Report view's lists. A name links to the search for its mail in the same period. */

import type { JSX } from "preact";
import type { ClassRow, MailReport, ReportRow, ReportTls } from "../../admin/report/types.ts";
import { Card, CountCell, EmptyState, Fact, ShareBar, Table } from "./components.tsx";
import { GROUP_LABELS } from "./filter-params.ts";
import { formatNumber } from "./format.ts";
import { formatElapsedTime } from "../../base/text-format.ts";
import type { ViewParams } from "./navigation.ts";

export type SearchLink = (filters: ViewParams) => string;

type ListProps<Member extends keyof MailReport> = Pick<MailReport, Member> & { searchLink: SearchLink };

const NO_MAIL = "There was none in this period.";

function SenderTable({
  title,
  rows,
}: {
  title: string;
  rows: (ReportRow & { href: string; note?: string })[];
}): JSX.Element {
  if (rows.length === 0) return <EmptyState>{NO_MAIL}</EmptyState>;
  const most = Math.max(...rows.map(({ recipients }) => recipients));
  return (
    <Table titles={[title, "#Recipients", "#Bounced", "#Rejected", "#Messages"]} keptColumns={3}>
      {rows.map(({ name, href, note, recipients, bounced, rejected, messages }) => (
        <tr key={href}>
          <td class="main-cell">
            <a href={href}>{name}</a> {note && <span class="badge">{note}</span>}
            <ShareBar part={recipients} whole={most} />
          </td>
          {[recipients, bounced, rejected, messages].map((count) => (
            <CountCell count={count} />
          ))}
        </tr>
      ))}
    </Table>
  );
}

export function TopSendersCard({ senders, searchLink }: ListProps<"senders">): JSX.Element {
  const rows = senders.map((row) => {
    const name = row.name || "<>";
    return { ...row, name, href: searchLink({ sender: name }) };
  });
  return (
    <Card title="Top senders">
      <SenderTable title="Sender" rows={rows} />
    </Card>
  );
}

export function TopSourcesCard({ sources, searchLink }: ListProps<"sources">): JSX.Element {
  const rows = sources.map((row) => ({
    ...row,
    note: GROUP_LABELS[row.kind].title,
    href: searchLink({ [row.kind]: row.name }),
  }));
  return (
    <Card title="Top sources" aside="logins, API keys, users and clients">
      <SenderTable title="Source" rows={rows} />
    </Card>
  );
}

export function TopDestinationsCard({ destinations, searchLink }: ListProps<"destinations">): JSX.Element {
  return (
    <Card title="Top destinations">
      {destinations.length === 0 ? (
        <EmptyState>{NO_MAIL}</EmptyState>
      ) : (
        <Table titles={["Domain", "#Delivered", "#Bounced", "#Deferred", "#No TLS"]} keptColumns={3}>
          {destinations.map(({ name, delivered, bounced, deferred, unencrypted }) => (
            <tr key={name}>
              {/* A name in parentheses is a channel that delivers to local accounts. */}
              <td class="main-cell">
                {name.startsWith("(") ? name : <a href={searchLink({ domain: name })}>{name}</a>}
              </td>
              {[delivered, bounced, deferred, unencrypted].map((count) => (
                <CountCell count={count} />
              ))}
            </tr>
          ))}
        </Table>
      )}
    </Card>
  );
}

export function ReasonsCard({
  title,
  rows,
  tone,
}: {
  title: string;
  rows: ClassRow[];
  tone: "warn" | "bad";
}): JSX.Element {
  return (
    <Card title={title} aside={rows.length > 0 ? "by class, with an example" : "none"}>
      <ul class="rows reasons">
        {rows.map(({ class: name, status, example, count }) => (
          <li key={name ?? status}>
            <span class={`badge ${tone}`}>{formatNumber(count)}</span>
            <div>
              <p>{name ?? status}</p>
              <p class="muted">{example}</p>
            </div>
          </li>
        ))}
      </ul>
    </Card>
  );
}

export function DelaysCard({ delays }: Pick<MailReport, "delays">): JSX.Element {
  return (
    <Card title="Delays" aside={delays ? "from arrival to delivery" : "nothing was delivered"}>
      {delays && (
        <dl class="properties">
          <Fact name="Median">{formatElapsedTime(delays.median)}</Fact>
          <Fact name="90% within">{formatElapsedTime(delays.p90)}</Fact>
          <Fact name="99% within">{formatElapsedTime(delays.p99)}</Fact>
          <Fact name="Longest">{formatElapsedTime(delays.max)}</Fact>
        </dl>
      )}
    </Card>
  );
}

function formatShare(part: number, whole: number): string {
  if (whole === 0) return "no mail";
  // Rounding down keeps a few unencrypted messages from showing as 100%.
  return `${Math.floor((100 * part) / whole)}% of ${formatNumber(whole)}`;
}

export function TlsCard({ received, sent }: ReportTls): JSX.Element {
  const sentCount = sent.encrypted + sent.unencrypted;
  return (
    <Card title="TLS">
      <dl class="properties">
        <Fact name="Received with TLS">
          {formatShare(received.encrypted, received.encrypted + received.unencrypted)}
        </Fact>
        <Fact name="Sent with TLS">{formatShare(sent.encrypted, sentCount)}</Fact>
        <Fact name="Certificate verified">{formatShare(sent.verified, sentCount)}</Fact>
      </dl>
    </Card>
  );
}
