/**
 * From an address to its recipients, with the steps that led there.
 * RCPT, submit and `mmdf route` all ask this, so an explanation cannot differ from what happens.
 * It changes nothing, and rejects only on a bug: a lookup that fails is the verdict NS.
 */

import { parseAddress } from "../address/address.ts";
import type { Config } from "../config/model.ts";
import { accountFinder } from "../tables/accounts.ts";
import type { Tables } from "../tables/tables.ts";
import { Expansion, refusalFor } from "./expansion.ts";
import { Refused, type Site } from "./trail.ts";
import type { Routing, Source } from "./types.ts";

export const THIS_HOST: Source = { mayRelay: true };

export class Router {
  readonly #site: Site;

  constructor(config: Config, tables: Tables) {
    this.#site = { config, tables, findAccount: accountFinder(config) };
  }

  async route(address: string, { mayRelay }: Source): Promise<Routing> {
    const expansion = new Expansion(this.#site);
    const { trail, recipients, badMembers } = expansion;
    try {
      await expansion.add(parseAddress(address), { mayRelay });
      if (recipients.size === 0)
        throw new Refused("USER", "5.4.6", "the alias leads only back to itself, or to nobody");
      return { verdict: "OK", recipients: [...recipients.values()], badMembers, steps: trail.steps };
    } catch (error) {
      return { ...refusalFor(address, error), steps: trail.steps };
    }
  }
}
