/** Translates between the uids that the queue records and the user names that people read and type. */

import { CommandError, Exit } from "../base/errors.ts";
import { parseNetwork, unmapIpv4 } from "../base/net/network.ts";
import { findUser } from "../base/os/posix.ts";
import { oneLine } from "../base/text-format.ts";
import { type SentByKind, sentByOf } from "../mail/message/sent-by.ts";
import { parseSource } from "../policy/volume/source.ts";
import type { QueuedMessage } from "../queue/queue.ts";
import type { SelectorFilters } from "../queue/selector.ts";

/** Who sent a message. Each member can be given to the filter of the same name. */
export type NamedSentBy = { [Kind in SentByKind]?: string | undefined };

const NAME_CACHE_MS = 10_000;

/** A listing would otherwise look up the same user for each message. */
let cache = { expiresAt: 0, names: new Map<number, Promise<string>>() };

/** Gives the uid itself if the user is unknown, or the lookup fails. */
export function userNameOf(uid: number): Promise<string> {
  if (performance.now() >= cache.expiresAt) {
    cache = { expiresAt: performance.now() + NAME_CACHE_MS, names: new Map() };
  }
  const name =
    cache.names.get(uid) ??
    findUser(uid).then(
      (user) => user?.name ?? String(uid),
      () => String(uid),
    );
  cache.names.set(uid, name);
  return name;
}

export async function describeSentBy({
  origin,
  isFromOtherNode,
}: Pick<QueuedMessage, "origin" | "isFromOtherNode">): Promise<NamedSentBy> {
  const { user: uid, ...others } = sentByOf(origin);
  if (uid === undefined) return others;
  // A uid from another machine must not be looked up in this machine's accounts.
  return { ...others, user: isFromOtherNode ? String(uid) : await userNameOf(uid) };
}

async function uidOfUser(user: string): Promise<string> {
  const uid = /^\d+$/.test(user) ? Number(user) : (await findUser(user))?.uid;
  if (uid === undefined) {
    throw new CommandError(
      Exit.usage,
      `there is no local user "${oneLine(user)}"; give a uid if it has been removed`,
    );
  }
  return String(uid);
}

async function resolveSource(written: string): Promise<string> {
  const source = parseSource(written);
  if (!source) {
    throw new CommandError(
      Exit.usage,
      `"${oneLine(written)}" is not a source, such as login:ann or client:192.0.2.7`,
    );
  }
  if (source.scope === "user") return `user:${await uidOfUser(source.name)}`;
  return source.scope === "apiKey" ? written : written.toLowerCase();
}

/** Replaces a user's name with the uid. Throws CommandError for an unknown user or a malformed client or source. */
export async function resolveSentByFilters<Filters extends SelectorFilters>(
  filters: Filters,
): Promise<Filters> {
  const { user, client, group, heldFor } = filters;
  if (client !== undefined && !parseNetwork(unmapIpv4(client))) {
    throw new CommandError(Exit.usage, `the client "${oneLine(client)}" is not an IP address or a network`);
  }
  const resolved = { ...filters };
  if (user !== undefined) resolved.user = await uidOfUser(user);
  if (heldFor !== undefined) resolved.heldFor = await resolveSource(heldFor);
  if (group?.by === "user" && group.key !== "") {
    resolved.group = { ...group, key: await uidOfUser(group.key) };
  }
  return resolved;
}
