/** The filter forms of the Queue and Search views. */

import type { ComponentChildren, JSX } from "preact";
import { useLayoutEffect, useRef, useState } from "preact/hooks";
import { SELECTOR_STATES } from "../../queue/selector.ts";
import { AGES_MS, describeFilters, SIZES_BYTES, TEXT_FILTERS, type TextFilter } from "./filter-params.ts";
import { Select, FormField, Input, useChannels } from "./fields.tsx";
import { linkTo, type ViewParams, navigateOnSubmit, readForm } from "./navigation.ts";

export function TextFilters({
  names,
  filters,
}: {
  names: readonly TextFilter[];
  filters: ViewParams;
}): JSX.Element {
  return (
    <>
      {names.map((name) => (
        <FormField key={name} label={TEXT_FILTERS[name].label}>
          <Input name={name} placeholder={TEXT_FILTERS[name].placeholder} param={filters[name]} />
        </FormField>
      ))}
    </>
  );
}

interface FilterFormProps {
  view: string;
  verb: string;
  filters: ViewParams;
  /** Is told whether the fields differ from the filters that are in force. */
  onEdited?: (isEdited: boolean) => void;
  children: ComponentChildren;
}

export function FilterForm({ view, verb, filters, onEdited, children }: FilterFormProps): JSX.Element {
  const form = useRef<HTMLFormElement>(null);
  // A narrow window shows only the first two fields, unless another filter is in use or the user asks for more.
  const [isExpanded, setExpanded] = useState(false);
  const { by, group, ...fieldFilters } = filters;
  const isCollapsed =
    !isExpanded && Object.keys(fieldFilters).every((name) => name === "sender" || name === "recipient");
  function compareFields(): void {
    const typed: ViewParams = form.current ? readForm(form.current) : {};
    onEdited?.(Object.keys({ ...typed, ...filters }).some((name) => typed[name] !== filters[name]));
  }
  useLayoutEffect(compareFields, [linkTo(view, filters)]);
  return (
    <form
      ref={form}
      class={isCollapsed ? "card filters collapsed" : "card filters"}
      aria-label="Filters"
      onInput={compareFields}
      onSubmit={navigateOnSubmit(view)}
    >
      {children}
      <div class="buttons">
        <button class="primary">{verb}</button>
        {isCollapsed && (
          <button type="button" class="link-button show-more" onClick={() => setExpanded(true)}>
            More filters
          </button>
        )}
        {Object.keys(filters).length > 0 && <a href={linkTo(view)}>Clear</a>}
      </div>
      {by !== undefined && (
        <p class="whole-row">
          <input type="hidden" name="by" value={by} />
          <input type="hidden" name="group" value={group ?? ""} />
          Only mail {describeFilters({ by, group })}.{" "}
          <a href={linkTo(view, fieldFilters)}>Remove this filter</a>
        </p>
      )}
    </form>
  );
}

export const QUEUE_FIELDS = [
  "sender",
  "recipient",
  "domain",
  "subject",
  "content",
  "reason",
  "login",
  "client",
  "user",
  "apiKey",
] as const;

/** These fields appear only when a link from another view has set them. */
const LINKED_FIELDS = ["node", "heldFor"] as const;

export function QueueFilters({
  filters,
  onEdited,
}: Pick<FilterFormProps, "filters" | "onEdited">): JSX.Element {
  const channels = useChannels();
  const selectField = (name: string, label: string, options: readonly string[]): JSX.Element => (
    <FormField label={label}>
      <Select name={name} emptyLabel="any" options={options} param={filters[name]} />
    </FormField>
  );
  return (
    <FilterForm view="queue" verb="Filter" filters={filters} onEdited={onEdited}>
      <TextFilters
        names={[...QUEUE_FIELDS, ...LINKED_FIELDS.filter((name) => filters[name] !== undefined)]}
        filters={filters}
      />
      {selectField("state", "State", SELECTOR_STATES)}
      {selectField("channel", "Channel", channels)}
      {selectField("older", "Older than", Object.keys(AGES_MS))}
      {selectField("newer", "Newer than", Object.keys(AGES_MS))}
      {selectField("larger", "Larger than", Object.keys(SIZES_BYTES))}
      {selectField("smaller", "Smaller than", Object.keys(SIZES_BYTES))}
    </FilterForm>
  );
}
