/**
 * Expands one address, through hosts, virtual addresses, aliases and accounts, into all of its recipients.
 * This file has the order of the steps. local-names.ts, alias-expander.ts and recipient-collector.ts carry them out.
 *
 * A bad address throws RoutingError or AddressError, and a failed lookup throws LookupError.
 * `toRoutingRejection` turns any of the three into a result.
 */

import { type Address, formatAddress } from "../mail/address/address.ts";
import { hasChannelPolicies, type TableEntry } from "../config/model/config.ts";
import { oneLine } from "../base/text-format.ts";
import { Authorizer } from "./authorization.ts";
import { AddressMaps, type QualifiedAddress } from "./address-maps.ts";
import { hasFurtherHops, HostResolver, type LocalAddress, type RoutedAddress } from "./hosts.ts";
import { KnownRecipients, listsRecipients } from "./known-recipients.ts";
import { RouteTables } from "./route-tables.ts";
import { VirtualAliases } from "./virtual-aliases.ts";
import { type LocalPart, splitLocalPart } from "./local-part.ts";
import { findCatchAll, findVirtual, findMoved } from "./lookups.ts";
import { RoutingError, RoutingTrace, unknownUserError, toRoutingRejection } from "./trace.ts";
import type { RoutingContext, RoutingRequest } from "./types.ts";
import { AliasExpander } from "./alias-expander.ts";
import { findListAddress, type ListAddress, routeListAddress } from "./lists.ts";
import { LocalNameResolver } from "./local-names.ts";
import { type ExpansionScope, RecipientCollector, type ExpansionParts } from "./recipient-collector.ts";

const SRS_FAILURES = {
  forged: "invalid SRS address: it was not issued by this host",
  expired: "this SRS address has expired",
};

export class AddressExpansion {
  readonly trace = new RoutingTrace();
  readonly collector: RecipientCollector;
  readonly aliases: AliasExpander;
  readonly #parts: ExpansionParts;
  readonly #virtualAliases: VirtualAliases;
  readonly #localNames: LocalNameResolver;
  readonly #checksRecipients: boolean;

