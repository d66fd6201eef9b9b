/** The interfaces between the daemon and the process that runs it. */

import type { Server, Socket } from "node:net";
import type { Config } from "../../config/model/config.ts";
import type { AdminContext, ConsoleLink } from "../../admin/context.ts";
import type { TlsCredentials } from "../../base/net/key-pair.ts";
import type { LoadedConfig } from "../../admin/configure.ts";
import type { StartWorker } from "./worker-pool.ts";

/**
 * What the daemon needs from the process that runs it. In system mode the master provides this, because the
 * daemon lacks the privileges.
 */
export interface DaemonHost {
  /** Descriptors of sockets that are listening already. */
  passedSockets: number[];
  openPort(address: { host: string; port: number }): Promise<Server>;
  startWorker?: StartWorker;
  /** Called once the state directory is locked, before the queue is opened. */
  onLocked?(): Promise<void>;
  /** Called whenever a configuration has taken effect. */
  onConfigApplied(loaded: LoadedConfig): void;
  /** What `mmdf reload` and `mmdf stop` need. A daemon for one queue run, or inside a program, has none. */
  commands?: HostCommands | undefined;
}

export interface HostCommands {
  /** Reads the configuration, and resolves once `Daemon.reload` has been called with it. */
  reload(): Promise<void>;
  /** Has `Daemon.stop` called, and the process ended afterwards. The drain may take `drainMs`. */
  stop(drainMs: number): void;
}

/** The HTTP servers of the console, the metrics and the API. */
export interface HttpServers {
  /** Opens and closes ports to match the configuration. A failure is logged, and never stops mail. */
  applyConfig(config: Config): Promise<void>;
  consoleLink(hasNewToken: boolean): Promise<ConsoleLink>;
  /** The API's port is opened with those of SMTP, so that it can be privileged, and a failure stops a reload. */
  acceptApiClient(socket: Socket): void;
  useCredentials(credentials: TlsCredentials[]): void;
  close(): Promise<void>;
}

export type CreateHttpServers = (adminContext: () => AdminContext) => HttpServers;
