/**
 * Starts the daemon in a process of its own, with its HTTP listeners (the web console and the metrics). They are wired in
 * here because the daemon's own code must not import them.
 */

import type { LoadedConfig } from "../admin/configure.ts";
import { Exit } from "../base/errors.ts";
import { HttpListeners } from "../console/http-listeners.ts";
import { Daemon } from "../process/daemon/daemon.ts";
import type { DaemonHost } from "../process/daemon/host.ts";
import { tuneRuntime } from "../process/daemon/runtime-tuning.ts";
import { runSupervised } from "../process/daemon/supervised.ts";

export async function startDaemon(loaded: LoadedConfig, host: DaemonHost): Promise<Daemon> {
  process.umask(0o077);
  const daemon = await Daemon.start(loaded, host, (adminContext) => new HttpListeners(adminContext));
  // After a bug nothing in memory can be trusted, and all that matters is on disk.
  process.on("uncaughtException", (error) => {
    daemon.services.log.fatal({ err: error }, "internal error");
    process.exit(Exit.software);
  });
  tuneRuntime();
  return daemon;
}

/** The main function of the daemon in system mode, where it is a child of the master. */
export function runSupervisedDaemon(): void {
  runSupervised(startDaemon);
}
