/** Postfix's smtp-sink: the cheapest place to relay to. */

import { closeSync, fstatSync, openSync, readSync } from "node:fs";
import { join } from "node:path";
import type { Counter } from "../rig/arrivals.ts";
import { freePort, serve } from "../rig/programs.ts";
import { atEnd, scratch } from "../rig/scope.ts";

export interface Sink {
  readonly port: number;
  readonly arrived: Counter;
}

export async function startSink(): Promise<Sink> {
  // It prints its counts after each message. In memory, that wakes nobody and spares the disk.
  const [counts, port] = [join(scratch({}, "/dev/shm"), "counts"), await freePort()];
  await serve(["smtp-sink", "-c", "-u", "nobody", `127.0.0.1:${port}`, "256"], port, counts);
  const file = openSync(counts, "r");
  atEnd(() => closeSync(file));
  const tail = Buffer.alloc(128);
  return {
    port,
    arrived() {
      const length = readSync(file, tail, 0, tail.length, Math.max(0, fstatSync(file).size - tail.length));
      return Number(/.*mesg=(\d+)\r/s.exec(tail.toString("latin1", 0, length))?.[1] ?? 0);
    },
  };
}
