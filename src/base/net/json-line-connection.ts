/**
 * Exchanges messages with another process, one line of JSON each. The peer may be hostile, so a line that is
 * too long or that `parse` does not accept closes the connection.
 */

import type { Duplex } from "node:stream";
import { tryParseJson } from "../json.ts";

const MAX_UNSENT_BYTES = 16_000_000;

export class JsonLineConnection<Out, In> {
  /** Resolves when the peer has disconnected or has sent an invalid message. */
  readonly closed: Promise<void>;
  readonly #stream: Duplex;

  /** `parse` returns undefined for a message that is not allowed. */
  constructor(
    stream: Duplex,
    maxLineLength: number,
    parse: (json: unknown) => In | undefined,
    receive: (message: In) => void,
  ) {
    this.#stream = stream;
    this.closed = new Promise((resolve) => stream.once("close", () => resolve()));
    stream.on("error", () => {}).on("end", () => this.close());

    let partialLine = "";
    stream.setEncoding("utf8").on("data", (text: string) => {
      const lines = (partialLine + text).split("\n");
      partialLine = lines.pop() ?? "";
      for (const line of lines) {
        if (line.length > maxLineLength || stream.destroyed) return this.close();
        const message = parse(tryParseJson(line));
        if (message === undefined) return this.close();
        receive(message);
      }
      if (partialLine.length > maxLineLength) this.close();
    });
  }

  send(message: Out): void {
    // A peer that keeps sending requests and never reads the replies must not fill this process's memory.
    if (this.#stream.writableLength > MAX_UNSENT_BYTES) this.close();
    if (this.#stream.writable) this.#stream.write(`${JSON.stringify(message)}\n`);
  }

  close(): void {
    this.#stream.destroy();
  }
}
