/**
 * Runs the daemon as a child of the master, which supplies its configuration, ports and workers. The process
 * exits if the master dies or if the daemon cannot start.
 */

import { Server, Socket } from "node:net";
import { listenerName } from "../../config/model/smtpd.ts";
import type { DaemonToMaster, MasterToDaemon } from "../master-protocol.ts";
import { CommandError, errorText, Exit, exitStatusOf } from "../../base/errors.ts";
import { logToStandardError } from "../../base/log/sink.ts";
import { setParentDeathSignal } from "../../base/os/posix.ts";
import type { LoadedConfig } from "../../admin/configure.ts";
import type { Daemon } from "./daemon.ts";
import type { DaemonHost } from "./host.ts";
import { IoTimeout } from "../../base/async/timeout.ts";

/** The master's reply to a request. `handle` is the server or socket that came with it. */
type Grant = Extract<MasterToDaemon, { op: "granted" }> & { handle: unknown };

/** Sockets from systemd follow the three standard descriptors and the IPC channel. */
const FIRST_PASSED_FD = 4;
const GRANT_TIMEOUT_MS = 60_000;

function sendToMaster(message: DaemonToMaster): void {
  process.send?.(message, undefined, {}, () => {});
}

/** Gives up a port or a worker that was granted after the request had timed out. */
function releaseLateGrant({ handle, ticket }: Grant): void {
  if (handle instanceof Server) handle.close();
  if (handle instanceof Socket) {
    handle.destroy();
    sendToMaster({ op: "dismiss", ticket });
  }
}

function createMasterHost(
  pendingGrants: Map<number, (grant: Grant) => void>,
  { passedSockets, takesCommands }: Extract<MasterToDaemon, { op: "start" }>,
): DaemonHost {
  let lastTicket = 0;
  async function requestGrant(
    request: Extract<DaemonToMaster, { op: "port" | "worker" | "reload" }>,
  ): Promise<Grant> {
    const grant = await new Promise<Grant>((resolve, reject) => {
      const timeout = new IoTimeout(GRANT_TIMEOUT_MS, () => {
        pendingGrants.set(request.ticket, releaseLateGrant);
        reject(new Error("the master process does not answer"));
      });
      pendingGrants.set(request.ticket, (answer) => {
        timeout.cancel();
        resolve(answer);
      });
      sendToMaster(request);
    });
    if (grant.error !== undefined) throw new Error(grant.error);
    return grant;
  }
  function requireCommands(): void {
    if (takesCommands) return;
    throw new CommandError(
      Exit.unavailable,
      "the master process is from an older mmdf; send it a signal instead",
    );
  }
  return {
    commands: {
      async reload() {
        requireCommands();
        await requestGrant({ op: "reload", ticket: ++lastTicket }).catch((error: unknown) => {
          throw new CommandError(Exit.tempFail, errorText(error));
        });
      },
      stop(drainMs) {
        requireCommands();
        sendToMaster({ op: "stop", drainMs });
      },
    },
    passedSockets: Array.from({ length: passedSockets }, (_, index) => FIRST_PASSED_FD + index),
    onConfigApplied: () => sendToMaster({ op: "configured", adopted: true }),
    async openPort(listener) {
      const { handle } = await requestGrant({
        op: "port",
        ticket: ++lastTicket,
        address: listenerName(listener),
      });
      if (handle instanceof Server) return handle;
      throw new Error("the master process sent no listening socket");
    },
    async startWorker(name) {
      const {
        handle,
        ticket,
        singleUse = false,
      } = await requestGrant({ op: "worker", ticket: ++lastTicket, name });
      if (handle instanceof Socket) {
        return { socket: handle, singleUse, terminate: () => sendToMaster({ op: "dismiss", ticket }) };
      }
      sendToMaster({ op: "dismiss", ticket });
      throw new Error("the master process sent no worker socket");
    },
  };
}

async function reloadDaemon(
  daemon: Daemon,
  message: Extract<MasterToDaemon, { op: "reload" }>,
): Promise<void> {
  const reloaded = await daemon.reload(async () => {
    if ("loaded" in message) return message.loaded;
    throw new Error(message.error);
  });
  // Success is reported by onConfigApplied. If the master sent an error, it is not waiting for a result.
  if (!reloaded && !("error" in message)) sendToMaster({ op: "configured", adopted: false });
}

export function runSupervised(
  startDaemon: (loaded: LoadedConfig, host: DaemonHost) => Promise<Daemon>,
): void {
  const pendingGrants = new Map<number, (grant: Grant) => void>();
  let daemon: Promise<Daemon> | undefined;

  /** Runs `action` once the daemon has started. It does nothing before the "start" message or after a failed start. */
  function withDaemon(action: (running: Daemon) => unknown): void {
    void daemon?.then(action, () => {});
  }

  setParentDeathSignal("SIGKILL");
  // Exiting at once is like a crash, which loses no mail.
  process.on("disconnect", () => process.exit(Exit.osError));
  // The master handles reloading.
  process.on("SIGHUP", () => {});
  process.on("SIGTERM", () => {
    if (!daemon) process.exit(Exit.ok);
    withDaemon(async (running) => {
      await running.stop();
      process.exit(Exit.ok);
    });
  });
  if (!process.connected) process.exit(Exit.osError);

  process.on("message", (message: MasterToDaemon, handle) => {
    if (message.op === "granted") {
      pendingGrants.get(message.ticket)?.({ ...message, handle });
      pendingGrants.delete(message.ticket);
      return;
    }
    if (message.op === "log") return withDaemon(({ services }) => services.log.warn(message.text));
    if (message.op === "renew") return withDaemon((running) => running.renewSecrets(message.renewal));
    if (message.op === "reload") return withDaemon((running) => reloadDaemon(running, message));
    daemon = startDaemon(message.loaded, createMasterHost(pendingGrants, message));
    daemon.catch((error: unknown) => {
      logToStandardError(`mmdf: ${errorText(error)}`);
      process.exit(exitStatusOf(error) ?? Exit.software);
    });
  });
}
