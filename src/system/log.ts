/**
 * The logs: pino, written synchronously so that a crash loses no line.
 * A log that cannot be written never stops mail.
 */

import { isatty } from "node:tty";
import pino from "pino";
import { CommandError, errorCause, Exit } from "./errors.ts";
import { oneLine } from "./words.ts";

export type LogLevel = "fatal" | "error" | "warn" | "notice" | "basic" | "info" | "debug" | "trace";

/** Lines about a message carry its queue id as `id`. */
export type Log = pino.Logger<"notice" | "basic">;

export interface LogSettings {
  level: LogLevel;
  /** Standard output if absent. */
  file?: string | undefined;
  /** If absent: text on a terminal, JSON elsewhere. */
  format?: "json" | "text" | undefined;
}

type Sink = ReturnType<typeof pino.destination>;

// MMDF's GEN and BST lie between pino's warn and info.
const CUSTOM_LEVELS = { notice: 36, basic: 33 };

function asText(json: string): string {
  const { time, level, id, msg, log: _log, ...details } = JSON.parse(json) as Record<string, unknown>;
  const pairs = Object.entries(details).map(([key, value]) => `${key}=${JSON.stringify(value)}`);
  const warning = ["warn", "error", "fatal"].includes(String(level)) ? `${String(level)}:` : undefined;
  const clock = new Date(String(time)).toTimeString().slice(0, 8);
  return `${oneLine([clock, warning, id, msg, ...pairs].filter(Boolean).join(" "), Infinity)}\n`;
}

/** Opens each file once, however many logs share it. */
export class LogFiles {
  readonly #sinks = new Map<string | undefined, Sink>();

  open(name: string, { level, file, format }: LogSettings): Log {
    const sink = this.#sink(file);
    const readable = format === undefined ? file === undefined && isatty(1) : format === "text";
    return pino(
      {
        level,
        customLevels: CUSTOM_LEVELS,
        base: { log: name },
        timestamp: pino.stdTimeFunctions.isoTime,
        formatters: { level: (label) => ({ level: label }) },
      },
      readable ? { write: (json) => sink.write(asText(json)) } : sink,
    );
  }

  /** Starts new files after the old ones have been rotated away. */
  reopen(): void {
    for (const [file, sink] of this.#sinks) if (file !== undefined) sink.reopen();
  }

  #sink(file: string | undefined): Sink {
    let sink = this.#sinks.get(file);
    if (sink) return sink;
    try {
      sink = pino.destination({ dest: file ?? 1, sync: true, mode: 0o640, maxLength: 1 << 20 });
    } catch (error) {
      throw new CommandError(Exit.cannotCreate, `cannot open the log ${file}: ${errorCause(error)}`);
    }
    sink.on("error", () => {}); // without a listener, a full disk throws from the log call
    this.#sinks.set(file, sink);
    return sink;
  }
}
