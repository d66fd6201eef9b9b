/** Replays a message from a Postfix log, and compares the result with what Postfix did. It rejects only on a bug. */

import { findNamedListener, guessListener } from "../../../admin/plan/listeners.ts";
import type { MailToReplay, Replayer } from "../../../admin/plan/replay.ts";
import type { ReplayedAddress, SkippedCheck } from "../../../admin/plan/replay-recorder.ts";
import type { MessageComparison } from "../../../admin/plan/tally.ts";
import { toAbsentCopy, type Treatment } from "../../../admin/plan/treatment.ts";
import { UNKNOWN_RECIPIENT } from "../../../admin/rejections.ts";
import { LookupError } from "../../../base/net/dns.ts";
import type { ListenerConfig } from "../../../config/model/smtpd.ts";
import type { Origin } from "../../../mail/message/envelope.ts";
import type { UnknownClientFact } from "../../../policy/replay.ts";
import { findUnmatched, mayHaveForwardFile, wentToFilter } from "./destinations.ts";
import type { LoggedDelivery, LoggedVerdict } from "./events.ts";
import type { LoggedHop, LoggedMessage } from "./messages.ts";

type AddressComparison = MessageComparison["addresses"][number];

/** What Postfix did with one submitted address. */
interface LoggedFate {
  /** The deliveries to content filters that handed the mail back. */
  filters: LoggedDelivery[];
  deliveries: LoggedDelivery[];
  /** The addresses that Postfix found no route or mailbox for. */
  failures: LoggedDelivery[];
}

/** A longer chain of queue IDs is a loop. */
const MAX_LEGS = 10;

function listenerOfService(service: string, chosen: ReadonlyMap<string, string>): string | undefined {
  if (chosen.has(service)) return chosen.get(service);
  if (/(smtps|submissions)$/.test(service)) return ":465";
  if (service.endsWith("submission")) return ":587";
  const port = /(?:^|:)(\d+)$/.exec(service)?.[1];
  return port && `:${port}`;
}

function toOrigin(message: LoggedMessage, listeners: ReadonlyMap<string, string>): Origin | undefined {
  const { client, uid, sender, service = "" } = message;
  if (uid !== undefined) return { kind: "local", uid };
  // Postfix logs no source for its own bounces.
  if (!client) return sender === "" ? { kind: "notice", parent: "", to: "sender" } : undefined;
  const { address, name, helo = "unknown", protocol = "ESMTP", login, mechanism } = client;
  const listener = listenerOfService(service, listeners);
  return { kind: "smtp", client: address, name, helo, protocol, trusted: false, login, mechanism, listener };
}

function listUnknownFacts({ client }: LoggedMessage): UnknownClientFact[] {
  const facts: UnknownClientFact[] = ["tls"];
  // A record that names the protocol also names the HELO name, if the client gave one.
  if (client?.protocol === undefined) facts.push("helo");
  if (client?.name === undefined) facts.push("reverseName");
  return facts;
}

const isRoutingFailure = ({ program, status, dsn }: LoggedDelivery): boolean =>
  status === "bounced" &&
  (program === "error" || (dsn === "5.1.1" && ["local", "virtual"].includes(program)));

function followHop(hop: LoggedHop, fate: LoggedFate, legs: number): void {
  const addresses = [hop.to, hop.originalTo].map((address) => address.toLowerCase());
  const later = legs < MAX_LEGS ? [...(hop.next?.hops.values() ?? [])] : [];
  const continued = later.filter(({ originalTo }) => addresses.includes(originalTo.toLowerCase()));
  if (continued.length === 0) (isRoutingFailure(hop) ? fate.failures : fate.deliveries).push(hop);
  else if (hop.program !== "local") fate.filters.push(hop);
  for (const next of continued) followHop(next, fate, legs + 1);
}

function listFates({ hops, verdict }: LoggedMessage): Map<string, LoggedFate> {
  const fates = new Map<string, LoggedFate>();
  const fateOf = (address: string): LoggedFate => {
    const fate = fates.get(address) ?? { filters: [], deliveries: [], failures: [] };
    fates.set(address, fate);
    return fate;
  };
  for (const hop of hops.values()) followHop(hop, fateOf(hop.originalTo), 1);
  if (hops.size === 0 && verdict?.recipient !== undefined) fateOf(verdict.recipient);
  return fates;
}

/** The delivery agent stands for the channel, and the server that it reached for the next hop. */
function describeFate(
  address: string,
  fate: LoggedFate | undefined,
  verdict: LoggedVerdict | undefined,
): Treatment {
  const { filters = [], deliveries = [], failures = [] } = fate ?? {};
  const recipients = [...filters, ...deliveries].map(({ program, relay, to }) => ({
    channel: program,
    nextHop: relay.includes("[") ? relay : "",
    address: to,
  }));
  const route = { address, recipients, steps: [] };
  if (verdict) {
    const { action, reason, status } = verdict;
    if (action === "hold" || action === "discard") return { ...route, verdict: "OK", action, reason };
    return { ...route, verdict: status === "5.1.1" ? "USER" : "NAUTH", action, reason };
  }
  const [failure] = failures;
  if (failure && deliveries.length === 0) {
    return { ...route, recipients: [], verdict: "USER", action: "reject", reason: failure.reason };
  }
  return { ...route, verdict: "OK", action: "accept", badMembers: failure && failures.map(({ to }) => to) };
}

