/** Measures the slowest small SMTP transaction while a thousand clients send large messages. */

import type { Measurement } from "../report/measurement.ts";
import { writeSampleMessage } from "../rig/sample-message.ts";
import { probeDuring } from "../rig/probe.ts";
import { runForOutput } from "../rig/programs.ts";
import { repeatRound } from "../rig/rounds.ts";
import { withCleanupScope } from "../rig/scope.ts";
import { peakRssMb } from "../rig/usage.ts";
import { Mmdf } from "../servers/mmdf.ts";
import { CLIENT_HOSTNAME, LOCAL_RECIPIENT, REMOTE_RECIPIENT, SENDER } from "../servers/mta.ts";
import { startSink } from "../servers/sink.ts";
import { type Benchmark, formatWithCommas } from "./benchmark.ts";

/** The whole body must be hashed to find out that this signature does not match it. */
const SIGNATURE = `DKIM-Signature: v=1; a=rsa-sha256; c=relaxed/relaxed; d=${CLIENT_HOSTNAME}; s=bench; h=from; bh=AAAA; b=AAAA`;

interface Crowd {
  description: string;
  recipient: string;
  settings: object;
  writeMessage: () => string;
}

function measureCrowd({ description, recipient, settings, writeMessage }: Crowd): Benchmark {
  return async function* ({ rounds, scaled }): AsyncIterable<Measurement> {
    const clients = scaled(1000);
    async function round(): Promise<{ worstMs: number; peakMb: number }> {
      const limits = { connections: clients + 100, clientConnections: clients + 100 };
      const mmdf = await Mmdf.start({ relay: (await startSink()).port, settings: { ...settings, limits } });
      const sendCrowd = [
        process.execPath,
        "scripts/send-crowd.js",
        `${mmdf.port}`,
        `${clients}`,
        SENDER,
        recipient,
        writeMessage(),
      ];
      const { worstMs } = await probeDuring(mmdf.port, () => runForOutput(sendCrowd), recipient);
      return { worstMs, peakMb: peakRssMb(mmdf.pid) };
    }
    const { worstMs, peakMb } = await repeatRound(rounds, () => withCleanupScope(round));
    const event = `${formatWithCommas(clients)} clients sending ${description}`;
    yield { label: `Worst wait: ${event}`, unit: "ms", ...worstMs, target: { value: 1000 } };
    yield { label: `Peak memory: ${event}`, unit: "MB", ...peakMb };
  };
}

export const crowd = measureCrowd({
  description: "10 MB each",
  recipient: REMOTE_RECIPIENT,
  settings: {},
  writeMessage: () => writeSampleMessage(1e7),
});

export const checkedCrowd = measureCrowd({
  description: "1 MB, with senderChecks",
  recipient: LOCAL_RECIPIENT,
  // Clients in `networks` are not checked.
  settings: { senderChecks: true, networks: [] },
  writeMessage: () => writeSampleMessage(1e6, [SIGNATURE]),
});
