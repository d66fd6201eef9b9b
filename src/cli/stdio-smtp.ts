/** `sendmail -bs` speaks SMTP on standard input and output, and writes the mail to the drop directory. */

import { once } from "node:events";
import type { Socket } from "node:net";
import { Duplex, Readable, Writable } from "node:stream";
import { statePaths } from "../config/locate.ts";
import type { Config } from "../config/model/config.ts";
import { type ListenerPolicy, defaultListenerPolicy } from "../config/model/smtpd.ts";
import { UNRESTRICTED_POLICY } from "../config/model/defaults.ts";
import { hasDaemonOnlyTables } from "../config/model/tables-in-use.ts";
import { createLookups } from "../admin/configure.ts";
import { mapLineChunks, toCrlf } from "../mail/message/lines.ts";
import { UNIX_SOCKET_CLIENT_IP } from "../policy/client-lists.ts";
import type { SmtpdContext } from "../smtpd/context.ts";
import { SmtpServer } from "../smtpd/server.ts";
import { createSharedChecks } from "../smtpd/shared-checks.ts";
import { dropErrorReport, dropMessage } from "../submit/drop.ts";
import { collectAdminResponses } from "../admin/admin-request.ts";

const LISTENER_POLICY: ListenerPolicy = {
  ...defaultListenerPolicy(undefined, { tls: undefined, logins: undefined }),
  networks: [{ address: UNIX_SOCKET_CLIENT_IP, prefix: 32 }],
  isFiltered: false,
};

function ignore(): void {}

function createSmtpdContext(config: Config): SmtpdContext {
  const { drop } = statePaths(config.state);
  // The caller is a local user, not a network client. The channels' policies are applied to that user later,
  // when the daemon picks the message up.
  const channels = config.channels.map((channel) => ({ ...channel, policy: UNRESTRICTED_POLICY }));
  // A recipient whose lookup fails is accepted as it would be for a delay channel.
  const hasDelayChannel = config.routing.hasDelayChannel || hasDaemonOnlyTables(config);
  const unrestrictedConfig = { ...config, channels, routing: { ...config.routing, hasDelayChannel } };
  return {
    config: unrestrictedConfig,
    ...createLookups(unrestrictedConfig),
    // Only errors are logged, because the caller sees each rejection in the SMTP replies.
    log: {
      info: ignore,
      notice: ignore,
      warn: ignore,
      error(details: unknown) {
        dropErrorReport(drop, JSON.stringify(details)).catch(ignore);
      },
    },
    authorizationLog: { info: ignore },
    async flush(domain) {
      const [recipientCount = 0] = await collectAdminResponses(config.file, { op: "flush", domain });
      return recipientCount;
    },
    checkResources: () => undefined,
    recordRejection: ignore,
    submit({ sender, options, content, ...submission }) {
      const recipients = submission.recipients.map(({ routing: _routing, ...recipient }) => recipient);
      return dropMessage(drop, { sender, options, recipients }, content);
    },
  };
}

/** Joins standard input and output into one stream that smtp-server can use as a socket. */
function createStdioSocket(): Socket {
  // Scripts end their lines with a bare LF. The caller is trusted, so SMTP smuggling is no concern.
  const crlfInput = mapLineChunks(process.stdin, ({ text }) => toCrlf(text));
  const readable = Readable.from(crlfInput, { objectMode: false });
  const writable = new Writable({
    write(chunk: Buffer, _encoding, done) {
      process.stdout.write(chunk, done);
    },
  });
  // smtp-server uses only a socket's stream methods and its setTimeout.
  return Object.assign(Duplex.from({ readable, writable }), { setTimeout: ignore }) as unknown as Socket;
}

export async function serveStdio(config: Config): Promise<void> {
  const context = createSmtpdContext(config);
  const socket = createStdioSocket();
  const outputFlushed = once(socket, "finish").catch(ignore);
  const smtpd = (): SmtpdContext => context;
  await new SmtpServer(smtpd, createSharedChecks(smtpd)).accept(socket, LISTENER_POLICY);
  await outputFlushed;
  process.stdin.destroy();
}
