/** The Search view, the console's `mmdf search`: delivered, bounced, rejected and queued mail, the newest first. */

import type { JSX } from "preact";
import type { SearchResult } from "../../admin/search.ts";
import { SELECTOR_OUTCOMES, type SelectorFilters } from "../../queue/selector.ts";
import { PAGE_SIZE } from "../limits.ts";
import { fetchResponses } from "./api.ts";
import { Badge, Card, EmptyState, QueryResultView } from "./components.tsx";
import { FormField, Select } from "./fields.tsx";
import { filtersToSelector, parseChoice } from "./filter-params.ts";
import { FilterForm, QUEUE_FIELDS, TextFilters } from "./filters.tsx";
import { formatCount, formatDateTime, formatNumber } from "./format.ts";
import { useQuery } from "./hooks.ts";
import { linkTo, linkToMessage, type ViewParams } from "./navigation.ts";
import { Pager, usePagerFocus } from "./pager.tsx";
import { parsePeriod, PeriodFields } from "./period.tsx";

const OUTCOMES = Object.fromEntries(SELECTOR_OUTCOMES.map((outcome) => [outcome, outcome]));

/** The history keeps no content. */
const FIELDS = QUEUE_FIELDS.filter((name) => name !== "content");

function searchToSelector({ since, until, outcome, ...filters }: ViewParams): SelectorFilters {
  const period = parsePeriod({ since, until });
  const selector = { ...filtersToSelector(filters), outcome: parseChoice("outcome", outcome, OUTCOMES) };
  // A selector's bound does not match, but the moment that `since` names should.
  if (period.since !== undefined) selector.arrivedAfter = period.since - 1;
  if (period.until !== undefined) selector.arrivedBefore = period.until;
  return selector;
}

function ResultRow({ history, matches }: SearchResult): JSX.Element {
  const { id, arrived, subject, sender, login, apiKey, user, client } = history;
  const sentBy = login ?? apiKey ?? user ?? client;
  return (
    <li>
      <time class="muted" dateTime={arrived}>
        {formatDateTime(arrived)}
      </time>
      <div>
        <a class="truncate" href={linkToMessage(id)} title={subject}>
          {subject || "(no subject)"}
        </a>
        <span class="truncate muted">
          from {sender || "<>"}
          {sentBy && ` · sent by ${sentBy}`}
        </span>
      </div>
      <div>
        {matches.map(({ outcome, address, count, reason }) => (
          <div key={outcome}>
            <span class="truncate" title={address}>
              <Badge state={outcome} /> {address}
              {count > 1 && <span class="muted"> +{formatNumber(count - 1)}</span>}
            </span>
            {outcome !== "delivered" && (
              <span class="truncate muted" title={reason}>
                {reason}
              </span>
            )}
          </div>
        ))}
      </div>
    </li>
  );
}

export function SearchView({ params }: { params: ViewParams }): JSX.Element {
  const { before, ...filters } = params;
  const { takesFocus, onTurn } = usePagerFocus(linkTo("search", filters));
  const query = useQuery(
    () => fetchResponses({ op: "search", selector: searchToSelector(filters), before, count: PAGE_SIZE + 1 }),
    params,
    { isLive: false },
  );
  return (
    <>
      <h1>Search</h1>
      <FilterForm view="search" verb="Search" filters={filters}>
        <TextFilters names={FIELDS} filters={filters} />
        <FormField label="Outcome">
          <Select name="outcome" emptyLabel="any" options={SELECTOR_OUTCOMES} param={filters.outcome} />
        </FormField>
        <PeriodFields params={filters} />
      </FilterForm>
      <QueryResultView query={query}>
        {(found) => {
          const results = found.slice(0, PAGE_SIZE);
          const lastId = found.length > PAGE_SIZE ? results.at(-1)?.history.id : undefined;
          const pages = {
            firstPage: before && linkTo("search", filters),
            nextPage: lastId && linkTo("search", { ...filters, before: lastId }),
            onTurn,
          };
          return (
            <Card title="Results" aside={<Pager {...pages} takesFocus={takesFocus} />}>
              {results.length === 0 ? (
                <EmptyState>No mail in the history matches.</EmptyState>
              ) : (
                <>
                  <ul class="rows results">
                    {results.map((result) => (
                      <ResultRow key={result.history.id} {...result} />
                    ))}
                  </ul>
                  <footer>
                    <span class="muted">
                      {formatCount(results.length, "message")} on this page, the newest first
                    </span>
                    <Pager {...pages} />
                  </footer>
                </>
              )}
            </Card>
          );
        }}
      </QueryResultView>
    </>
  );
}
