/**
 * Runs the dial command, such as ssh, whose standard input and output are the connection to the peer.
 *
 * In system mode a worker runs the command, and copies the bytes to and from the daemon.
 */

import { spawn } from "node:child_process";
import { once } from "node:events";
import type { Socket } from "node:net";
import { basename } from "node:path";
import { pipeline } from "node:stream/promises";
import { waitAtMost } from "../../../base/async/timeout.ts";
import { driverOf } from "../../../../channels/index.ts";
import type { ChannelConfig, Config } from "../../../config/model/config.ts";
import { errorCause } from "../../../base/errors.ts";
import { canEnterDirectory } from "../../../base/os/directory-access.ts";
import { killProcessGroup } from "../../../base/os/run-command.ts";
import { registerWithReaper, startReaper } from "../../../base/os/reaper.ts";
import { oneLine } from "../../../base/text-format.ts";
import { SEARCH_PATH } from "../../../base/os/search-path.ts";
import type { PhoneContext } from "./context.ts";
import { formatHangUp, type LineStreams } from "./line.ts";

interface CallConnection extends LineStreams {
  /** Terminates the command, if it is still running. */
  close: () => Promise<void>;
}

const MAX_STDERR_LENGTH = 300;
const EXIT_GRACE_MS = 2000;
const OUTPUT_GRACE_MS = 200;

/**
 * Starts the dial command. When the command exits, the connection's input ends with a hang-up line that gives its
 * exit status and the end of its standard error.
 */
function startDialCommand([program = "", ...args]: string[], { directory }: Config): CallConnection {
  const name = basename(program);
  startReaper();
  const child = spawn(program, args, {
    cwd: canEnterDirectory(directory) ? directory : "/",
    env: { PATH: SEARCH_PATH },
    detached: true,
  });
  const unregister = child.pid === undefined ? undefined : registerWithReaper(child.pid);
  // This resolves to a description of how the command ended.
  const exited = once(child, "exit").then(
    ([status, signal]) =>
      status === null ? `${name} was killed by ${signal}` : `${name} ended with status ${status}`,
    (error: unknown) => `cannot run ${name}: ${errorCause(error)}`,
  );
  let stderrText = "";
  child.stderr.setEncoding("utf8").on("data", (text: string) => {
    stderrText = (stderrText + text).slice(-MAX_STDERR_LENGTH);
  });
  const stderrClosed = once(child.stderr, "close").catch(() => {});

  async function* readInput(): AsyncGenerator<Buffer | string> {
    yield* child.stdout;
    const exitText = (await waitAtMost(EXIT_GRACE_MS, exited)) ?? `${name} closed its output`;
    await waitAtMost(OUTPUT_GRACE_MS, stderrClosed);
    const errors = oneLine(stderrText);
    yield formatHangUp(errors === "" ? exitText : `${exitText}: ${errors}`);
  }
  async function close(): Promise<void> {
    // Send SIGTERM first, so that a serial-line tool can release its lock and hang up the modem.
    killProcessGroup(child, "SIGTERM");
    await waitAtMost(EXIT_GRACE_MS, exited);
    killProcessGroup(child);
    unregister?.();
    for (const stream of child.stdio) stream?.destroy();
  }
  return { input: readInput(), output: child.stdin, close };
}

/** Connects to a channel's peer. The connection must be closed after use. */
export async function dialPeer(
  channel: string,
  command: string[],
  context: PhoneContext,
): Promise<CallConnection> {
  if (!context.startWorker) return startDialCommand(command, context.services().config);
  const { socket, terminate } = await context.startWorker(channel);
  // The worker waits for this byte. See `proxyCall`.
  socket.write("\n");
  const closed = once(socket, "close").catch(() => {});
  async function close(): Promise<void> {
    socket.end();
    await waitAtMost(2 * EXIT_GRACE_MS, closed);
    socket.destroy();
    terminate();
  }
  return { input: socket, output: socket, close };
}

/** The worker's side of `dialPeer`. It takes the command from its own configuration, and not from the daemon. */
export async function proxyCall(socket: Socket, channel: ChannelConfig, config: Config): Promise<void> {
  // Until the daemon has sent its first byte, the master may still hold the socket and consume what we write.
  while (socket.read(1) === null) await once(socket, "readable");
  const command = driverOf(channel)?.dialSettings?.(channel).command ?? [];
  const { input, output, close } = startDialCommand(command, config);
  socket.once("end", () => setTimeout(() => void close(), EXIT_GRACE_MS).unref());
  // If the command stops reading, the hang-up line at the end of `input` reports why.
  output.on("error", () => {});
  socket.pipe(output);
  await pipeline(input, socket).finally(close);
}
