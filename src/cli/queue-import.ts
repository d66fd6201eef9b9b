/** `mmdf queue import`: takes over another queue's mail, once however often it is run. */

import { constants, readdirSync } from "node:fs";
import { open } from "node:fs/promises";
import { join, resolve } from "node:path";
import { statePaths } from "../config/locate.ts";
import type { Config } from "../config/model.ts";
import { type OldMessage, readOldMessage } from "../import/mmdf/queue.ts";
import { openDoor } from "../library/door.ts";
import { mapPieces, withCrlf } from "../message/lines.ts";
import { dropMessage } from "../submit/drop.ts";
import { readChunks } from "../system/durable.ts";
import { CommandError, errorText, Exit } from "../system/errors.ts";
import { oneLine } from "../system/words.ts";
import { askAll } from "./ask.ts";
import { printLines } from "./output.ts";

export interface OldQueuePlaces {
  addresses: string;
  texts: string;
}

// So many keys fit into one request.
const BATCH = 200;

function messageNames(directory: string): string[] {
  try {
    return readdirSync(directory)
      .filter((name) => name.startsWith("msg."))
      .sort();
  } catch (error) {
    throw new CommandError(Exit.noInput, `this is not an MMDF queue: ${errorText(error)}`);
  }
}

/** MMDF's queue is open to many, and a link in it must not have root read something else. */
async function drop({ envelope, textFile }: OldMessage, { state }: Config): Promise<string> {
  const file = await open(textFile, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
  try {
    if (!(await file.stat()).isFile()) throw new Error(`${textFile} is not a plain file`);
    return await dropMessage(
      statePaths(state).drop,
      envelope,
      mapPieces(readChunks(file), ({ text }) => withCrlf(text)),
    );
  } finally {
    await file.close();
  }
}

/** A damaged message is named and left out, and does not stop the rest. */
export async function importQueue(
  file: string | undefined,
  directory: string,
  places: OldQueuePlaces,
): Promise<number> {
  const door = await openDoor(file);
  const { config } = door;
  if (!door.caller.isOperator) {
    throw new CommandError(Exit.noPermission, "only the administrator may import mail");
  }
  const [addresses, texts] = [resolve(directory, places.addresses), resolve(directory, places.texts)];
  const counts = { imported: 0, "imported before": 0, "finished or without a text": 0, damaged: 0 };

  // All reading comes first: to open the queue with no daemon running, root gives up its rights.
  const dropped: { name: string; key: string; id: string; warnings: string[] }[] = [];
  messageNames(texts); // were they elsewhere, every message would seem to be finished
  for (const name of messageNames(addresses)) {
    try {
      const message = await readOldMessage(join(addresses, name), join(texts, name), door);
      if (message) {
        dropped.push({
          name,
          key: message.envelope.moved.key,
          id: await drop(message, config),
          warnings: message.warnings,
        });
      } else counts["finished or without a text"]++;
    } catch (error) {
      counts.damaged++;
      const cause = errorText(error);
      process.stderr.write(
        `${oneLine(`${join(addresses, name)}:${/^\d+: /.test(cause) ? "" : " "}${cause}`)}\n`,
      );
    }
  }
  while (dropped.length > 0) {
    const batch = dropped.splice(0, BATCH);
    const queued = new Map(await askAll(file, { op: "imported", keys: batch.map(({ key }) => key) }));
    for (const { name, key, id, warnings } of batch) {
      const isNew = (queued.get(key) ?? id) === id;
      counts[isNew ? "imported" : "imported before"]++;
      if (isNew) await printLines([`${name} is now ${id}`, ...warnings.map((text) => `  warning: ${text}`)]);
    }
  }
  await printLines([
    Object.entries(counts)
      .map(([what, count]) => `${count} ${what}`)
      .join(", "),
  ]);
  return counts.damaged > 0 ? Exit.dataError : Exit.ok;
}
