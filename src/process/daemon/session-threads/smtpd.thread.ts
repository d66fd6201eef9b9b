/**
 * The main function of a session thread, which serves the connections that the main thread hands to it.
 * If it throws, the thread ends and Node closes its sockets.
 */

import { closeSync } from "node:fs";
import { Socket } from "node:net";
import { parentPort, workerData } from "node:worker_threads";
import { RpcPeer } from "../../../base/async/rpc.ts";
import { OfferedStreams } from "../../../base/async/rpc-streams.ts";
import { keepJobsOnThisThread } from "../../../base/async/thread-pool.ts";
import { clearProblem, findProblem, forgetProblems, watchProblems } from "../../../base/health.ts";
import { mergeObjects } from "../../../base/merge-objects.ts";
import type { ListenerPolicy } from "../../../config/model/smtpd.ts";
import { useIdCounter } from "../../../queue/id.ts";
import { ConnectionSet } from "../../../smtpd/connection-set.ts";
import type { SmtpdContext } from "../../../smtpd/context.ts";
import type { ListenerTlsSettings } from "../../../smtpd/listener-tls.ts";
import { findResourceShortage, QUEUE_UNAVAILABLE } from "../resources.ts";
import {
  type HandedConnection,
  type MainProcedures,
  SESSION_RPC_OPTIONS,
  type SessionThreadData,
  type ThreadProcedures,
} from "./protocol.ts";
import { QueueClient } from "./queue-client.ts";
import { createSharedChecksClient, createThreadContext } from "./thread-context.ts";

if (!parentPort) throw new Error("this file must run as a thread");
const { idCounter, lastTakenId } = workerData as SessionThreadData;

const streams = new OfferedStreams();
const listenersByJson = new Map<string, ListenerPolicy>();
const tlsById = new Map<string, ListenerTlsSettings>();
let context: SmtpdContext | undefined;
let isQueueUnavailable = false;

function currentContext(): SmtpdContext {
  if (!context) throw new Error("a connection came before the configuration");
  return context;
}

function takeSocket({ id, fd, unread }: HandedConnection): Socket {
  // This comes first, so that the descriptor is never closed twice if the thread dies here.
  Atomics.store(lastTakenId, 0, BigInt(id));
  let socket: Socket;
  try {
    socket = new Socket({ fd, allowHalfOpen: true });
  } catch (error) {
    closeSync(fd);
    throw error;
  }
  // A socket error is followed by "close", which ends the session. Without a listener it would end the thread.
  socket.on("error", () => {});
  if (unread !== "") socket.unshift(unread, "latin1");
  return socket;
}

async function serve(handed: HandedConnection): Promise<void> {
  const socket = takeSocket(handed);
  try {
    const policy = listenersByJson.get(handed.listener) ?? (JSON.parse(handed.listener) as ListenerPolicy);
    listenersByJson.set(handed.listener, policy);
    const tls = tlsById.get(handed.tlsId);
    if (!tls) throw new Error("a connection came before its TLS settings");
    await connections.serve({ socket, incoming: mergeObjects(handed.endpoints, { policy }), tls });
  } catch (error) {
    socket.destroy();
    throw error;
  }
}

const procedures: ThreadProcedures = {
  ...streams.procedures,
  configure(settings) {
    context = {
      ...createThreadContext(settings, main, queue),
      checkResources: () => (isQueueUnavailable ? QUEUE_UNAVAILABLE : findResourceShortage(settings.config)),
    };
    listenersByJson.clear();
    forgetProblems(performance.now());
  },
  setQueueState(state) {
    isQueueUnavailable = state === "unavailable";
  },
  useTls(settings) {
    tlsById.set(settings.id, settings);
  },
  serve,
  evictSlowest: (trust) => connections.evictSlowest(trust),
  hasProblem: (name) => findProblem(name) !== undefined,
  clearProblem,
  ping() {},
  stop: (graceMs) => connections.stop(graceMs),
};

const main = new RpcPeer<MainProcedures>(parentPort, procedures, SESSION_RPC_OPTIONS);
const queue = new QueueClient(main, streams);
const connections = new ConnectionSet(currentContext, createSharedChecksClient(main));

useIdCounter(idCounter);
keepJobsOnThisThread();
watchProblems(({ kind, subject, text }, change) => {
  if (change === "reported") main.notify("reportProblem", { kind, subject }, text);
  else main.notify("clearProblem", { kind, subject });
});
