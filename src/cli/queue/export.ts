/**
 * `mmdf queue export` copies queued mail to a file. The format is:
 *
 * 1. A line that names the format.
 * 2. For each message, a line of JSON with its envelope, size and CRC-32, followed by that many bytes of content.
 * 3. A line of JSON with the number of messages.
 */

import { coalesceChunks } from "../../mail/message/lines.ts";
import { createFile } from "../../base/os/durable.ts";
import { CommandError, errorText, Exit, exitStatusOf } from "../../base/errors.ts";
import { plural } from "../../base/text-format.ts";
import { sendAdminRequest } from "../../admin/admin-request.ts";
import { sanitizeForTerminal, printJson, printLines, writeStdout } from "../../base/os/stdout.ts";
import { type QueueFilterFlags, selectorFromFlags } from "./filters.ts";

export const EXPORT_FORMAT_LINE = '{"mmdf-export":1}\n';

export interface ExportFlags extends QueueFilterFlags {
  json?: true;
}

/** Gives an error the exit status EX_CANTCREAT, unless it already has one. */
export function toWriteError(error: unknown): unknown {
  if (exitStatusOf(error) !== undefined) return error;
  return new CommandError(Exit.cannotCreate, `cannot write ${errorText(error)}`);
}

/** Returns the exit status, which is EX_TEMPFAIL if any message was not exported in full. */
export async function exportQueue(
  configFile: string | undefined,
  output: string,
  flags: ExportFlags,
): Promise<number> {
  let messages = 0;
  let status: number = Exit.ok;

  async function* generateExport(): AsyncGenerator<Buffer> {
    yield Buffer.from(EXPORT_FORMAT_LINE);
    const selector = selectorFromFlags(flags) ?? {};
    for await (const part of sendAdminRequest(configFile, { op: "export", selector })) {
      if (typeof part === "string") {
        yield Buffer.from(part, "base64");
      } else if ("cause" in part) {
        process.stderr.write(
          `mmdf: ${part.name} was not exported in full: ${sanitizeForTerminal(part.cause)}\n`,
        );
        status = Exit.tempFail;
      } else {
        messages++;
        yield Buffer.from(`${JSON.stringify(part)}\n`);
      }
    }
    yield Buffer.from(`${JSON.stringify({ messages })}\n`);
  }

  if (output === "-") {
    if (process.stdout.isTTY) {
      throw new CommandError(Exit.usage, "cannot write an export to a terminal; redirect the output");
    }
    for await (const chunk of coalesceChunks(generateExport())) await writeStdout(chunk);
    return status;
  }
  try {
    await createFile(output, coalesceChunks(generateExport()));
  } catch (error) {
    throw toWriteError(error);
  }
  if (flags.json) await printJson({ messages });
  else {
    await printLines([
      `Exported ${plural(messages, "message")} to ${output}. The mail is still in the queue.`,
    ]);
  }
  return status;
}
