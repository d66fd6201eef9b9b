/**
 * MMDF's authorization, which decides whether mail that arrived on one channel may leave by another.
 * The host test comes first, and then the user test for each side that has a policy.
 *
 * A decision carries MMDF's reason codes, which name the rule that matched:
 *
 * - `IH` and `OH`: the inbound or the outbound host is allowed without restriction.
 * - `HH`, `HC`, `CH` and `CC`: a source host or channel is allowed to reach a destination host or channel.
 * - `I` or `O`, and then `S`, `R` or `L`: the sender, the recipient or a list may use the inbound or outbound channel.
 * - `*I` and `*O`: no rule matched on that side, but its policy only logs or warns.
 */

import { formatAddress, tryParseAddress } from "../mail/address/address.ts";
import {
  findChannelConfig,
  type ChannelPolicy,
  type EnforcementMode,
  type TableEntry,
  type TableSpec,
} from "../config/model/config.ts";
import { splitTableValue } from "../config/tailor/lexer.ts";
import { isStaticTable } from "../tables/static-table.ts";
import { splitLocalPart } from "./local-part.ts";
import { type RoutingTrace, UnauthorizedError } from "./trace.ts";
import type { AuthorizationDecision, Recipient, RoutingContext, RoutingSource } from "./types.ts";

/** The inbound or the outbound side of a message's path through this host. */
interface Side {
  direction: "I" | "O";
  channel: string;
  host: string;
  /** Other spellings of `host` that the tables may use. */
  shortNames: string[];
  policy: ChannelPolicy | undefined;
  mode: EnforcementMode | undefined;
}

/** A reason code, with the table entry that caused it. */
interface Finding {
  code: string;
  entry?: TableEntry | undefined;
}

interface Evaluation {
  findings: Finding[];
  result: AuthorizationDecision["result"];
  /** For a rejection, the explanation that the sender gets. */
  explanation?: string;
}

/** One lookup of the host test. */
interface HostRule {
  /** The side whose policy has the table. */
  side: Side;
  table: TableSpec | undefined;
  key: string;
  /** The reason code if the entry's value is empty, which allows any peer. */
  code: string;
  /** The hosts and channels that the value may list, each with its reason code. */
  peers: { name: string; code: string }[];
}

/** An entry of the users table, whose value is `permission channel,channel`. */
interface UserEntry {
  entry: TableEntry;
  /** The first word of the value, as written. If it is not in PERMISSIONS, it is the reason for a rejection. */
  firstWord: string;
  /** The same word in lower case. */
  permission: string;
  channels: string[];
  /** True if the permission covers this user's role in the message. */
  coversRole: boolean;
  /** The sender, the recipient, or a recipient that is a list. */
  role: "S" | "R" | "L";
}

const PERMISSIONS = ["send", "recv", "list", "both", "expire"];
const SENDER_PERMISSIONS = ["send", "both"];
const RECIPIENT_PERMISSIONS = ["recv", "list", "both"];

const includesIgnoringCase = (names: string[], wanted: string): boolean =>
  names.some((name) => name.toLowerCase() === wanted.toLowerCase());

/** Replaces the mailbox in an address by the word `username`, which leaves the route that `directOnly` looks up. */
function toRouteKey(text: string): string {
  const address = tryParseAddress(text);
  const local = address?.local.replace(/^(.*!)?[^%!]*/, "$1username");
  return address && local ? formatAddress({ ...address, local }) : text;
}

/** MMDF calls this host by its `lname`, without `ldomain`. Either may have dots, so each split is given. */
function listLeadingNames(host: string): string[] {
  return Array.from(host.matchAll(/\./g), ({ index }) => host.slice(0, index));
}

