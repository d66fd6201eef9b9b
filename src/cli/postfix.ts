/** postqueue and postsuper, for the scripts that were written for them. */

import { text as readAll } from "node:stream/consumers";
import type { Command } from "commander";
import type { Request } from "../operator/requests.ts";
import { CommandError, errorText, Exit, exitStatusOf } from "../system/errors.ts";
import { oneLine, plural } from "../system/words.ts";
import { ask, askAll } from "./ask.ts";
import { listQueue } from "./mailq.ts";
import { subcommand } from "./subcommand.ts";

type ConfigFile = () => string | undefined;

interface Deed {
  flag: string;
  help: string;
  /** How Postfix reports one, and the total. */
  each: string;
  total: string;
  request(id: string): Request;
  /** The queues that ALL covers unless others are named. */
  isCovered(queueName: string): boolean;
}

const anyQueue = (): boolean => true;
const DEEDS: Deed[] = [
  {
    flag: "d",
    help: "delete",
    each: "removed",
    total: "Deleted",
    request: (id) => ({ op: "act", action: "delete", id }),
    isCovered: anyQueue,
  },
  {
    flag: "h",
    help: "hold",
    each: "placed on hold",
    total: "Placed on hold",
    request: (id) => ({ op: "act", action: "hold", id }),
    isCovered: (name) => name !== "hold",
  },
  {
    flag: "H",
    help: "release",
    each: "released from hold",
    total: "Released from hold",
    request: (id) => ({ op: "act", action: "release", id }),
    isCovered: (name) => name === "hold",
  },
  {
    flag: "r",
    help: "queue again, under a new id and today's routing",
    each: "requeued",
    total: "Requeued",
    request: (id) => ({ op: "requeue", id }),
    isCovered: (name) => name !== "maildrop",
  },
  {
    flag: "e",
    help: "return to the sender",
    each: "expired",
    total: "Force-expired",
    request: (id) => ({ op: "act", action: "return", id }),
    isCovered: anyQueue,
  },
];

const QUEUE_NAMES = ["maildrop", "incoming", "active", "deferred", "hold"];

const say = (text: string): void => void process.stderr.write(`postsuper: ${oneLine(text)}\n`);

async function idsMeant(
  word: string,
  deed: Deed,
  queues: string[],
  file: string | undefined,
): Promise<string[]> {
  if (word === "-") return (await readAll(process.stdin)).split(/\s+/).filter((id) => id !== "");
  if (word !== "ALL" && queues.length === 0) return [word];
  const ids: string[] = [];
  for await (const { queue_id, queue_name } of ask(file, { op: "list" })) {
    const isInQueue = queues.length > 0 ? queues.includes(queue_name) : deed.isCovered(queue_name);
    if (isInQueue && (word === "ALL" || word === queue_id)) ids.push(queue_id);
  }
  return ids;
}

async function postsuper(
  queues: string[],
  options: Record<string, string[] | undefined>,
  file: string | undefined,
): Promise<number> {
  const stray = queues.find((name) => !QUEUE_NAMES.includes(name));
  if (stray !== undefined) {
    throw new CommandError(
      Exit.usage,
      `${oneLine(stray)} is not one of the queues: ${QUEUE_NAMES.join(", ")}`,
    );
  }
  let status: number = Exit.ok;
  for (const deed of DEEDS) {
    let count = 0;
    for (const word of options[deed.flag] ?? []) {
      for (const id of await idsMeant(word, deed, queues, file)) {
        try {
          await askAll(file, deed.request(id));
          count++;
          if (word !== "ALL") say(`${id}: ${deed.each}`);
        } catch (error) {
          say(errorText(error));
          // Mail leaves between a script's listing and its command, and to Postfix that is no failure.
          if (exitStatusOf(error) !== Exit.noInput) status = exitStatusOf(error) ?? Exit.software;
        }
      }
    }
    if (count > 0) say(`${deed.total}: ${plural(count, "message")}`);
  }
  return status;
}

async function postqueue(
  { p, j, f, i, s }: { p?: true; j?: true; f?: true; i?: string; s?: string },
  file: string | undefined,
): Promise<void> {
  if ([p, j, f, i, s].filter((each) => each !== undefined).length !== 1) {
    throw new CommandError(Exit.usage, "give one of -p, -j, -f, -i ID and -s DOMAIN");
  }
  if (p || j) await listQueue(file, j === true);
  else await askAll(file, { op: "flush", id: i, domain: s });
}

export function addPostfixCommands(
  program: Command,
  file: ConfigFile,
  finish: (status: number) => void,
): void {
  subcommand(program, "postqueue", "list or flush the queue, with Postfix's flags", "mmdf postqueue -j")
    .option("-p", "list, as mailq")
    .option("-j", "list, as JSON")
    .option("-f", "retry everything now")
    .option("-i <id>", "retry one message now")
    .option("-s <domain>", "retry one domain's mail now")
    .action((options: Parameters<typeof postqueue>[0]) => postqueue(options, file()));

  const command = subcommand(
    program,
    "postsuper [queue...]",
    "act on queued mail, with Postfix's flags",
    "mmdf postsuper -d ALL deferred",
  )
    .helpOption("--help")
    .action(async (queues: string[], options: Record<string, string[]>) =>
      finish(await postsuper(queues, options, file())),
    );
  for (const { flag, help } of DEEDS) {
    command.option(
      `-${flag} <id>`,
      `${help}: an id, ALL, or - for ids on standard input`,
      (id, earlier: string[] | undefined) => [...(earlier ?? []), id],
    );
  }
}
