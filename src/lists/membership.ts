/**
 * Changes a list's members, for requests by mail, one-click unsubscription, bounces and `mmdf list`.
 *
 * A change is a record in the state store, and never an edit of the list's file or table. It therefore needs no write
 * permission, and applies at once on every node. Addresses are in the form of `toMemberAddress`. The functions reject
 * as those of members.ts do.
 */

import type { MailingList } from "../config/model/lists.ts";
import { StateNamespace, type StateUpdate } from "../queue/state.ts";
import { localRoutingSource, type Router } from "../routing/router.ts";
import {
  MEMBER_RECORDS,
  type MemberRecord,
  memberRecordKey,
  type MembersContext,
  readConfiguredMembers,
} from "./members.ts";

/** Scripts read this as JSON, so its member names must not change. */
export interface ListedMember {
  address: string;
  status: MemberRecord["status"];
  /** The time of the last change. A member who is only in the file or table has none. */
  since?: string | undefined;
  /** The last bounce of a suspended member. */
  reason?: string | undefined;
}

/** The posts that have bounced since a member's last long spell without a bounce, by `memberRecordKey`. */
export const BOUNCED_POSTS = new StateNamespace<string[]>("list-bounces");

const MEMBERS_PER_BATCH = 500;

export class NotSubscribedError extends Error {}

/** Gives those of the addresses that are in the list's file or table. It maps their lower case to their spelling there. */
export async function findConfiguredMembers(
  list: MailingList,
  addresses: readonly string[],
  context: MembersContext,
): Promise<Map<string, string>> {
  const wanted = new Set(addresses.map((address) => address.toLowerCase()));
  const found = new Map<string, string>();
  for await (const members of readConfiguredMembers(list, context)) {
    for (const member of members) {
      if (wanted.has(member.toLowerCase())) found.set(member.toLowerCase(), member);
    }
  }
  return found;
}

/** Gives undefined for an address that the list does not know. */
export function memberStatusOf(
  record: MemberRecord | undefined,
  { isConfigured }: { isConfigured: boolean },
): MemberRecord["status"] | undefined {
  if (!record) return isConfigured ? "subscribed" : undefined;
  const hasLeftFile = record.status === "suspended" && !record.wasSubscribed && !isConfigured;
  return hasLeftFile ? undefined : record.status;
}

/** `spelling` is the address as the list has it. */
export async function findMemberStatus(
  list: MailingList,
  address: string,
  context: MembersContext,
): Promise<{ status: MemberRecord["status"] | undefined; isConfigured: boolean; spelling: string }> {
  const record = await MEMBER_RECORDS.get(context.state, memberRecordKey(list, address));
  const [configured] = (await findConfiguredMembers(list, [address], context)).values();
  const isConfigured = configured !== undefined;
  const spelling = configured ?? record?.address ?? address;
  return { status: memberStatusOf(record, { isConfigured }), isConfigured, spelling };
}

function toMemberUpdates(
  list: MailingList,
  address: string,
  record: MemberRecord | undefined,
): StateUpdate[] {
  const key = memberRecordKey(list, address);
  return [
    MEMBER_RECORDS.toUpdate(key, () => record && { value: record }),
    BOUNCED_POSTS.toUpdate(key, () => undefined),
  ];
}

/** This also ends a suspension. A configured member gets no record, so that deleting its line still removes it. */
export function toSubscribeUpdates(
  list: MailingList,
  address: string,
  { isConfigured }: { isConfigured: boolean },
): StateUpdate[] {
  const record: MemberRecord = { address, status: "subscribed", at: Date.now() };
  return toMemberUpdates(list, address, isConfigured ? undefined : record);
}

/** The record never expires, so that a script which rewrites the file cannot bring back somebody who has left. */
export const toUnsubscribeUpdates = (list: MailingList, address: string): StateUpdate[] =>
  toMemberUpdates(list, address, { address, status: "unsubscribed", at: Date.now() });

/** The commit rejects with NotSubscribedError if the member has left or been suspended in the meantime. */
export function toSuspendUpdate(list: MailingList, address: string, reason: string): StateUpdate {
  const at = Date.now();
  return MEMBER_RECORDS.toUpdate(memberRecordKey(list, address), (current) => {
    if (current && current.value.status !== "subscribed") throw new NotSubscribedError(address);
    return { value: { address, status: "suspended", at, reason, wasSubscribed: current !== undefined } };
  });
}

/** Says why an address cannot be subscribed, or gives undefined if it can. An address whose lookup fails passes. */
export async function findMemberProblem(
  list: MailingList,
  address: string,
  router: Router,
): Promise<string | undefined> {
  const routing = await router.route(address, localRoutingSource(""));
  if (routing.verdict === "NS") return undefined;
  if (routing.verdict !== "OK") return routing.reason.text;
  const loops = routing.recipients.some((recipient) => recipient.list?.address === list.address);
  return loops ? "it leads to the list itself" : undefined;
}

function toListedMember({ address, status, at, reason }: MemberRecord): ListedMember {
  return { address, status, since: at === undefined ? undefined : new Date(at).toISOString(), reason };
}

/** Yields every address that the list knows, in batches: those of the file or table in their order, then the others. */
export async function* listMembers(
  list: MailingList,
  context: MembersContext,
): AsyncGenerator<ListedMember[]> {
  const seen = new Set<string>();
  for await (const members of readConfiguredMembers(list, context)) {
    for (let start = 0; start < members.length; start += MEMBERS_PER_BATCH) {
      const addresses = members.slice(start, start + MEMBERS_PER_BATCH);
      const keys = addresses.map((address) => memberRecordKey(list, address));
      const records = await MEMBER_RECORDS.getMany(context.state, keys);
      const batch: ListedMember[] = [];
      for (const address of addresses) {
        const key = memberRecordKey(list, address);
        if (!seen.has(key)) batch.push(toListedMember(records.get(key) ?? { address, status: "subscribed" }));
        seen.add(key);
      }
      yield batch;
    }
  }
  let others: ListedMember[] = [];
  for await (const { key, value } of MEMBER_RECORDS.list(context.state, memberRecordKey(list, ""))) {
    if (!seen.has(key) && memberStatusOf(value, { isConfigured: false })) others.push(toListedMember(value));
    if (others.length < MEMBERS_PER_BATCH) continue;
    yield others;
    others = [];
  }
  yield others;
}
