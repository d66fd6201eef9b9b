/** The queue listing, in the layout that monitoring scripts expect of mailq. */

import { shortDate } from "../message/dates.ts";
import { WORTH_A_WRITE } from "../message/lines.ts";
import type { Listed } from "../operator/listing.ts";
import type { Selector } from "../queue/views.ts";
import { plural } from "../system/words.ts";
import { ask } from "./ask.ts";
import { formatJson, formatLines, printLines, write } from "./output.ts";

const HEADING = "-Queue ID-       --Size-- ----Arrival Time---- -Sender/Recipient-------";
const INDENT = " ".repeat(HEADING.indexOf("-Sender"));

function entryLines(entry: Listed): string[] {
  const marks =
    (entry.queue_name === "active" ? "*" : entry.queue_name === "hold" ? "!" : "") +
    (entry.forced_expire ? "#" : "");
  const id = (entry.queue_id + marks).padEnd(16);
  const lines = [
    `${id} ${String(entry.message_size).padStart(8)} ${shortDate(entry.arrival_time * 1000)}  ${entry.sender}`,
  ];
  // Those with no reason go first, or they would seem to stand under somebody else's.
  const byReason = new Map<string | undefined, string[]>([[undefined, []]]);
  for (const { delay_reason, address } of entry.recipients) {
    if (!byReason.get(delay_reason)?.push(INDENT + address)) byReason.set(delay_reason, [INDENT + address]);
  }
  const groups = [...byReason].flatMap(([reason, addresses]) =>
    reason === undefined ? addresses : [`    (${reason})`, ...addresses],
  );
  return [...lines, ...groups, ""];
}

export async function listQueue(
  file: string | undefined,
  json: boolean,
  selector?: Selector,
  limit = Infinity,
): Promise<void> {
  let count = 0;
  let bytes = 0;
  let unwritten = "";
  let isCutShort = false;
  try {
    for await (const entry of ask(file, { op: "list", selector })) {
      if ((isCutShort = count === limit)) break;
      unwritten += json
        ? formatJson(entry)
        : formatLines([...(count === 0 ? [HEADING] : []), ...entryLines(entry)]);
      count++;
      bytes += entry.message_size;
      if (unwritten.length < WORTH_A_WRITE) continue;
      await write(unwritten);
      unwritten = "";
    }
  } finally {
    await write(unwritten);
  }
  if (isCutShort) {
    process.stderr.write(`mmdf: there is more than --limit shows; "mmdf queue summary" counts it\n`);
  }
  if (json) return;
  await printLines([
    count === 0
      ? selector
        ? "No queued mail fits"
        : "Mail queue is empty"
      : `-- ${Math.floor(bytes / 1024)} Kbytes in ${plural(count, "Request")}.`,
  ]);
}
