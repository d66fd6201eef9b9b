/**
 * A file that says which deliveries are in flight, so that the next daemon can tell what this one died of.
 * It is never synced, since it need only outlive the process, and mail moves even if it cannot be written.
 */

import { closeSync, openSync, readFileSync, writeSync } from "node:fs";
import type { Lease } from "../queue/queue.ts";

export interface Flight {
  id: string;
  /** Its first recipient, and how often that had been tried before. */
  position: number;
  attempts: number;
  recipients: number;
  startedAt: number;
}

const LINE = 64;

function quietly<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch {
    return undefined;
  }
}

export function readFlights(path: string): Flight[] {
  const lines = (quietly(() => readFileSync(path, "latin1")) ?? "").matchAll(
    /(\w+) (\d+) (\d+) (\d+) (\d+) *\n/g,
  );
  return [...lines].map(([, id = "", ...numbers]) => {
    const [position = 0, attempts = 0, recipients = 0, startedAt = 0] = numbers.map(Number);
    return { id, position, attempts, recipients, startedAt };
  });
}

/** Each delivery has a line, which is blanked for another when it ends. */
export class Flights {
  #fd: number | undefined;
  readonly #blank: number[] = [];
  #lines = 0;

  constructor(path: string) {
    this.#fd = quietly(() => openSync(path, "w", 0o600));
  }

  /** Returns what to call when its outcome has been committed. */
  add({ id, recipients }: Lease): () => void {
    const line = this.#blank.pop() ?? this.#lines++;
    const [first] = recipients;
    this.#write(line, [id, first?.position, first?.attempts, recipients.length, Date.now()].join(" "));
    return () => {
      this.#write(line, "");
      this.#blank.push(line);
    };
  }

  close(): void {
    if (this.#fd !== undefined) closeSync(this.#fd);
    this.#fd = undefined;
  }

  #write(line: number, text: string): void {
    const fd = this.#fd;
    if (fd !== undefined) quietly(() => writeSync(fd, `${text.padEnd(LINE - 1)}\n`, line * LINE));
  }
}
