/** The Overview: headline figures, charts, the channels, the top senders, and the most common reasons for deferral. */

import type { JSX } from "preact";
import type { TrafficCounts } from "../../queue/cluster.ts";
import type { SystemStatus } from "../../admin/status.ts";
import { formatRoughDuration, formatShortDuration } from "../../base/text-format.ts";
import type { TrendSample } from "../trend.ts";
import { fetchResponse, fetchTrend } from "./api.ts";
import { Chart } from "./chart.tsx";
import { HeldBanner } from "./held.tsx";
import { useQuery } from "./hooks.ts";
import {
  capitalize,
  formatCompactNumber,
  formatCount,
  formatNumber,
  formatPauseTarget,
  msSince,
} from "./format.ts";
import { NodesCard } from "./nodes.tsx";
import { Card, CountCell, Figure, QueryResultView, Table, toneOf } from "./components.tsx";
import { linkTo } from "./navigation.ts";
import { TopGroupsCard } from "./summary.tsx";

const TRAFFIC_KINDS = ["accepted", "delivered", "deferred", "failed"] as const;

/** Each rate is averaged over this many samples. */
const SMOOTHING_SAMPLES = 6;

const AGE_STEPS_SECONDS = [
  15, 30, 120, 300, 600, 1800, 7200, 21_600, 43_200, 172_800, 604_800, 2_592_000, 31_536_000,
];

function Charts({ samples, node }: { samples: TrendSample[]; node: string | undefined }): JSX.Element {
  const perMinute = (kind: keyof TrafficCounts): number[] =>
    samples.slice(1).map((sample, index) => {
      const before = samples[Math.max(index + 1 - SMOOTHING_SAMPLES, 0)] ?? sample;
      return ((sample[kind] - before[kind]) * 60_000) / Math.max(sample.at - before.at, 1);
    });
  const times = samples.map(({ at }) => at);
  return (
    <div class="two-columns">
      <Card title="Throughput" aside={`recipients a minute${node ? `, on ${node}` : ""}`}>
        <Chart
          description="Recipients a minute, over the last hour"
          times={times.slice(1)}
          lines={TRAFFIC_KINDS.map((kind) => ({
            label: capitalize(kind),
            tone: toneOf(kind),
            values: perMinute(kind),
          }))}
          format={formatCompactNumber}
          minAxisTop={4}
        />
      </Card>
      <Card title="Queue age" aside="the oldest waiting message">
        <Chart
          description="The age of the oldest waiting message, over the last hour"
          times={times}
          lines={[{ label: "Oldest", tone: "paused", values: samples.map(({ age }) => age) }]}
          format={formatShortDuration}
          steps={AGE_STEPS_SECONDS.map((seconds) => seconds * 1000)}
          minAxisTop={60_000}
        />
      </Card>
    </div>
  );
}

/** In a cluster, the counts cover all the nodes. */
const trafficByChannel = ({ cluster, daemon }: SystemStatus): Record<string, TrafficCounts> =>
  cluster?.traffic ?? daemon?.traffic.channels ?? {};

function Figures(status: SystemStatus): JSX.Element {
  const { messages, oldest, warnAfter, channels, dead } = status;
  const delivered = Object.values(trafficByChannel(status)).reduce(
    (sum, counts) => sum + counts.delivered,
    0,
  );
  const held = channels.reduce((sum, channel) => sum + channel.held, 0);
  const longestWait = oldest === undefined ? undefined : msSince(oldest);
  return (
    <div class="stats">
      <Figure label="Messages queued" value={formatNumber(messages)} href={linkTo("queue")} />
      <Figure
        label="Longest wait"
        value={longestWait === undefined ? "none" : formatShortDuration(longestWait)}
        href={linkTo("queue")}
        tone={(longestWait ?? 0) > warnAfter ? "warn" : undefined}
      />
      <Figure label="Recipients held" value={formatNumber(held)} href={linkTo("queue", { state: "hold" })} />
      <Figure
        label="Dead destinations"
        value={formatNumber(dead.length)}
        href={linkTo("destinations")}
        tone={dead.length > 0 ? "bad" : undefined}
      />
      <Figure label="Delivered since start" value={formatNumber(delivered)} />
    </div>
  );
}

function ChannelsCard(status: SystemStatus): JSX.Element {
  const { channels, daemon } = status;
  const traffic = trafficByChannel(status);
  return (
    <Card
      title="Channels"
      aside={`since start; ${formatCount(daemon?.traffic.refused ?? 0, "SMTP command")} rejected`}
    >
      <Table titles={["Channel", "#Waiting", "#Held", "#Delivered", "#Deferred", "#Failed"]}>
        {channels.map(({ channel, waiting, held }) => {
          const { delivered = 0, deferred = 0, failed = 0 } = traffic[channel] ?? {};
          return (
            <tr key={channel}>
              <td>
                <a href={linkTo("queue", { channel })}>{channel}</a>
              </td>
              {[waiting, held, delivered, deferred, failed].map((count) => (
                <CountCell count={count} />
              ))}
            </tr>
          );
        })}
      </Table>
    </Card>
  );
}

export function Overview(): JSX.Element {
  const query = useQuery(() => Promise.all([fetchResponse({ op: "status" }), fetchTrend()]));
  return (
    <QueryResultView query={query}>
      {([status, samples]) => {
        const { hostname, daemon, paused, cluster } = status;
        return (
          <>
            <div class="heading">
              <h1>{hostname}</h1>
              {daemon && (
                <p class="muted">
                  up {formatRoughDuration(msSince(daemon.started))} · SMTP{" "}
                  {daemon.listen.length > 0 ? `on ${daemon.listen.join(", ")}` : "is off"}
                </p>
              )}
            </div>
            {daemon?.shortage && (
              <p class="banner bad" role="alert">
                New mail is not being accepted: {daemon.shortage}
              </p>
            )}
            {daemon?.warnings.map(({ text }) => (
              <p key={text} class="banner warn" role="alert">
                Warning: {text}
              </p>
            ))}
            {cluster?.outage === undefined && <HeldBanner />}
            {paused.length > 0 && (
              <p class="banner paused">
                Paused: {paused.map(formatPauseTarget).join(", ")}.{" "}
                <a href={linkTo("destinations")}>See destinations</a>
              </p>
            )}
            {cluster?.outage === undefined && <Figures {...status} />}
            {cluster && cluster.nodes.length > 0 && <NodesCard {...cluster} />}
            <Charts samples={samples} node={cluster?.node} />
            <div class="two-columns equal-height">
              <TopGroupsCard
                title="Why mail is deferred"
                by="reason"
                filters={{ state: "deferred" }}
                emptyText="No mail has been deferred."
              />
              <div class="stack">
                <TopGroupsCard
                  title="Top senders in the queue"
                  by="sender"
                  filters={{}}
                  emptyText="The queue is empty."
                />
                <ChannelsCard {...status} />
              </div>
            </div>
          </>
        );
      }}
    </QueryResultView>
  );
}
