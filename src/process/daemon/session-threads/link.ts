/** Connects the main thread to one session thread, and answers that thread's calls from the current services. */

import { RpcPeer, type RpcPort } from "../../../base/async/rpc.ts";
import { OfferedStreams, readOfferedBytes } from "../../../base/async/rpc-streams.ts";
import {
  clearProblem,
  findProblem,
  type ProblemName,
  reportProblem,
  watchProblems,
} from "../../../base/health.ts";
import { earlyTalkerMemory } from "../../../policy/early-talker-memory.ts";
import type { Queue } from "../../../queue/queue.ts";
import type { SharedChecks } from "../../../smtpd/shared-checks.ts";
import type { Services } from "../services.ts";
import { type MainProcedures, SESSION_RPC_OPTIONS, type ThreadProcedures } from "./protocol.ts";
import { serveQueue } from "./queue-server.ts";
import { serveTables } from "./table-server.ts";

/** The parts of the daemon that session threads share. */
export interface SharedServices {
  queue: Queue;
  sharedChecks: SharedChecks;
  services: () => Services;
}

export interface SessionThreadLink {
  thread: RpcPeer<ThreadProcedures>;
  /** Call this when the thread has ended. It releases whatever the thread held, and never rejects. */
  close(reason: Error): Promise<void>;
}

export function linkSessionThread(
  port: RpcPort,
  { queue, sharedChecks, services }: SharedServices,
): SessionThreadLink {
  const streams = new OfferedStreams();
  const queueServer = serveQueue({
    queue,
    streams,
    commit: (request) => services().commit(request),
    readBytes: (streamId) => readOfferedBytes(thread, streamId),
  });

  /** The thread rechecks its own problems. One that outlives it is reported again by the next session that meets it. */
  async function recheck(name: ProblemName): Promise<void> {
    const remains = await thread.call("hasProblem", name).catch(() => false);
    if (remains) throw new Error("the session thread still has the problem");
  }

  const procedures: MainProcedures = {
    ...streams.procedures,
    ...queueServer.procedures,
    ...serveTables(services, streams),
    ...sharedChecks,
    queryDns(method, args) {
      const { dns } = services();
      // The thread has a Dns with the same methods, whose types have checked the arguments.
      return Reflect.apply(dns[method], dns, args) as Promise<unknown>;
    },
    hasPassedEarlyTalkerTest: earlyTalkerMemory.hasPassed,
    rememberEarlyTalkerPass: earlyTalkerMemory.rememberPass,
    verifyRecipient: (routedTo) => services().verifier.verify(routedTo),
    flush: (domain) => services().flush(domain),
    recordRejection: (rejected) => services().recordRejection(rejected),
    writeLog: (level, details, message) => services().log[level](details, message),
    writeAuthorizationLog: (details, message) => services().authorizationLog.info(details, message),
    // If the main thread has the problem too, its own recheck is the better one, because it outlives the thread.
    reportProblem: (name, text) =>
      reportProblem(name, text, findProblem(name) ? undefined : () => recheck(name)),
    clearProblem,
  };
  const thread = new RpcPeer<ThreadProcedures>(port, procedures, SESSION_RPC_OPTIONS);
  // The thread forwards only a problem that is new to it, so it must forget one that has ended here.
  const unwatchProblems = watchProblems(({ kind, subject }, change) => {
    if (change === "cleared") thread.notify("clearProblem", { kind, subject });
  });

  return {
    thread,
    async close(reason) {
      unwatchProblems();
      thread.close(reason);
      await streams.closeAll();
      await queueServer.close();
    },
  };
}
