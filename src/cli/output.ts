/** Standard output for commands. */

import { CommandError, errorCause, errorCode, Exit } from "../system/errors.ts";
import { oneLine } from "../system/words.ts";

// A failure is reported to the write that caused it.
process.stdout.on("error", () => {});

export function write(data: string | Buffer): Promise<void> {
  return new Promise((resolve, reject) => {
    process.stdout.write(data, (error) => {
      if (!error) resolve();
      else if (errorCode(error) === "EPIPE") process.exit(Exit.ok); // the reader has seen enough
      else reject(new CommandError(Exit.ioError, `cannot write the output: ${errorCause(error)}`));
    });
  });
}

/** Addresses and replies come from strangers, and must not reach a terminal as control characters. */
export function printLines(lines: readonly string[]): Promise<void> {
  const harmless = (line: string): string => `${/^ */.exec(line)?.[0] ?? ""}${oneLine(line, Infinity)}\n`;
  return write(lines.map(harmless).join(""));
}

export const printJson = (value: unknown): Promise<void> => write(`${JSON.stringify(value)}\n`);
