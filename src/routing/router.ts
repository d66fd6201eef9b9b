/**
 * From an address to its recipients, with the steps that led there.
 * RCPT, submit and `mmdf route` all ask this, so an explanation cannot differ from what happens.
 * It changes nothing, and rejects only on a bug: a lookup that fails is the verdict NS.
 */

import { parseAddress, tryParseAddress } from "../address/address.ts";
import type { Config, TableEntry } from "../config/model.ts";
import { accountFinder } from "../tables/accounts.ts";
import type { Tables } from "../tables/tables.ts";
import { Expansion, refusalFor } from "./expansion.ts";
import { fromAliasTable } from "./lookups.ts";
import { isEmpty, Rewriter } from "./rewriting.ts";
import { Refused, type Site } from "./trail.ts";
import type { Recipient, Routing, Source } from "./types.ts";

export const fromThisHost = (sender: string): Source => ({ mayRelay: true, sender });

export class Router {
  readonly rewriter: Rewriter;
  readonly #site: Site;

  constructor(config: Config, tables: Tables) {
    this.rewriter = new Rewriter(config, tables);
    this.#site = { config, tables, findAccount: accountFinder(config) };
  }

  async route(address: string, { mayRelay, sender }: Source): Promise<Routing> {
    const expansion = new Expansion(this.#site, mayRelay ? this.#senderRoute(sender) : undefined);
    const { trail, recipients, badMembers } = expansion;
    try {
      await expansion.add(parseAddress(address), { mayRelay });
      if (recipients.size === 0) {
        throw new Refused("USER", "5.4.6", "the alias leads only back to itself, or to nobody");
      }
      return { verdict: "OK", recipients: [...recipients.values()], badMembers, steps: trail.steps };
    } catch (error) {
      return { ...refusalFor(address, error), steps: trail.steps };
    }
  }

  /** The files and commands that an alias names now, each with the file that says so. Rejects with LookupError. */
  async targetsOf(alias: string): Promise<(Recipient & { file: string })[]> {
    const { config, tables } = this.#site;
    const targets: (Recipient & { file: string })[] = [];
    for (const from of config.routing.aliases.filter(({ trusted }) => trusted)) {
      const entry = await tables.first(from.table, alias);
      if (!entry) continue;
      const expansion = new Expansion(this.#site);
      await expansion.addTargetsOf(fromAliasTable(from, entry));
      for (const each of expansion.recipients.values()) {
        if (each.target) targets.push({ ...each, file: entry.place.file });
      }
    }
    return targets;
  }

  /** By the sender as submitted, or else as it will be shown. */
  #senderRoute(sender: string): TableEntry | undefined {
    const { senderRoutes } = this.#site.config.routing.rules;
    if (isEmpty(senderRoutes)) return undefined;
    const addresses = [sender, this.rewriter.sender(sender, true).address].flatMap(
      (each) => tryParseAddress(each) ?? [],
    );
    return addresses.flatMap((address) => this.rewriter.match(senderRoutes, address) ?? [])[0];
  }
}
