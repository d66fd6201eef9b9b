/** Measures messages per second through mmdf and through Postfix. Each round uses a fresh instance. */

import { join } from "node:path";
import { POSTFIX } from "../report/measurement.ts";
import { maildirCounter, mboxCounter } from "../rig/arrivals.ts";
import { makeKeys } from "../rig/keys.ts";
import {
  type ThroughputSetup,
  measureThroughput,
  smtpSource,
  type LoadGenerator,
  tlsSource,
} from "../rig/load.ts";
import { DAEMON_ACCOUNT, makeNamespace } from "../rig/namespace.ts";
import { interleave } from "../rig/rounds.ts";
import { writeSampleMessage } from "../rig/sample-message.ts";
import { withCleanupScope } from "../rig/scope.ts";
import { Mmdf, type MmdfSetup } from "../servers/mmdf.ts";
import {
  ACCOUNT,
  CLIENT_HOSTNAME,
  HOST,
  LOCAL_RECIPIENT,
  type Mta,
  REMOTE_RECIPIENT,
} from "../servers/mta.ts";
import { startOpendkim } from "../servers/opendkim.ts";
import { startPeer } from "../servers/peer.ts";
import { startPostfix } from "../servers/postfix.ts";
import { type Sink, startSink } from "../servers/sink.ts";
import type { Benchmark } from "./benchmark.ts";

/** Sets up one round, for either mmdf or Postfix. `options` are for mmdf only. */
export type Workload = (
  system: "mmdf" | "postfix",
  options?: Pick<MmdfSetup, "program">,
) => Promise<ThroughputSetup>;

/** `ratio` is the target for mmdf's rate, as a multiple of Postfix's. */
export function compareThroughput(
  label: string,
  count: number,
  workload: Workload,
  ratio?: number,
): Benchmark {
  return async function* ({ rounds, scaled }) {
    const round = (system: "mmdf" | "postfix") => () =>
      withCleanupScope(async () => measureThroughput(await workload(system), scaled(count)));
    const { mmdf, postfix } = await interleave(rounds, {
      postfix: round("postfix"),
      mmdf: round("mmdf"),
    });
    const target = ratio === undefined ? undefined : { ratio };
    yield { label, unit: "/s", ...mmdf, beside: { name: POSTFIX, ...postfix }, target };
  };
}

const startWithDefaults = (system: "mmdf" | "postfix", setup: MmdfSetup): Promise<Mta> =>
  system === "mmdf" ? Mmdf.start(setup) : startPostfix({ relay: setup.relay });

function relayed(source: LoadGenerator, startNextHop: () => Promise<Sink> = startSink): Workload {
  return async (system, options) => {
    const { port: relay, arrived } = await startNextHop();
    return { mta: await startWithDefaults(system, { relay, ...options }), source, arrived };
  };
}

const intoMaildir: Workload = async (system) => {
  const mta = await startWithDefaults(system, { relay: (await startSink()).port });
  return { mta, source: smtpSource(LOCAL_RECIPIENT), arrived: maildirCounter(mta.maildir) };
};

function underTls({ reconnect }: { reconnect: boolean }): Workload {
  return async (system, options) => {
    const keys = await makeKeys();
    const { keyFile, certificateFile } = keys;
    const { port: relay, arrived } = await startPeer({ keys });
    const forPostfix = {
      smtpd_tls_security_level: "may",
      smtpd_tls_chain_files: `${keyFile}, ${certificateFile}`,
      smtp_tls_security_level: "may",
    };
    const mta = await (system === "mmdf"
      ? Mmdf.start({
          relay,
          ...options,
          settings: { tls: { key: keyFile, certificate: certificateFile } },
        })
      : startPostfix({ relay, settings: forPostfix }));
    return { mta, source: tlsSource(REMOTE_RECIPIENT, keys.certificate, { reconnect }), arrived };
  };
}

