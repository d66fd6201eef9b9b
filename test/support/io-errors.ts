// Makes a disk fail for a running daemon, with strace.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { expect, onTestFinished } from "vitest";

/** Makes these system calls fail with EIO in the running daemon. Returns a function that ends the fault. */
export async function injectIoErrors(site, calls) {
  const args = ["-f", "-o", "/dev/null", "-e", `trace=${calls}`, "-e", `inject=${calls}:error=EIO`];
  const strace = spawn("strace", [...args, "-p", site.daemon.pid]);
  onTestFinished(() => void strace.kill("SIGKILL"));
  expect(String((await once(strace.stderr, "data"))[0])).toContain("attached");
  return async () => {
    strace.kill();
    await once(strace, "close");
  };
}