/** Lists the lookups of the host test, in the order in which they are tried. */
function listHostRules(inbound: Side, outbound: Side): HostRule[] {
  const { channel: inChannel, policy: inPolicy } = inbound;
  const inHosts = [inbound.host, ...inbound.shortNames];
  const inHostPeers = (code: string): HostRule["peers"] => inHosts.map((name) => ({ name, code }));
  const { channel: outChannel, host: outHost, policy: outPolicy } = outbound;
  return [
    {
      side: outbound,
      table: outPolicy?.outDestinations,
      key: outHost,
      code: "OH",
      peers: [{ name: inChannel, code: "CH" }, ...inHostPeers("HH")],
    },
    ...inHosts.map((key) => ({
      side: inbound,
      table: inPolicy?.inSources,
      key,
      code: "IH",
      peers: [
        { name: outChannel, code: "HC" },
        { name: outHost, code: "HH" },
      ],
    })),
    {
      side: outbound,
      table: outPolicy?.outSources,
      key: inChannel,
      code: "CC",
      peers: [{ name: outHost, code: "CH" }],
    },
    ...inHosts.map((key) => ({
      side: outbound,
      table: outPolicy?.outSources,
      key,
      code: "IH",
      peers: [{ name: outHost, code: "HH" }],
    })),
    {
      side: inbound,
      table: inPolicy?.inDestinations,
      key: outChannel,
      code: "CC",
      peers: inHostPeers("HC"),
    },
    {
      side: inbound,
      table: inPolicy?.inDestinations,
      key: outHost,
      code: "OH",
      peers: inHostPeers("HH"),
    },
  ];
}

/** Rejects for a side that no user may use. An expired entry or one that states a reason gives the explanation. */
function rejectForSide(side: Side, users: UserEntry[]): Evaluation {
  const denial = users.find(({ permission }) => permission === "expire" || !PERMISSIONS.includes(permission));
  const statedReason = denial?.permission === "expire" ? "the authorization has expired" : denial?.firstWord;
  const code = `no rule for ${side.direction === "I" ? "arriving" : "leaving"}`;
  return {
    findings: [{ code, entry: denial?.entry }],
    result: "refused",
    explanation: statedReason || `channel ${side.channel} is restricted`,
  };
}

/** Runs the user test on each side that has a policy. `hostFindings` holds the host test's match, if any. */
function testUsers(sides: Side[], users: UserEntry[], hostFindings: Finding[]): Evaluation {
  const findings = [...hostFindings];
  let result: Evaluation["result"] = "allowed";
  for (const side of sides) {
    if (!side.mode) continue;
    const grant = users.find((user) => user.coversRole && includesIgnoringCase(user.channels, side.channel));
    if (grant) {
      findings.push({ code: side.direction + grant.role, entry: grant.entry });
      continue;
    }
    if (side.mode === "block") return rejectForSide(side, users);
    if (side.mode === "warn") result = "warned";
    findings.push({ code: `*${side.direction}` });
  }
  return { findings, result };
}

export class Authorizer {
  readonly #context: RoutingContext;
  readonly #source: RoutingSource;
  readonly #trace: RoutingTrace;

  constructor(context: RoutingContext, source: RoutingSource, trace: RoutingTrace) {
    this.#context = context;
    this.#source = source;
    this.#trace = trace;
  }

