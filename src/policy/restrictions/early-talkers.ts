/** The rules that wait: `sleep`, and the test for a client that talks before the greeting (RFC 5321 §4.3.1). */

import { setTimeout as sleep } from "node:timers/promises";
import { earlyTalkerMemory } from "../early-talker-memory.ts";
import { DUNNO, rejectWith, type RestrictionRequest, type RuleResult } from "./request.ts";

/** Ends early if the connection closes. */
export async function waitForRule(waitMs: number, { signal }: RestrictionRequest): Promise<RuleResult> {
  await sleep(waitMs, undefined, { signal }).catch(() => undefined);
  return DUNNO;
}

export async function checkEarlyTalker(waitMs: number, request: RestrictionRequest): Promise<RuleResult> {
  const { client, state, signal } = request;
  const memory = request.context.earlyTalkerMemory ?? earlyTalkerMemory;
  if (await memory.hasPassed(client.address)) return DUNNO;
  if (state === "CONNECT") await waitForRule(waitMs, request);
  if (client.hasTalkedEarly) {
    return rejectWith(request, 550, "5.1", {
      cause: "client-access",
      text: "Protocol error: command before the greeting",
    });
  }
  if (state === "CONNECT" && !signal.aborted) memory.rememberPass(client.address);
  return DUNNO;
}
