/**
 * Sorts mail into lanes. A lane holds mail of one priority, sender and size, first come first served, and the
 * lanes of a destination take turns (see turns.ts). Each recipient is stored with the number of its lane.
 *
 * Senders are hashed into groups, and each gets one of its group's places, so the number of lanes is bounded however
 * many senders there are. Senders share a place only if their group has more of them than places. Lane 0 has the mail that an earlier release queued. The layout of the number is part of the stored
 * format, but the choice of a lane is not: it affects only the order of delivery.
 */

import type { Origin, Priority } from "../mail/message/envelope.ts";
import { type Destination, destinationKey, destinationOf, type NewMessage } from "./queue.ts";

// From the lowest bits up, a lane's number has the size, the sender, the group of senders and the priority.
const SENDER_SHIFT = 3;
const GROUP_SHIFT = 7;
const PRIORITY_SHIFT = 17;
const SENDERS_PER_GROUP = 16;
const GROUP_COUNT = 1023;
const PRIORITY_BY_CODE: readonly Priority[] = ["normal", "urgent", "bulk"];

/** This bit marks mail that an operator has put next. The mark lasts for one attempt. */
export const NEXT_LANE_BIT = 1 << 19;

/** The most recipients at one destination for each size of message but the largest. */
const SIZE_LIMITS = [1, 9, 99, 999, 9999];

/** A tag, a number or a long token suggests that the address differs from message to message, as with VERP. */
const VARYING_PART = /[+=\d]|[a-z]{20}/;
/** The first word of such an address, without a serial number. A random token has none. */
const FIRST_WORD = /^[a-z]{3,19}(?=\d*(?:[^a-z\d]|$))/;

export type LaneClass = Priority | "next";

export function classOfLane(lane: number): LaneClass {
  return lane & NEXT_LANE_BIT ? "next" : (PRIORITY_BY_CODE[lane >> PRIORITY_SHIFT] ?? "normal");
}

/** Returns the keys of the lane's group of senders, of its sender, and of the lane itself. */
export const pathOfLane = (lane: number): number[] => [lane >> GROUP_SHIFT, lane >> SENDER_SHIFT, lane];

/** FNV-1a. */
function hashText(text: string): number {
  let hash = 0x811c9dc5;
  for (let index = 0; index < text.length; index++) {
    hash = Math.imul(hash ^ text.charCodeAt(index), 0x01000193);
  }
  return hash >>> 0;
}

/** Gives all the VERP addresses of one mailing the same name, so that together they get one sender's turns. */
function senderGroupOf(sender: string): string {
  const at = sender.lastIndexOf("@");
  const localPart = at < 0 ? sender : sender.slice(0, at);
  const labels = at < 0 ? [] : sender.slice(at + 1).split(".");
  const domain = labels.filter((label, index) => index >= labels.length - 2 || !VARYING_PART.test(label));
  const name = VARYING_PART.test(localPart) ? `${FIRST_WORD.exec(localPart)?.[0] ?? ""}*` : localPart;
  return `${name}@${domain.join(".")}`;
}

/** For each group, the places of the senders that this process has seen last, from the least recent on. */
const placesByGroup = new Map<number, Map<string, number>>();

/**
 * Other nodes, and this one after a restart, know nothing of the places given here. So each sender prefers the same
 * place everywhere, and numbered senders such as "app1" to "app16" all prefer different ones.
 */
function preferredPlaceOf(sender: string): number {
  const numbers = sender.match(/\d{1,9}/g) ?? [];
  const sum = numbers.reduce((total, number) => total + Number(number), 0);
  return (hashText(sender.replaceAll(/\d/g, "")) + sum) % SENDERS_PER_GROUP;
}

/** In a full group, the sender that has been silent longest gives up its place. */
function takeFreePlace(places: Map<string, number>, sender: string): number {
  const [leastRecent] = places.keys();
  if (places.size === SENDERS_PER_GROUP && leastRecent !== undefined) places.delete(leastRecent);
  const taken = new Set(places.values());
  let place = preferredPlaceOf(sender);
  while (taken.has(place)) place = (place + 1) % SENDERS_PER_GROUP;
  return place;
}

function placeInGroup(group: number, sender: string): number {
  const places = placesByGroup.get(group) ?? new Map<string, number>();
  placesByGroup.set(group, places);
  const place = places.get(sender) ?? takeFreePlace(places, sender);
  places.delete(sender);
  places.set(sender, place);
  return place;
}

/** Two applications may use one sender address. An untrusted client gains no turns by changing its IP address. */
function submitterOf(origin: Origin): string {
  if (origin.kind === "local") return `uid ${origin.uid}`;
  if (origin.kind === "smtp" && origin.trusted) return origin.apiKey ?? origin.login ?? origin.client;
  return origin.kind;
}

type LaneSource = Pick<NewMessage, "sender" | "origin" | "options" | "recipients" | "smallestLane">;

/** Returns the message's lane at a destination where it has one recipient. */
export function smallestLaneOf({ sender, origin, options }: LaneSource): number {
  const address = sender.toLowerCase();
  const priority = Math.max(PRIORITY_BY_CODE.indexOf(options.priority ?? "normal"), 0);
  const submitter = submitterOf(origin);
  const group = 1 + (hashText(`${submitter} ${senderGroupOf(address)}`) % GROUP_COUNT);
  const senderInGroup = placeInGroup(group, `${submitter} ${address}`);
  return (priority << PRIORITY_SHIFT) | (group << GROUP_SHIFT) | (senderInGroup << SENDER_SHIFT);
}

/** Returns a function that gives the message's lane at each of its destinations. */
export function assignLanes(message: LaneSource): (destination: Destination) => number {
  const { recipients, smallestLane = smallestLaneOf(message) } = message;
  if (recipients.length === 1) return () => smallestLane;

  const counts = new Map<string, number>();
  for (const recipient of recipients) {
    const key = destinationKey(destinationOf(recipient));
    counts.set(key, (counts.get(key) ?? 0) + 1);
  }
  return (destination) => {
    const count = counts.get(destinationKey(destination)) ?? 0;
    return smallestLane + SIZE_LIMITS.filter((limit) => count > limit).length;
  };
}
