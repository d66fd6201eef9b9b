/** The Summary view, the console's `mmdf queue summary`, and the Overview's cards that show its largest groups. */

import type { JSX } from "preact";
import type { QueueSummary, QueueSummaryGroup } from "../../admin/summary.ts";
import type { GROUPINGS } from "../../queue/views.ts";
import { fetchResponse } from "./api.ts";
import { Card, EmptyState, Hint, QueryResultView, ShareBar, Table, Tabs } from "./components.tsx";
import { filtersToSelector, GROUP_LABELS, labelOfGroup, parseGrouping } from "./filter-params.ts";
import { formatByteSize, formatCount, formatNumber, msSince } from "./format.ts";
import { formatShortDuration } from "../../base/text-format.ts";
import { useQuery } from "./hooks.ts";
import { linkTo, type ViewParams } from "./navigation.ts";

type Grouping = (typeof GROUPINGS)[number];

const MAX_OVERVIEW_GROUPS = 4;
const GROUPS_PER_STEP = 100;

/** The link lists exactly the mail that the summary has counted in this group. */
function GroupLink({
  by,
  group,
  filters,
}: {
  by: Grouping;
  group: QueueSummaryGroup;
  filters: ViewParams;
}): JSX.Element {
  return (
    <>
      <a href={linkTo("queue", { ...filters, by, group: group.key })}>{labelOfGroup(by, group.key)}</a>
      <Hint text={group.hint} />
    </>
  );
}

interface TopGroupsProps {
  title: string;
  by: Grouping;
  filters: ViewParams;
  emptyText: string;
}

export function TopGroupsCard({ title, by, filters, emptyText }: TopGroupsProps): JSX.Element {
  const selector = filtersToSelector(filters);
  const summary = useQuery(() => fetchResponse({ op: "summary", selector, by, count: MAX_OVERVIEW_GROUPS }));
  const { groups = [], omitted = 0 } = summary.value ?? {};
  const link = (
    <a href={linkTo("summary", { ...filters, by })}>
      {omitted > 0 ? `All ${formatCount(groups.length + omitted, by)}` : "Details"}
    </a>
  );
  return (
    <Card title={title} aside={groups.length > 0 && link}>
      <QueryResultView query={summary}>
        {() =>
          groups.length === 0 ? (
            <EmptyState>{emptyText}</EmptyState>
          ) : (
            <ul class="rows reasons">
              {groups.map((group) => (
                <li key={group.key}>
                  <span class={by === "reason" ? "badge warn" : "badge"}>
                    {formatNumber(group.recipients)}
                    <span class="visually-hidden"> recipients</span>
                  </span>
                  <div>
                    <GroupLink by={by} group={group} filters={filters} />
                  </div>
                </li>
              ))}
            </ul>
          )
        }
      </QueryResultView>
    </Card>
  );
}

function GroupTable({
  summary,
  by,
  filters,
}: {
  summary: QueueSummary;
  by: Grouping;
  filters: ViewParams;
}): JSX.Element {
  const { groups, omitted, recipients } = summary;
  const title = filters.state === undefined ? "Queued mail" : `Mail in the state “${filters.state}”`;
  return (
    <Card title={title} aside={formatCount(recipients, "recipient")}>
      {groups.length === 0 ? (
        <EmptyState>There is no such mail in the queue.</EmptyState>
      ) : (
        <Table
          titles={[GROUP_LABELS[by].title, "#Recipients", "#Messages", "#Size", "#Oldest"]}
          keptColumns={2}
        >
          {groups.map((group) => (
            <tr key={group.key}>
              <td class="main-cell">
                <GroupLink by={by} group={group} filters={filters} />
                <ShareBar part={group.recipients} whole={recipients} />
              </td>
              <td class="number">{formatNumber(group.recipients)}</td>
              <td class="number">{formatNumber(group.messages)}</td>
              <td class="number">{formatByteSize(group.bytes)}</td>
              <td class="number">{formatShortDuration(msSince(group.oldest))}</td>
            </tr>
          ))}
        </Table>
      )}
      {omitted > 0 && (
        <footer>
          <a href={linkTo("summary", { ...filters, by, limit: String(groups.length * 10) })}>
            Show more ({formatNumber(omitted)} left)
          </a>
        </footer>
      )}
    </Card>
  );
}

export function SummaryView({ params }: { params: ViewParams }): JSX.Element {
  const { by: typedGrouping = "sender", limit, state } = params;
  const filters = { state };
  const query = useQuery(async () => {
    const by = parseGrouping(typedGrouping);
    const count = Math.max(Math.floor(Number(limit)) || GROUPS_PER_STEP, 1);
    return {
      by,
      summary: await fetchResponse({ op: "summary", selector: filtersToSelector(filters), by, count }),
    };
  }, params);
  const tabs = Object.entries(GROUP_LABELS).map(([by, { title }]) => ({
    title,
    href: linkTo("summary", { ...filters, by }),
    isCurrent: by === typedGrouping,
  }));
  return (
    <>
      <div class="heading space-between">
        <h1>Summary</h1>
        <Tabs label="Group by" tabs={tabs} />
      </div>
      <QueryResultView query={query}>
        {(result) => <GroupTable {...result} filters={filters} />}
      </QueryResultView>
    </>
  );
}