/** Resolves to "forwarded" if only a .forward file can tell. */
async function compareDestinations(
  { filters, deliveries }: LoggedFate,
  { queued, afterFilter }: ReplayedAddress,
  replayer: Replayer,
): Promise<"same" | "different" | "forwarded"> {
  const [filter = afterFilter && deliveries[0]] = filters;
  if (filter && !(afterFilter && (await wentToFilter(filter, queued, replayer)))) return "different";
  // The filter kept the mail, or handed it back in a way that the log does not connect with this message.
  if (filter && filters.length === 0) return "same";
  const recipients = afterFilter ?? queued;
  const unmatched = await findUnmatched(deliveries, recipients, replayer);
  if (unmatched.deliveries.length + unmatched.recipients.length === 0) return "same";
  const forwarders = new Set<unknown>();
  for (const recipient of recipients) {
    if (await mayHaveForwardFile(recipient, replayer)) forwarders.add(recipient);
  }
  return forwarders.size > 0 && unmatched.recipients.every((each) => forwarders.has(each))
    ? "forwarded"
    : "different";
}

async function compareAddress(
  replayed: ReplayedAddress,
  fate: LoggedFate | undefined,
  verdict: LoggedVerdict | undefined,
  skipped: SkippedCheck[],
  replayer: Replayer,
): Promise<AddressComparison> {
  const { treatment: after } = replayed;
  const before = describeFate(after.address, fate, verdict);
  if (after.verdict === "NS") return { before, after, isSame: false };
  if (before.action !== after.action) {
    const cause = skipped.find(({ check }) => verdict?.possibleCauses.includes(check));
    return cause
      ? { notCompared: `Postfix's verdict may be due to ${cause.check}` }
      : { before, after, isSame: false };
  }
  if (!fate || fate.deliveries.length === 0) return { before, after, isSame: true };
  try {
    const result = await compareDestinations(fate, replayed, replayer);
    if (result === "forwarded") return { notCompared: "a .forward file decides" };
    return { before, after, isSame: result === "same" };
  } catch (error) {
    if (!(error instanceof LookupError)) throw error;
    return {
      before,
      after: { ...after, verdict: "NS", action: "defer", reason: error.message },
      isSame: false,
    };
  }
}

/** Postfix may add a blind copy only after a content filter, where it belongs to no submitted address. */
function isDeliveredTo(address: string, { hops }: LoggedMessage): boolean {
  const laterHops = [...hops.values()].flatMap(({ next }) => [...(next?.hops.values() ?? [])]);
  return [...hops.values(), ...laterHops].some(
    ({ originalTo }) => originalTo.toLowerCase() === address.toLowerCase(),
  );
}

function findListener(origin: Origin, { config }: Replayer): ListenerConfig | undefined {
  if (origin.kind !== "smtp") return undefined;
  return findNamedListener(origin, config) ?? guessListener(origin, config);
}

/** `listeners` maps the names that Postfix's services log under to entries of `listen`. */
export async function compareWithPostfix(
  message: LoggedMessage,
  replayer: Replayer,
  listeners: ReadonlyMap<string, string>,
): Promise<MessageComparison> {
  const { sender, size, verdict, client } = message;
  const fates = listFates(message);
  const origin = toOrigin(message, listeners);
  const mail: MailToReplay = {
    origin: origin ?? { kind: "forward", parent: "" },
    sender,
    size,
    recipients: [...fates.keys()],
    names: { name: client?.name },
    unknownFacts: listUnknownFacts(message),
  };
  const skip = (notCompared: string): MessageComparison => ({
    mail,
    skipped: [],
    addresses: Array.from({ length: fates.size || 1 }, () => ({ notCompared })),
  });
  if (!origin || (sender === undefined && fates.size > 0)) {
    return skip("the log does not show the message's arrival");
  }
  if (verdict?.status === "5.3.4") {
    return skip("the log does not give the size of a message that was too large");
  }
  if (fates.size === 0 && (verdict?.isAfterRcpt || origin.kind !== "smtp")) {
    return skip("the log does not name the recipients");
  }

  const { addresses, skipped } = await replayer.replay(mail, findListener(origin, replayer));
  const comparisons: AddressComparison[] = [];
  for (const [address, replayed] of addresses) {
    if (fates.has(address) || address === UNKNOWN_RECIPIENT) {
      // The log does not connect this message with its way to the filter, so only the second leg is compared.
      const leg =
        message.isReinjected && replayed.afterFilter
          ? { ...replayed, queued: replayed.afterFilter, afterFilter: undefined }
          : replayed;
      comparisons.push(await compareAddress(leg, fates.get(address), verdict, skipped, replayer));
    } else if (message.isRemoved && !verdict && !isDeliveredTo(address, message)) {
      comparisons.push({ before: toAbsentCopy(address), after: replayed.treatment, isSame: false });
    }
  }
  return { mail, skipped, addresses: comparisons };
}
