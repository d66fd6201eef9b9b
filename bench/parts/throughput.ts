/** Messages a second through mmdf and through Postfix, each round on a fresh instance. */

import { join } from "node:path";
import { POSTFIX } from "../report/figure.ts";
import { inMaildir, inMbox } from "../rig/arrivals.ts";
import { makeKeys } from "../rig/keys.ts";
import { type Course, rateOf, smtpSource, type Source, tlsSource } from "../rig/load.ts";
import { DAEMON_ACCOUNT, makeNamespace } from "../rig/namespace.ts";
import { scoped } from "../rig/scope.ts";
import { inTurns } from "../rig/timing.ts";
import { Mmdf } from "../servers/mmdf.ts";
import { ACCOUNT, CLIENT, HOST, LOCAL, type Mta, REMOTE } from "../servers/mta.ts";
import { startOpendkim } from "../servers/opendkim.ts";
import { startPeer } from "../servers/peer.ts";
import { startPostfix } from "../servers/postfix.ts";
import { type Sink, startSink } from "../servers/sink.ts";
import type { Part } from "./part.ts";

/** Sets up one round for one of the two. */
type Workload = (system: "mmdf" | "postfix") => Promise<Course>;

function race(label: string, count: number, workload: Workload, ratio?: number): Part {
  return async function* ({ rounds, scaled }) {
    const round = (system: "mmdf" | "postfix") => () =>
      scoped(async () => rateOf(await workload(system), scaled(count)));
    const { mmdf, postfix } = await inTurns(rounds, { postfix: round("postfix"), mmdf: round("mmdf") });
    const target = ratio === undefined ? undefined : { ratio };
    yield { label, unit: "/s", value: mmdf, beside: { name: POSTFIX, value: postfix }, target };
  };
}

const startPlain = (system: "mmdf" | "postfix", relay: number): Promise<Mta> =>
  system === "mmdf" ? Mmdf.start({ relay }) : startPostfix({ relay });

function relayed(source: Source, startFarEnd: () => Promise<Sink> = startSink): Workload {
  return async (system) => {
    const { port, arrived } = await startFarEnd();
    return { mta: await startPlain(system, port), source, arrived };
  };
}

const intoMaildir: Workload = async (system) => {
  const mta = await startPlain(system, (await startSink()).port);
  return { mta, source: smtpSource(LOCAL), arrived: inMaildir(mta.maildir) };
};

const underTls: Workload = async (system) => {
  const keys = await makeKeys();
  const { keyFile, certificateFile } = keys;
  const { port: relay, arrived } = await startPeer({ keys });
  const forPostfix = {
    smtpd_tls_security_level: "may",
    smtpd_tls_chain_files: `${keyFile}, ${certificateFile}`,
    smtp_tls_security_level: "may",
  };
  const mta = await (system === "mmdf"
    ? Mmdf.start({ relay, settings: { tls: { key: keyFile, certificate: certificateFile } } })
    : startPostfix({ relay, settings: forPostfix }));
  return { mta, source: tlsSource(REMOTE, keys.certificate), arrived };
};

const signed: Workload = async (system) => {
  const { keyFile } = await makeKeys();
  const { port: relay, arrived } = await startPeer({ requires: /^DKIM-Signature:/m });
  const mta = await (system === "mmdf"
    ? Mmdf.start({ relay, settings: { dkim: { [CLIENT]: { bench: keyFile } } } })
    : startPostfix({ relay, settings: { smtpd_milters: await startOpendkim(CLIENT, "bench", keyFile) } }));
  return { mta, source: smtpSource(REMOTE), arrived };
};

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
  return { mta, source: smtpSource(LOCAL), arrived: inMbox(join(spool, ACCOUNT)) };
};

const toSlowPeer = relayed(smtpSource(REMOTE), () => startPeer({ delay: 50 }));

export const THROUGHPUT: Record<string, Part> = {
  relay: race("Relay, 20 sessions", 6000, relayed(smtpSource(REMOTE)), 3.5),
  connect: race(
    "Relay, a connection for each message",
    4000,
    relayed(smtpSource(REMOTE, { reconnect: true })),
    2,
  ),
  serial: race("Relay, one session", 1500, relayed(smtpSource(REMOTE, { sessions: 1 })), 1.3),
  maildir: race("Into a Maildir", 4000, intoMaildir, 2),
  large: race("Relay, 1 MB each", 200, relayed(smtpSource(REMOTE, { sessions: 4, size: 1e6 })), 1),
  starttls: race("Relay, STARTTLS both ways", 1000, underTls),
  dkim: race("Relay, signed with DKIM", 600, signed),
  mbox: race("System mode, into an mbox", 600, intoMbox),
  slow: race("Relay to a peer that takes 50 ms to reply", 400, toSlowPeer),
};
