// A port on which connection attempts get no answer, as behind a firewall that drops them.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { connect } from "node:net";
import { onTestFinished } from "vitest";

/** Once the backlog of a server that accepts nothing is full, Linux ignores further connection attempts. */
export async function startUnresponsiveServer(host: string, port: number): Promise<void> {
  const script = `net.createServer().listen({ host: "${host}", port: ${port}, backlog: 1 }, () => {
    fs.writeSync(1, "ready"); process.kill(process.pid, "SIGSTOP"); })`;
  const server = spawn(process.execPath, ["-e", script]);
  onTestFinished(() => void server.kill("SIGKILL"));
  await once(server.stdout, "data");
  for (const _ of [1, 2]) {
    await once(
      connect(port, host).on("error", () => {}),
      "connect",
    );
  }
}
