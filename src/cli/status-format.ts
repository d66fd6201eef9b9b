/** The headline and the tables that `mmdf status` and `mmdf top` print. A table starts with a blank line. */

import type { SystemStatus } from "../admin/status.ts";
import { formatRoughDuration, formatShortDuration, plural } from "../base/text-format.ts";
import { formatTable, numberColumns, type TableCell, type TableColumn } from "./terminal.ts";

export const TRAFFIC_COUNTERS = ["accepted", "delivered", "deferred", "failed"] as const;

export function millisecondsSince(isoTime: string): number {
  return Date.now() - Date.parse(isoTime);
}

export function formatTimeSince(isoTime: string): string {
  return formatRoughDuration(millisecondsSince(isoTime));
}

export function formatHeadline({ hostname, daemon, messages, oldest, cluster }: SystemStatus): string {
  const name = cluster ? `node ${cluster.node} of ${hostname}` : hostname;
  const uptime = daemon ? `up ${formatTimeSince(daemon.started)}` : "down";
  // The queue cannot be counted while the cluster's database is unreachable.
  if (cluster?.outage !== undefined) return `${name}, ${uptime}`;
  const oldestAge = oldest ? `, the oldest waiting for ${formatTimeSince(oldest)}` : "";
  return `${name}, ${uptime}; ${plural(messages, "message")} queued${oldestAge}`;
}

function formatUnlessEmpty(columns: TableColumn[], rows: TableCell[][]): string[] {
  return rows.length === 0 ? [] : ["", ...formatTable(columns, rows)];
}

/** `trafficCell` supplies the traffic columns, whose titles end with `titleSuffix`. */
export function formatChannelTable(
  { channels }: SystemStatus,
  titleSuffix: string,
  trafficCell: (channel: string, counter: (typeof TRAFFIC_COUNTERS)[number]) => TableCell,
): string[] {
  const trafficTitles = TRAFFIC_COUNTERS.map((counter) => counter.toUpperCase() + titleSuffix);
  const columns: TableColumn[] = [
    { title: "CHANNEL", whenNarrow: "truncate" },
    ...numberColumns(["WAITING", "HELD"]),
    ...numberColumns(trafficTitles, "hide"),
  ];
  const rows = channels.map(({ channel, waiting, held }) => [
    channel,
    waiting,
    held,
    ...TRAFFIC_COUNTERS.map((counter) => trafficCell(channel, counter)),
  ]);
  return ["", ...formatTable(columns, rows)];
}

export function formatDeadDestinationTable({ dead }: SystemStatus, maxRows: number): string[] {
  const columns: TableColumn[] = [
    { title: "DEAD DESTINATION", whenNarrow: "truncate" },
    ...numberColumns(["WAITING", "RETRY IN"]),
    { title: "REASON", whenNarrow: "truncate" },
  ];
  const rows = dead.slice(0, maxRows).map(({ destination, waiting, until, reason }): TableCell[] => {
    const retryIn = formatShortDuration(Date.parse(until) - Date.now());
    return [{ text: destination, colour: "red" }, waiting, retryIn, reason];
  });
  return formatUnlessEmpty(columns, rows);
}

export function formatBusiestDestinationTable({ daemon }: SystemStatus, maxRows: number): string[] {
  const columns: TableColumn[] = [
    { title: "BUSIEST DESTINATION", whenNarrow: "truncate" },
    { title: "CHANNEL", whenNarrow: "hide" },
    ...numberColumns(["DELIVERED", "DEFERRED", "FAILED"]),
  ];
  const destinations = daemon?.traffic.destinations.slice(0, maxRows) ?? [];
  const rows = destinations.map(({ name, channel, delivered, deferred, failed }) => [
    name,
    channel,
    delivered,
    deferred,
    failed,
  ]);
  return formatUnlessEmpty(columns, rows);
}

function formatLastCall(lastCall: string | undefined, problem: string | undefined): string {
  if (lastCall === undefined) return "never";
  const age = `${formatTimeSince(lastCall)} ago`;
  return problem ? `${age}: ${problem}` : age;
}

export function formatPeerTable({ peers = [] }: Partial<SystemStatus>): string[] {
  const columns: TableColumn[] = [
    { title: "PEER", whenNarrow: "truncate" },
    { title: "CHANNEL", whenNarrow: "hide" },
    { title: "AWAITING A CALL", isNumber: true },
    { title: "LAST CALL", whenNarrow: "truncate" },
  ];
  const rows = peers.map(({ peer, channel, waiting, lastCall, problem }) => [
    peer,
    channel,
    waiting,
    formatLastCall(lastCall, problem),
  ]);
  return formatUnlessEmpty(columns, rows);
}

function nodeStateCell(isPresent: boolean, lastSeen: string | undefined): TableCell {
  if (isPresent) return "present";
  const text = lastSeen ? `absent ${formatShortDuration(millisecondsSince(lastSeen))}` : "never seen";
  return { text, colour: "red" };
}

export function formatNodeTable({ cluster }: SystemStatus): string[] {
  if (!cluster) return [];
  const columns: TableColumn[] = [
    { title: "NODE", whenNarrow: "truncate" },
    { title: "STATE" },
    ...numberColumns(["PINNED", "ACTIVE"]),
    ...numberColumns(["DELIVERED", "DEFERRED", "FAILED"], "hide"),
    { title: "VERSION", whenNarrow: "hide" },
  ];
  const rows = cluster.nodes.map((node) => [
    node.name,
    nodeStateCell(node.isPresent, node.lastSeen),
    node.pinned,
    node.active,
    node.delivered,
    node.deferred,
    node.failed,
    node.version ?? "",
  ]);
  return ["", ...formatTable(columns, rows)];
}
