/** The commands that look at or act on single messages. */

import { mapPieces, utf8Bytes, withLf } from "../message/lines.ts";
import type { OperatorAction } from "../queue/queue.ts";
import { errorText, Exit, exitStatusOf } from "../system/errors.ts";
import { ask, askAll } from "./ask.ts";
import { printLines, write } from "./output.ts";
import { summaryLines, whyLines } from "./why.ts";

export async function why(file: string | undefined, id: string): Promise<void> {
  for (const history of await askAll(file, { op: "history", id })) {
    await printLines(whyLines(history, Date.now()));
  }
}

/** Keeps a stranger's escape sequences off the operator's terminal. */
function forTerminal(bytes: string): string {
  return utf8Bytes(
    Buffer.from(bytes, "latin1")
      .toString()
      .replace(/[\x00-\x08\x0b-\x1f\x7f-\x9f]/g, "?"),
  );
}

export async function show(file: string | undefined, id: string, raw: boolean): Promise<void> {
  async function* text(): AsyncGenerator<Buffer> {
    for await (const part of ask(file, { op: "text", id })) yield Buffer.from(part, "base64");
  }
  const [history] = raw ? [] : await askAll(file, { op: "history", id });
  if (history) await printLines([...summaryLines(history, Date.now()), ""]);
  for await (const chunk of raw ? text() : mapPieces(text(), (piece) => forTerminal(withLf(piece.text)))) {
    await write(chunk);
  }
}

/** One bad id does not stop the others. */
export async function act(file: string | undefined, action: OperatorAction, ids: string[]): Promise<number> {
  let status: number = Exit.ok;
  for (const id of ids) {
    try {
      await askAll(file, { op: "act", action, id });
    } catch (error) {
      status = exitStatusOf(error) ?? Exit.software;
      process.stderr.write(`mmdf: ${errorText(error)}\n`);
    }
  }
  return status;
}
