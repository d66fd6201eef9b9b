/** The addresses that a message shows on its way out. The queued text never changes. */

import { type Address, formatAddress, tryParseAddress } from "../address/address.ts";
import { mapAddressList } from "../address/list.ts";
import { type Config, type TableEntry, type TableSpec } from "../config/model.ts";
import { type Field, formatHeader, holdsAddresses, readHeader, withValue } from "../message/header.ts";
import { concatenate, toBytes, utf8Bytes } from "../message/lines.ts";
import { bodyOf, headerOf, type Text } from "../message/text.ts";
import type { Tables } from "../tables/tables.ts";

export interface Rewritten {
  address: string;
  /** The entries that changed it, in order. */
  by: TableEntry[];
}

const AUTHOR_FIELD = /^(resent-)?(from|sender)$/;

export const isEmpty = (table: TableSpec): boolean => table.kind === "inline" && table.entries.length === 0;

/** `a.b.c` has the suffixes `.b.c` and `.c`. */
export function suffixesOf(host: string): string[] {
  const labels = host.split(".");
  return labels.slice(1).map((_, at) => `.${labels.slice(at + 1).join(".")}`);
}

/** A table's value is a whole address, or `@domain` to keep the name. */
export function substitute(value: string, local: string): string {
  return value.startsWith("@") ? formatAddress({ route: [], local, domain: value.slice(1) }) : value;
}

export class Rewriter {
  readonly #config: Config;
  readonly #tables: Tables;

  constructor(config: Config, tables: Tables) {
    this.#config = config;
    this.#tables = tables;
  }

  get isIdle(): boolean {
    const { senders, renames } = this.#config.routing.rules;
    return isEmpty(senders) && isEmpty(renames);
  }

  /** The most specific entry for an address: itself, its login, its domain, a suffix, and last `*`. */
  match(table: TableSpec, { local, domain = "" }: Address, useDefault = true): TableEntry | undefined {
    const find = (key: string): TableEntry | undefined => this.#tables.listed(table, key)[0];
    const isOurs = domain === "" || this.#config.ownDomains.includes(domain.toLowerCase());
    const domainKeys = [domain, ...suffixesOf(domain)].map((each) => `@${each}`);
    const keys = [
      `${local}@${domain}`,
      ...(isOurs ? [local] : []),
      ...domainKeys,
      ...(useDefault ? ["*"] : []),
    ];
    // An entry `name@*` exposes a user: it gives the masquerade that does not apply to them.
    const exempt = find(`${local}@*`)?.value;
    return keys.map(find).find((entry) => entry && !(entry.key.startsWith("@") && entry.value === exempt));
  }

  /** `isOurs`: the message began here or in our networks, and is now leaving. */
  sender(sender: string, isOurs: boolean): Rewritten {
    return this.#rewrite(sender, isOurs ? this.#config.routing.rules.senders : undefined, true);
  }

  async text(text: Text, isOurs: boolean): Promise<Text> {
    const original = await headerOf(text);
    const { fields } = await readHeader([original], Infinity);
    const header = formatHeader(fields.map((field) => this.#field(field, isOurs)));
    if (toBytes(header).equals(original)) return text;

    const size = text.size - text.headerSize + header.length;
    return {
      size,
      headerSize: header.length,
      eightBit: text.eightBit,
      read: () => concatenate(header, bodyOf(text)),
    };
  }

  #field(field: Field, isOurs: boolean): Field {
    if (!holdsAddresses(field)) return field;
    const { senders, shownRecipients } = this.#config.routing.rules;
    const isAuthor = AUTHOR_FIELD.test(field.name);
    // Reply-To may well name somebody else, so the sender that is forced on all mail is not put there.
    const table = isAuthor || field.name === "reply-to" ? senders : shownRecipients;
    return withValue(field, (value) =>
      mapAddressList(value, (bytes) => {
        const { address, by } = this.#rewrite(
          toBytes(bytes).toString(),
          isOurs ? table : undefined,
          isAuthor,
        );
        return by.length > 0 ? utf8Bytes(address) : bytes;
      }),
    );
  }

  #rewrite(written: string, table: TableSpec | undefined, useDefault: boolean): Rewritten {
    const parsed = tryParseAddress(written);
    if (!parsed) return { address: written, by: [] };
    const [renamed] = this.#tables.listed(this.#config.routing.rules.renames, parsed.domain ?? "");
    const current = { ...parsed, domain: renamed?.value ?? parsed.domain };
    const mapped = table && this.match(table, current, useDefault);
    const by = [renamed, mapped].filter((entry) => entry !== undefined);
    return {
      address: mapped ? substitute(mapped.value, current.local) : renamed ? formatAddress(current) : written,
      by,
    };
  }
}
