/** `mmdf serve`: the daemon in the foreground, ruled by signals. */

import { Daemon } from "../daemon/daemon.ts";
import { Exit } from "../system/errors.ts";

export async function serve(
  file: string | undefined,
  onStarted?: (daemon: Daemon) => Promise<void>,
): Promise<never> {
  // The handlers are in place before any port opens, so no signal finds us unprepared.
  const stopping = new Promise((resolve) => process.on("SIGTERM", resolve).on("SIGINT", resolve));
  const starting = Daemon.start(file);
  process.on("SIGHUP", () => void starting.then((daemon) => daemon.reload()).catch(() => {}));
  const daemon = await starting;

  // After a bug nothing in memory can be trusted, and all that matters is on disk.
  process.on("uncaughtException", (error) => {
    daemon.site.log.fatal({ err: error }, "internal error");
    process.exit(Exit.software);
  });
  void onStarted?.(daemon);
  await stopping;
  await daemon.stop();
  process.exit(Exit.ok); // a peer that will not hang up must not keep us
}