function signed(createSource: () => LoadGenerator): Workload {
  return async (system, options) => {
    const { keyFile } = await makeKeys();
    const { port: relay, arrived } = await startPeer({ requiredContent: /^DKIM-Signature:/m });
    const mta = await (system === "mmdf"
      ? Mmdf.start({ relay, ...options, settings: { dkim: { [CLIENT_HOSTNAME]: { bench: keyFile } } } })
      : startPostfix({
          relay,
          settings: { smtpd_milters: await startOpendkim(CLIENT_HOSTNAME, "bench", keyFile) },
        }));
    return { mta, source: createSource(), arrived };
  };
}

const intoMbox: Workload = async (system) => {
  const { enter, mmdf, spool } = await makeNamespace();
  const relay = (await startSink()).port;
  const mta = await (system === "mmdf"
    ? Mmdf.start({
        relay,
        program: [...enter, ...mmdf],
        settings: { user: DAEMON_ACCOUNT, accounts: "system" },
      })
    : startPostfix({ relay, enter, settings: { mydestination: HOST, virtual_mailbox_domains: "" } }));
  return { mta, source: smtpSource(LOCAL_RECIPIENT), arrived: mboxCounter(join(spool, ACCOUNT)) };
};

const MANY_SESSIONS = 100;

const withManySessions: Workload = async (system, options) => {
  const { port: relay, arrived } = await startSink();
  const forPostfix = {
    initial_destination_concurrency: String(MANY_SESSIONS),
    default_destination_concurrency_limit: String(MANY_SESSIONS),
  };
  const mta = await (system === "mmdf"
    ? Mmdf.start({ relay, ...options, smtp: { concurrency: MANY_SESSIONS } })
    : startPostfix({ relay, settings: forPostfix }));
  return { mta, source: smtpSource(REMOTE_RECIPIENT, { sessions: MANY_SESSIONS }), arrived };
};

const toSlowPeer = relayed(smtpSource(REMOTE_RECIPIENT), () => startPeer({ replyDelayMs: 50 }));

const plainRelay = relayed(smtpSource(REMOTE_RECIPIENT));
const connectionForEach = relayed(smtpSource(REMOTE_RECIPIENT, { reconnect: true }));
const longTlsSessions = underTls({ reconnect: false });
const handshakeForEach = underTls({ reconnect: true });
const signed100k = signed(() => smtpSource(REMOTE_RECIPIENT, { file: writeSampleMessage(1e5) }));

/** The workloads whose CPU time threads.ts measures. */
export const THREAD_WORKLOADS = [
  { label: "20 sessions", count: 12_000, workload: plainRelay },
  { label: "100 sessions", count: 12_000, workload: withManySessions },
  { label: "A connection for each message", count: 8000, workload: connectionForEach },
  { label: "A handshake for each message", count: 3000, workload: handshakeForEach },
  { label: "100 KB with DKIM", count: 3000, workload: signed100k },
];

export const THROUGHPUT: Record<string, Benchmark> = {
  relay: compareThroughput("Relay, 20 sessions", 6000, plainRelay, 4.5),
  sessions: compareThroughput("Relay, 100 sessions in and out", 12_000, withManySessions),
  connect: compareThroughput("Relay, a connection for each message", 4000, connectionForEach, 3),
  serial: compareThroughput(
    "Relay, one session",
    1500,
    relayed(smtpSource(REMOTE_RECIPIENT, { sessions: 1 })),
    1.5,
  ),
  maildir: compareThroughput("Into a Maildir", 4000, intoMaildir, 2.5),
  large: compareThroughput(
    "Relay, 1 MB each",
    200,
    relayed(smtpSource(REMOTE_RECIPIENT, { sessions: 4, size: 1e6 })),
    1.3,
  ),
  starttls: compareThroughput("Relay, STARTTLS both ways", 1000, longTlsSessions),
  handshakes: compareThroughput("Relay, a TLS handshake for each message", 3000, handshakeForEach),
  dkim: compareThroughput(
    "Relay, signed with DKIM",
    600,
    signed(() => smtpSource(REMOTE_RECIPIENT)),
  ),
  dkim100k: compareThroughput("Relay, 100 KB signed with DKIM", 3000, signed100k, 3),
  mbox: compareThroughput("System mode, into an mbox", 600, intoMbox, 1),
  slow: compareThroughput("Relay to a peer that takes 50 ms to reply", 400, toSlowPeer),
};
