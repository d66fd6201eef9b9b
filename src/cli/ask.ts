/** Puts a request to the daemon or, if none is running, to the queue itself. */

import type { Config } from "../config/model.ts";
import { askDaemon, connectControl } from "../daemon/control.ts";
import type { Answers, Request } from "../daemon/operations.ts";

export async function* ask<R extends Request>(config: Config, request: R): AsyncGenerator<Answers[R["op"]]> {
  const socket = await connectControl(config.state);
  const answers = socket
    ? askDaemon(socket, request)
    : (await import("../daemon/offline.ts")).performOffline(request, config);
  // Both ends are `perform`, whose answers to each request are as Answers says.
  yield* answers as AsyncGenerator<Answers[R["op"]]>;
}

export async function askAll<R extends Request>(config: Config, request: R): Promise<Answers[R["op"]][]> {
  const answers: Answers[R["op"]][] = [];
  for await (const answer of ask(config, request)) answers.push(answer);
  return answers;
}
