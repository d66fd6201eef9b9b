/** What the queue commands can ask for. The daemon does it; when there is none, the command itself. */

import { z } from "zod";
import type { ChannelConfig, Config } from "../config/model.ts";
import {
  type Activity,
  type Envelope,
  type History,
  IMPORTED,
  type Queue,
  type QueuedMessage,
  unfinishedPages,
} from "../queue/queue.ts";
import type { Submitter } from "../submit/submit.ts";
import { CommandError, Exit } from "../system/errors.ts";
import { ownUid } from "../system/identity.ts";
import type { Log } from "../system/log.ts";
import { oneLine } from "../system/words.ts";
import { type Listed, listQueue } from "./listing.ts";
import { type Progress, runQueue, selectionShape } from "./queue-run.ts";
import { requeue } from "./requeue.ts";

export const requestSchema = z.discriminatedUnion("op", [
  z.object({ op: z.literal("list") }),
  z.object({ op: z.literal("history"), id: z.string() }),
  z.object({ op: z.literal("text"), id: z.string() }),
  z.object({ op: z.literal("act"), id: z.string(), action: z.enum(["hold", "release", "delete", "return"]) }),
  z.object({ op: z.literal("requeue"), id: z.string() }),
  z.object({ op: z.literal("flush"), id: z.string().optional(), domain: z.string().optional() }),
  z.object({ op: z.literal("run"), ...selectionShape }),
  z.object({ op: z.literal("activity") }),
  z.object({ op: z.literal("own") }),
  z.object({ op: z.literal("imported"), keys: z.array(z.string()) }),
  z.object({ op: z.literal("complain"), complaint: z.string() }),
]);

export type Request = z.output<typeof requestSchema>;

/** Each request is answered by a series of these. */
export interface Answers {
  list: Listed;
  history: History;
  /** A part of the text, in base64. */
  text: string;
  act: never;
  /** The new id. */
  requeue: string;
  /** How many recipients are now due. */
  flush: number;
  run: Progress;
  activity: Activity;
  /** The id of an unfinished message that the caller submitted. */
  own: string;
  /** For each of the keys that has been imported. */
  imported: [key: string, id: string];
  complain: never;
}

export interface Office {
  config: Config;
  queue: Queue;
  log: Log;
  submitter: Submitter;
  /** Queues what is in the drop directory. */
  catchUp(): Promise<void>;
  /** Lets a daemon that works on request deliver this. */
  admit?: (id: string, channel: string) => void;
}

const isOperator = (uid: number): boolean => uid === 0 || uid === ownUid();

const isFrom = (uid: number, { origin }: Envelope): boolean => origin.kind === "local" && origin.uid === uid;

async function find(written: string, uid: number, office: Office): Promise<History> {
  const id = written.toUpperCase().replace(/[*!#]+$/, ""); // as pasted from mailq
  const history =
    (await office.queue.history(id)) ?? (await office.catchUp().then(() => office.queue.history(id)));
  if (!history) throw new CommandError(Exit.noInput, `no message has the id ${oneLine(written)}`);
  if (isOperator(uid) || isFrom(uid, history)) return history;
  throw new CommandError(Exit.noPermission, `message ${id} is not yours`);
}

const hasLeft = (id: string): CommandError =>
  new CommandError(Exit.noInput, `message ${id} has left the queue; "mmdf why ${id}" tells how`);

/** `uid` is who asks. Only an operator may look into, or act on, other people's mail. */
export async function* perform(
  request: Request,
  uid: number,
  office: Office,
): AsyncGenerator<Answers[keyof Answers]> {
  const { config, queue, log } = office;
  switch (request.op) {
    case "list":
      return yield* listQueue(config, queue, isOperator(uid));
    case "history":
      return yield await find(request.id, uid, office);
    case "text": {
      const { id } = await find(request.id, uid, office);
      const text = await queue.text(id);
      if (!text) throw hasLeft(id);
      for await (const chunk of text.read()) yield chunk.toString("base64");
      return;
    }
    case "act": {
      const { id } = await find(request.id, uid, office);
      const { action } = request;
      if (!isOperator(uid) && (action === "hold" || action === "release")) {
        throw new CommandError(Exit.noPermission, `only the administrator may ${action} mail`);
      }
      if (!(await queue.act(id, action, uid))) throw hasLeft(id);
      return log.notice({ id, uid }, action);
    }
    case "requeue": {
      const message = await find(request.id, uid, office);
      if (!isOperator(uid)) {
        throw new CommandError(Exit.noPermission, "only the administrator may requeue mail");
      }
      const text = await queue.text(message.id);
      if (!text) throw hasLeft(message.id);
      const id = await requeue(message, text, uid, office);
      log.notice({ id: message.id, as: id, uid }, "requeue");
      return yield id;
    }
    case "flush": {
      const id = request.id === undefined ? undefined : (await find(request.id, uid, office)).id;
      if (id === undefined && !isOperator(uid)) {
        throw new CommandError(Exit.noPermission, "only the administrator may flush the queue");
      }
      log.notice({ id, domain: request.domain, uid }, "flush");
      return yield await queue.flush({ id, domain: request.domain });
    }
    case "run": {
      await office.catchUp();
      const mayRun = (message: QueuedMessage, channel: ChannelConfig | undefined): boolean =>
        isOperator(uid) || (isFrom(uid, message) && channel?.mode !== "background" && !channel?.onDemand);
      return yield* runQueue(request, { config, queue, mayRun, admit: office.admit ?? (() => {}) });
    }
    case "activity":
      return yield* await queue.activity();
    case "own":
      await office.catchUp();
      for await (const page of unfinishedPages(queue)) {
        yield* page.filter((each) => isFrom(uid, each)).map(({ id }) => id);
      }
      return;
    case "imported":
      if (!isOperator(uid)) {
        throw new CommandError(Exit.noPermission, "only the administrator may import mail");
      }
      await office.catchUp();
      for (const key of request.keys) {
        const id = await queue.findSubmission(IMPORTED + key);
        if (id !== undefined) yield [key, id];
      }
      return;
    case "complain":
      return log.warn({ uid, reason: oneLine(request.complaint, 500) }, "sendmail failed");
  }
}
