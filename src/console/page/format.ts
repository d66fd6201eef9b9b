/** Formats numbers, times and sizes for the page. */

import { formatRoughDuration } from "../../base/text-format.ts";
import { serverNow } from "./api.ts";

export const formatNumber = (count: number): string => count.toLocaleString("en");

export const formatCompactNumber = (count: number): string =>
  count.toLocaleString("en", { notation: "compact" });

export const formatCount = (count: number, noun: string): string =>
  `${formatNumber(count)} ${noun}${count === 1 ? "" : "s"}`;

export const capitalize = (text: string): string => text.charAt(0).toUpperCase() + text.slice(1);

export function formatByteSize(bytes: number): string {
  if (bytes < 1000) return `${bytes} B`;
  if (bytes < 1e6) return `${Math.round(bytes / 1e3)} KB`;
  return bytes < 1e9 ? `${(bytes / 1e6).toFixed(1)} MB` : `${(bytes / 1e9).toFixed(1)} GB`;
}

export const msSince = (time: string | number): number => serverNow() - new Date(time).getTime();

export const formatTimeAgo = (time: string): string =>
  `${formatRoughDuration(Math.max(msSince(time), 0))} ago`;

export const formatDueTime = (time: string | number): string =>
  msSince(time) < 0 ? `in ${formatRoughDuration(-msSince(time))}` : "now";

export const formatDateTime = (time: string | number): string =>
  new Date(time).toLocaleString(undefined, {
    month: "short",
    day: "numeric",
    hour: "2-digit",
    minute: "2-digit",
    second: "2-digit",
    hourCycle: "h23",
  });

/** `channel` and `destination` may each be "*", which matches any. */
export interface PauseTarget {
  channel: string;
  destination: string;
}

export function formatPauseTarget({ channel, destination }: PauseTarget): string {
  if (channel === "*") return destination === "*" ? "all delivery" : destination;
  return destination === "*" ? `channel ${channel}` : `${destination} on ${channel}`;
}
