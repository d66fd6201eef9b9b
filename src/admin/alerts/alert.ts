/** An alert, and how it is worded. Scripts read it as JSON, so its member names must not change. */

import { z } from "zod";
import type { ChatNotification } from "../../base/net/chat-payloads.ts";

const text = z.string().regex(/^[^\0]{0,4000}$/);

/** Something that is wrong now. */
const conditionSchema = z.object({
  /** It is the same for as long as the problem lasts, even if the cause changes. */
  id: text,
  kind: text,
  cause: text,
  /** The command with which an operator should begin. */
  command: text,
});

export const alertSchema = conditionSchema.extend({
  state: z.enum(["firing", "resolved", "test"]),
  /** The host name, or in a cluster the name of the node. */
  host: text,
  since: text,
});

export type AlertCondition = z.output<typeof conditionSchema>;
export type Alert = z.output<typeof alertSchema>;

export const ALERT_TIMEOUT_MS = 20_000;

export function describeAlert({ state, host, kind, cause, command, since }: Alert): ChatNotification {
  if (state === "resolved") {
    return {
      title: `${host}: recovered (${kind})`,
      text: `This problem is over: ${cause}\nIt began at ${since}.`,
    };
  }
  const title = state === "test" ? `${host}: test alert` : `${host}: problem (${kind})`;
  return { title, text: `${cause}\nRun: ${command}` };
}
