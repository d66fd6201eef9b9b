/** One address, followed through hosts, aliases and accounts to everyone who gets a copy. */

import { dirname, resolve } from "node:path";
import {
  type Address,
  AddressError,
  formatAddress,
  parseAddress,
  quoteLocal,
  tryParseAddress,
} from "../address/address.ts";
import type { Place } from "../config/diagnostics.ts";
import type { AliasTable, TableEntry } from "../config/model.ts";
import { LookupError } from "../system/dns.ts";
import { errorCause } from "../system/errors.ts";
import { readTextFile } from "../system/text-file.ts";
import { withoutComment } from "../tables/syntax.ts";
import { channelNamed, HostResolver } from "./hosts.ts";
import { type LocalPart, namesTarget, splitLocalPart } from "./local-part.ts";
import { type Member, mmdfMembers, sendmailMembers } from "./members.ts";
import { Refused, type Site, Trail } from "./trail.ts";
import { type Recipient, recipientKey, type Refusal, type Target } from "./types.ts";

/** What an address inherits from the alias that it is a member of. */
interface Context {
  mayRelay: boolean;
  /** The alias being expanded, in lower case. */
  alias?: string;
  /** May be a file or a command. */
  trusted?: boolean;
  /** Skip every alias table. */
  literal?: boolean;
  /** The tag that the alias was addressed with. */
  tag?: string;
  sender?: string | undefined;
}

interface AliasMatch {
  entry: TableEntry;
  from: AliasTable;
  /** What the entry's key left over. */
  tag: string;
}

const DEEPEST_NESTING = 50;

export function refusalFor(address: string, error: unknown): Refusal {
  const refusal = (verdict: Refusal["verdict"], status: string, text: string): Refusal => ({
    verdict,
    address,
    reason: { status, text },
  });
  if (error instanceof Refused) return refusal(error.verdict, error.status, error.message);
  if (error instanceof AddressError) return refusal("PARSE", "5.1.3", `bad address syntax: ${error.message}`);
  if (error instanceof LookupError) return refusal("NS", "4.4.3", error.message);
  throw error;
}

/** A tag added to anything else could come to name a host, a file or a command. */
function isPlainAddress(value: string): boolean {
  return !/[,|/]/.test(value) && /^[^%!@]+$/.test(tryParseAddress(value)?.local ?? "");
}

export class Expansion {
  readonly trail = new Trail();
  readonly recipients = new Map<string, Recipient>();
  readonly badMembers: Refusal[] = [];
  readonly #site: Site;
  readonly #hosts: HostResolver;
  /** Aliases and files already expanded; meeting one again adds nothing. */
  readonly #seen = new Set<string>();
  readonly #failedAliases = new Map<string, unknown>();

  constructor(site: Site) {
    this.#site = site;
    this.#hosts = new HostResolver(site, this.trail);
  }

  /** Throws what refusalFor understands. */
  async add(address: Address, context: Context): Promise<void> {
    const resolved = await this.#hosts.resolve(address);
    if (typeof resolved !== "string") return this.#addRemote(resolved, context);

    const { origin, routing } = this.#site.config;
    const { relayOnly, ownNames } = routing;
    // A bare name from this host belongs to the origin domain, which need not be delivered here.
    const isBare = address.domain === undefined && resolved === address.local && context.alias === undefined;
    const elsewhere = relayOnly || (isBare && context.mayRelay && !ownNames.includes(origin.toLowerCase()));
    if (resolved.toLowerCase() === "postmaster") return this.#addPostmaster(resolved, context, elsewhere);
    if (relayOnly && !context.mayRelay) throw new Refused("NAUTH", "5.7.1", "this host has no mailboxes");
    return this.#addLocal(resolved, context, elsewhere);
  }