  /** With no `request`, the channels' policies are not applied. */
  constructor(context: RoutingContext, request?: RoutingRequest, senderRoute?: TableEntry) {
    const source = request?.source;
    const { trace } = this;
    const authorizer =
      source && !source.skipsAuthorization && hasChannelPolicies(context.config)
        ? new Authorizer(context, source, trace)
        : undefined;
    const maps = new AddressMaps(context, trace);
    this.#parts = {
      context,
      trace,
      maps,
      authorizer,
      hosts: new HostResolver(context, trace, authorizer, senderRoute),
      routes: new RouteTables(context, maps, trace, source),
      known: new KnownRecipients(context, maps, trace),
      request,
    };
    this.#checksRecipients = source?.skipsRecipientCheck !== true;
    this.#virtualAliases = new VirtualAliases(context, maps);
    this.collector = new RecipientCollector(this.#parts);
    this.aliases = new AliasExpander(this.#parts, this.collector, (member, scope) => this.add(member, scope));
    const isFromNetwork = source !== undefined && (source.isSmtp === true || !source.mayRelay);
    this.#localNames = new LocalNameResolver(this.#parts, {
      collector: this.collector,
      aliases: this.aliases,
      addRouted: (routed, scope) => this.#addRouted(routed, scope),
      checksRecipients: isFromNetwork && this.#checksRecipients,
    });
  }

  /** Adds the recipients that an address leads to. */
  async add(address: Address, scope: ExpansionScope): Promise<void> {
    // SRS is reversed before hosts are resolved, because a % or ! in the original sender is not a route for us.
    const originalSender = this.#reverseSrs(address);
    if (originalSender) return this.add(originalSender, { mayRelay: true, sender: scope.sender });

    const located = await this.#parts.hosts.locate(address);
    if ("host" in located) return this.#addRouted(located, scope);
    return "channel" in located
      ? this.collector.addRemote(located, scope)
      : this.#addAtThisHost(located, scope);
  }

  /** Adds an address in a local or a virtual domain, or one that has no domain. */
  async #addAtThisHost(resolved: LocalAddress, scope: ExpansionScope): Promise<void> {
    const { origin, routing } = this.#parts.context.config;
    const { local, isVirtual, domain = origin } = resolved;
    const part = splitLocalPart(local, routing.tagCharacters);
    const address = { local, domain, isLocal: !isVirtual };
    // An alias member with no domain is a local name, and so is a virtual address that lists itself.
    const isLocalName = scope.alias !== undefined && resolved.domain === undefined;
    const usesTables =
      isVirtual || (!isLocalName && !scope.isLocalAliasMember && (scope.mayRelay || !routing.relayOnly));

    if (usesTables && (await this.#tryCanonical(address, scope))) return;
    const listAddress = scope.skipsAliases ? undefined : findListAddress(this.#parts.context.config, address);
    if (listAddress) return this.#addListAddress(listAddress, scope);
    await this.#rejectIfMoved(part, resolved);
    const virtual = isLocalName ? undefined : await findVirtual(this.#parts.context, part, domain);
    if (virtual && virtual.name !== scope.alias) return this.aliases.redirect(virtual, scope);
    if (usesTables && !virtual && (await this.#tryVirtualTables(address, scope))) return;
    await this.#rejectIfInMovedTables(address);

    const isPostmaster = local.toLowerCase() === "postmaster";
    const standing = isVirtual
      ? "unknown"
      : await this.#localNames.applyLocalRoutes(resolved, address, scope);
    if (standing === "routed") return;
    // A domain from a table has only the addresses that the tables list, as in Postfix.
    if (isPostmaster && (!isVirtual || this.#isSpelledOut(domain))) {
      return this.#localNames.addPostmaster(resolved, scope);
    }
    if (standing !== "unknown" && (await this.#localNames.tryAddLocal(resolved, scope))) return;

    const catchAll = isLocalName ? undefined : await findCatchAll(this.#parts.context, part, domain);
    if (catchAll) return this.aliases.redirect(catchAll, scope);
    if (standing !== "unknown" && (await this.#localNames.tryAddUnknownUser(part, address, scope))) return;
    if (standing !== "listed") throw unknownUserError();
    this.collector.isListed = true;
    this.collector.badMembers.push(
      toRoutingRejection(formatAddress({ route: [], local, domain }), unknownUserError()),
    );
  }

  /** Adds an address in a domain that is hosted on a channel, relayed for, or foreign. */
  async #addRouted(routed: RoutedAddress, scope: ExpansionScope): Promise<void> {
    const { channel, host, rest } = routed;
    const domain = host.toLowerCase();
    const address = {
      local: rest.domain === undefined ? rest.local : formatAddress(rest),
      domain: host,
      isLocal: false,
    };
    // A gateway must not accept from untrusted clients an address that the host behind it would relay again.
    const isOwn = routed.reason !== "sender" && !hasFurtherHops(routed);
    const isInbound = isOwn && channel?.inbound === true;
    const isPermitted = scope.mayRelay || isInbound;
    const part = splitLocalPart(address.local, this.#parts.context.config.routing.tagCharacters);
    const hasAliases = isOwn && this.#isSpelledOut(domain);

    if (isPermitted && (await this.#tryCanonical(address, scope))) return;
    const listAddress =
      isOwn && routed.reason === "listed" ? findListAddress(this.#parts.context.config, address) : undefined;
    if (listAddress) return this.#addListAddress(listAddress, scope);
    if (hasAliases || (isInbound && channel.traits.finalDelivery)) {
      await this.#rejectIfMoved(part, { local: address.local, domain, isVirtual: true });
    }
    const virtual = hasAliases
      ? await findVirtual(this.#parts.context, part, domain, { isHosted: true })
      : undefined;
    if (virtual && virtual.name !== scope.alias) return this.aliases.redirect(virtual, scope);
    if (isPermitted && (await this.#tryVirtualTables(address, scope))) return;
    if (isPermitted) await this.#rejectIfInMovedTables(address);
    const route = isPermitted ? await this.#parts.routes.chooseForRouted(routed, address) : undefined;

    // What a table of aliases leads to is not checked, as in Postfix. The server behind the channel decides.
    const isChecked =
      this.#checksRecipients &&
      channel !== undefined &&
      listsRecipients(channel) &&
      !scope.virtualPath &&
      (isOwn || (routed.reason === "listed" && !channel.knownRecipients));
    const isKnown = isChecked && (await this.#parts.known.isOnChannel(channel, address));
    const catchAll =
      hasAliases && !isKnown && !virtual ? await findCatchAll(this.#parts.context, part, domain) : undefined;
    // A catch-all does not take back its own members, which are mailboxes.
    if (catchAll && !scope.alias?.startsWith(`@${domain} `)) return this.aliases.redirect(catchAll, scope);
    if (isChecked && !isKnown) throw unknownUserError();
    if (!isPermitted || !route) {
      return this.collector.addRemote(await this.#parts.hosts.toRecipient(routed, channel), scope);
    }
    if (!route.channel.traits.deliversToAccounts) {
      return this.collector.addOnChannel(routed, address, route, scope);
    }

    const localScope = { ...scope, mayRelay: true, isRoutedHere: true };
    const isFound = await this.#localNames.tryAddLocal(
      { local: address.local, domain, isVirtual: false },
      localScope,
    );
    if (!isFound) throw unknownUserError();
  }

  async #addListAddress(address: ListAddress, scope: ExpansionScope): Promise<void> {
    const routed = routeListAddress(address);
    if ("members" in routed) return this.aliases.redirect(routed, scope);
    const { list, role } = address;
    const relation = role === "post" ? "a mailing list" : `the ${role} address of the list ${list.address}`;
    this.#parts.trace.addStep(`${routed.address} is ${relation}`, list.place);
    this.collector.addRemote(routed, { ...scope, mayRelay: true });
  }

  #isSpelledOut(domain: string): boolean {
    return Object.hasOwn(this.#parts.context.config.routing.maps.spelledOutDomains, domain.toLowerCase());
  }

  async #tryCanonical(address: QualifiedAddress, scope: ExpansionScope): Promise<boolean> {
    if (scope.virtualPath || this.#parts.context.config.routing.maps.canonical.length === 0) return false;
    const redirection = await this.#virtualAliases.findCanonical(address);
    if (redirection) await this.aliases.redirect(redirection, scope);
    return redirection !== undefined;
  }

  async #tryVirtualTables(address: QualifiedAddress, scope: ExpansionScope): Promise<boolean> {
    if (!this.#parts.context.config.routing.maps.virtual) return false;
    const redirection = await this.#virtualAliases.findVirtual(address, scope.virtualPath);
    if (redirection) await this.aliases.redirect(redirection, scope);
    return redirection !== undefined;
  }

  /** Gives the original sender if this is one of our SRS addresses, to which bounces come back. */
  #reverseSrs(address: Address): Address | undefined {
    const { srs, config } = this.#parts.context;
    const original = srs?.reverse(address);
    if (typeof original === "string") throw new RoutingError("USER", "5.1.1", SRS_FAILURES[original]);
    if (original) {
      this.trace.addStep(`this is an SRS address for ${formatAddress(original)}`, config.srs?.place);
    }
    return original;
  }

  /** RFC 5321 §3.4: the mail is rejected, and the sender is told the new address. */
  async #rejectIfMoved(part: LocalPart, address: LocalAddress): Promise<void> {
    this.#rejectAsMoved(await findMoved(this.#parts.context, part, address));
  }

  async #rejectIfInMovedTables(address: QualifiedAddress): Promise<void> {
    const { moved } = this.#parts.context.config.routing.maps;
    if (moved) this.#rejectAsMoved((await this.#parts.maps.find(moved, address))?.entry);
  }

  #rejectAsMoved(moved: TableEntry | undefined): void {
    if (!moved) return;
    this.trace.addStep(`${moved.key} has moved`, moved.place);
    throw new RoutingError("USER", "5.1.6", `this user has moved; please write to ${oneLine(moved.value)}`);
  }
}