  /** Records the decision in the trace, and gives undefined if the mail is allowed. Rejects with LookupError. */
  async findRejection(recipient: Recipient): Promise<UnauthorizedError | undefined> {
    const inbound = this.#inboundSide();
    const outbound = this.#outboundSide(recipient);
    if (!inbound.mode && !outbound.mode) return undefined;

    const { address } = recipient;
    const { findings, result, explanation } = await this.#evaluate(inbound, outbound, address);
    const reason = findings.map(({ code }) => code).join(" ");
    this.#trace.decisions.push({
      address,
      inChannel: inbound.channel,
      outChannel: outbound.channel,
      user: this.#judgedSender,
      reason,
      result,
    });
    const path = `from ${inbound.host} on ${inbound.channel} to ${outbound.host || address} on ${outbound.channel}`;
    const place = findings.find(({ entry }) => entry)?.entry?.place;
    this.#trace.addStep(`authorization ${path}: ${result} (${reason})`, place);
    if (result !== "refused") return undefined;

    const { contact } = this.#context.config.authorization;
    const sender = this.#source.sender || "<>";
    return new UnauthorizedError(
      `${sender} is not authorized to send to ${address}: ${explanation}; ask ${contact}`,
    );
  }

  get #judgedSender(): string {
    return this.#source.login ?? this.#source.sender;
  }

  #inboundSide(): Side {
    const { config } = this.#context;
    const { via, sender } = this.#source;
    const channel = findChannelConfig(config, via?.channel ?? config.routing.localChannel);
    const sourceHost = via?.host ?? channel?.ownName ?? config.hostname;
    const usesRoute = channel?.policy.directOnly === true && sender !== "";
    // For local mail MMDF takes the route from the username, which has no domain.
    const localNames = usesRoute ? ["username"] : listLeadingNames(sourceHost);
    return {
      direction: "I",
      channel: channel?.name ?? via?.channel ?? "",
      host: usesRoute ? toRouteKey(sender) : sourceHost,
      shortNames: via ? [] : localNames,
      policy: channel?.policy,
      mode: channel?.policy.in,
    };
  }

  #outboundSide({ channel, nextHop, address }: Recipient): Side {
    const policy = findChannelConfig(this.#context.config, channel)?.policy;
    return {
      direction: "O",
      channel,
      host: policy?.directOnly && nextHop !== "" ? toRouteKey(address) : nextHop,
      shortNames: [],
      policy,
      mode: policy?.out,
    };
  }

  /** Passing either test is enough, unless a policy sets `hostAndUser`. */
  async #evaluate(inbound: Side, outbound: Side, address: string): Promise<Evaluation> {
    const sides = [inbound, outbound];
    const hostMatch = await this.#testHosts(inbound, outbound);
    if (hostMatch && !hostMatch.side.policy?.hostAndUser) return { findings: [hostMatch], result: "allowed" };
    const sideNeedingHost = sides.find(({ policy }) => policy?.hostAndUser);
    if (!hostMatch && sideNeedingHost) {
      return {
        findings: [{ code: "no host rule" }],
        result: "refused",
        explanation: `channel ${sideNeedingHost.channel} does not allow mail between these hosts`,
      };
    }
    const users = await this.#findUserEntries(address);
    return testUsers(sides, users, hostMatch ? [hostMatch] : []);
  }

  /** Finds the first host rule that allows the mail. */
  async #testHosts(inbound: Side, outbound: Side): Promise<(Finding & { side: Side }) | undefined> {
    for (const { side, table, key, code, peers } of listHostRules(inbound, outbound)) {
      if (!table || key === "") continue;
      const entry = await this.#context.tables.lookupFirst(table, key);
      if (!entry) continue;
      // The value of a DNS table is a host name or an IP address, and never a list of peers.
      const allowedPeers = isStaticTable(table) ? entry.value.match(/[^\s,"]+/g) : null;
      if (!allowedPeers) return { side, code, entry };
      const peer = peers.find(({ name }) => includesIgnoringCase(allowedPeers, name));
      if (peer) return { side, code: peer.code, entry };
    }
    return undefined;
  }

  /** Gives the entries in their order of precedence: a list, the sender, and then any other recipient. */
  async #findUserEntries(recipientAddress: string): Promise<UserEntry[]> {
    const sender = await this.#findUserEntry(this.#judgedSender, "S");
    const recipient =
      (await this.#findUserEntry(recipientAddress, "R")) ?? (await this.#findMailboxEntry(recipientAddress));
    const entries = recipient?.role === "L" ? [recipient, sender] : [sender, recipient];
    return entries.filter((entry) => entry !== undefined);
  }

  /** A local user's entry also covers `name=tag`, `name/file` and `name|command`. */
  async #findMailboxEntry(address: string): Promise<UserEntry | undefined> {
    const parsed = tryParseAddress(address);
    if (!parsed || parsed.domain !== undefined) return undefined;
    const { name, suffix } = splitLocalPart(parsed.local, this.#context.config.routing.tagCharacters);
    return suffix === "" ? undefined : this.#findUserEntry(name, "R");
  }

  /** The table lists local users without a domain. A recipient in a subdomain of this host counts as local. */
  async #findUserEntry(address: string, role: "S" | "R"): Promise<UserEntry | undefined> {
    const { config, tables } = this.#context;
    const hostname = config.hostname.toLowerCase();
    const domain = /@([^@]*)$/.exec(address)?.[1]?.toLowerCase();
    const isLocal = domain === hostname || (role === "R" && domain?.endsWith(`.${hostname}`));
    const key = isLocal ? address.slice(0, address.lastIndexOf("@")) : address;
    if (!config.authorization.users || key === "") return undefined;
    const entry = await tables.lookupFirst(config.authorization.users, key);
    if (!entry) return undefined;

    const [firstWord = "", ...channels] = splitTableValue(entry.value);
    const permission = firstWord.toLowerCase();
    const coversRole = (role === "S" ? SENDER_PERMISSIONS : RECIPIENT_PERMISSIONS).includes(permission);
    const isList = role === "R" && permission === "list";
    return { entry, firstWord, permission, channels, coversRole, role: isList ? "L" : role };
  }
}