  #addRemote(recipient: Recipient, context: Context): void {
    if (!context.mayRelay) throw new Refused("NAUTH", "5.7.1", "relaying denied");
    this.#keep(recipient, context);
  }

  #keep(recipient: Recipient, { sender }: Context): void {
    const key = recipientKey(recipient);
    if (!this.recipients.has(key)) this.recipients.set(key, { ...recipient, sender });
  }

  async #addLocal(local: string, context: Context, elsewhere: boolean): Promise<void> {
    const { config } = this.#site;
    const part = splitLocalPart(local, config.routing.tagCharacters);
    const alias = context.literal ? undefined : await this.#findAlias(part, context);
    if (alias) return this.#addAlias(alias, context);

    if (elsewhere) {
      const onward = await this.#hosts.sendOn({ route: [], local, domain: config.origin });
      if (typeof onward !== "string") return this.#addRemote(onward, context);
    }
    if (await this.#addAccount(part, context)) return;

    const badusers = channelNamed(this.#site, "badusers");
    if (!badusers?.relay) throw new Refused("USER", "5.1.1", "no such user here");
    this.trail.note(`${part.name} is unknown, so badusers passes it to ${badusers.relay}`, badusers.place);
    this.#keep(
      { channel: badusers.name, nextHop: badusers.relay, address: quoteLocal(part.name + part.suffix) },
      context,
    );
  }

  /** RFC 5321 §4.5.1: postmaster must be deliverable, whatever the configuration forgot. */
  async #addPostmaster(local: string, context: Context, elsewhere: boolean): Promise<void> {
    const { accounts, notices } = this.#site.config;
    const standIns = ["root", ...(accounts === "system" ? [] : accounts.slice(0, 1))];
    const before = { recipients: this.recipients.size, seen: this.#seen.has("postmaster") };
    for (const name of [local, ...standIns]) {
      if (name !== local) this.trail.note(`postmaster must have a mailbox; trying ${name}`);
      try {
        await this.#addLocal(name, { ...context, mayRelay: true }, elsewhere);
        if (before.seen || context.alias !== undefined || this.recipients.size > before.recipients) return;
      } catch (error) {
        if (!(error instanceof Refused)) throw error;
      }
    }
    this.#addTarget({ kind: "file", path: notices.deadLetter, alias: "postmaster" }, context);
  }

  async #addAccount(part: LocalPart, context: Context): Promise<boolean> {
    const { config, tables, findAccount } = this.#site;
    const { mailIds, localChannel } = config.routing;
    const find = async (name: string): ReturnType<typeof findAccount> => {
      const login = mailIds ? (await tables.first(mailIds, name))?.value : name;
      return login ? findAccount(login) : undefined;
    };
    const whole = part.name + part.suffix;
    const account =
      (await find(part.name)) ?? (part.suffix && !namesTarget(part) ? await find(whole) : undefined);
    if (!account) return false;

    const recipient = {
      channel: localChannel,
      nextHop: "",
      address: quoteLocal(whole),
      account: account.login,
    };
    this.trail.note(`${account.login} is an account`);
    if (!namesTarget(part)) {
      this.#keep(recipient, context);
      return true;
    }
    if (!context.trusted)
      throw new Refused("NAUTH", "5.7.1", "only a trusted alias may name a file or command");
    const [alias = "", rest] = [context.alias, part.suffix.slice(1)];
    const target: Target = part.suffix.startsWith("|")
      ? { kind: "pipe", command: rest, alias }
      : { kind: "file", path: rest, alias };
    this.#keep({ ...recipient, target }, context);
    return true;
  }

  #addTarget(target: Target, context: Context): void {
    const address = target.kind === "pipe" ? `|${target.command}` : target.path;
    this.#keep({ channel: this.#site.config.routing.localChannel, nextHop: "", address, target }, context);
  }

  async #findAlias(part: LocalPart, context: Context): Promise<AliasMatch | undefined> {
    if (namesTarget(part)) return undefined;
    const { config, tables } = this.#site;
    const whole = part.name + part.suffix;
    // An alias that lists itself means the account.
    if (context.alias === whole.toLowerCase()) return undefined;

    for (const from of config.routing.aliases) {
      if (part.bypass && from.bypassable) continue;
      const isSendmail = from.table.kind === "aliases";
      const tagged = isSendmail && part.suffix ? await tables.first(from.table, whole) : undefined;
      if (tagged) return { entry: tagged, from, tag: "" };
      const entry =
        context.alias === part.name.toLowerCase() ? undefined : await tables.first(from.table, part.name);
      if (!entry) continue;
      if (isSendmail) return { entry, from, tag: "" };
      // In MMDF a tag is passed on, and so only an alias of one plain address can take it.
      return part.suffix && !isPlainAddress(entry.value) ? undefined : { entry, from, tag: part.suffix };
    }
    return undefined;
  }

  async #addAlias({ entry, from, tag }: AliasMatch, context: Context): Promise<void> {
    const { config, tables } = this.#site;
    const alias = entry.key.toLowerCase();
    if (this.#failedAliases.has(alias + tag)) throw this.#failedAliases.get(alias + tag);
    if (!this.#firstSight(alias + tag)) return this.trail.note(`${entry.key} has been expanded already`);
    this.trail.note(`alias ${entry.key}: ${entry.value}`, entry.place);

    const isSendmail = from.table.kind === "aliases";
    const owner = isSendmail ? await tables.first(from.table, `owner-${alias}`) : undefined;
    const sender = owner
      ? formatAddress({ route: [], local: owner.key, domain: config.origin })
      : context.sender;
    if (owner) this.trail.note(`its bounces go to ${sender}`, owner.place);
    const members = (isSendmail ? sendmailMembers : mmdfMembers)(entry.value);
    const inner = { mayRelay: true, alias, trusted: from.trusted, tag, sender };
    await this.#addMembers(members, entry.place, inner, isSendmail).catch((error: unknown) => {
      this.#failedAliases.set(alias + tag, error);
      throw error;
    });
  }

  #firstSight(name: string): boolean {
    if (this.trail.depth >= DEEPEST_NESTING)
      throw new Refused("USER", "5.4.6", "aliases are nested too deeply");
    return !this.#seen.has(name) && this.#seen.add(name).size > 0;
  }

  /** A bad member does not spoil the rest. A failed lookup does: the whole address is tried again later. */
  async #addMembers(members: Member[], place: Place, context: Context, isSendmail: boolean): Promise<void> {
    const bad: Refusal[] = [];
    this.trail.depth++;
    try {
      for (const member of members) {
        try {
          await this.#addMember(member, place, context, isSendmail);
        } catch (error) {
          if (error instanceof LookupError) throw error;
          const refusal = refusalFor(member.kind === "address" ? member.text : (context.alias ?? ""), error);
          this.trail.note(`${member.text}: ${refusal.reason.text}`, {
            ...place,
            line: member.line ?? place.line,
          });
          bad.push({ ...refusal, sender: isSendmail ? context.sender : this.#site.config.notices.support });
        }
      }
    } finally {
      this.trail.depth--;
    }
    if (bad.length === members.length) {
      const unauthorized = bad.some(({ verdict }) => verdict === "NAUTH");
      const text = `the alias ${context.alias} leads to no valid address`;
      throw unauthorized ? new Refused("NAUTH", "5.7.1", text) : new Refused("USER", "5.1.1", text);
    }
    this.badMembers.push(...bad);
  }

  async #addMember(
    { kind, text }: Member,
    place: Place,
    context: Context,
    isSendmail: boolean,
  ): Promise<void> {
    const alias = context.alias ?? "";
    if (kind === "include") return this.#addInclusion(text, place, context, isSendmail);
    if (kind === "pipe" || kind === "file") {
      if (!context.trusted)
        throw new Refused("NAUTH", "5.7.1", "an included list may not name a file or command");
      return this.#addTarget(
        kind === "pipe" ? { kind, command: text, alias } : { kind, path: text, alias },
        context,
      );
    }

    const address = parseAddress(text);
    const part = splitLocalPart(address.local, "");
    const isTarget = !isSendmail && context.trusted && address.domain === undefined && namesTarget(part);
    // A command may hold % or !, which must not be read as a route.
    if (isTarget && !/[%!@]/.test(part.name)) return this.#addLocal(address.local, context, false);
    const tagged = { ...address, local: address.local + (context.tag ?? "") };
    return this.add(tagged, {
      ...context,
      trusted: context.trusted === true && !isSendmail,
      literal: kind === "account",
    });
  }

  async #addInclusion(written: string, place: Place, context: Context, isSendmail: boolean): Promise<void> {
    const [, path = written, host] = (isSendmail ? null : /^(.*)@([\w.-]+)$/.exec(written)) ?? [];
    if (host !== undefined) {
      const onward = await this.#hosts.resolve({ route: [], local: `:Include:${path}`, domain: host });
      if (typeof onward !== "string") return this.#addRemote(onward, context);
    }

    const file = resolve(dirname(place.file), path);
    if (!this.#firstSight(`\0${file}`)) return;
    let lines: string[];
    try {
      lines = readTextFile(file).split("\n").map(withoutComment);
    } catch (error) {
      throw new LookupError(`cannot read ${file}: ${errorCause(error)}`);
    }
    const split = isSendmail ? sendmailMembers : mmdfMembers;
    const members = lines.flatMap((text, index) =>
      split(text).map((member) => ({ ...member, line: index + 1 })),
    );
    this.trail.note(`including ${members.length} from ${file}`, { file });
    if (members.length > 0)
      await this.#addMembers(members, { file }, { ...context, trusted: false }, isSendmail);
  }
}
