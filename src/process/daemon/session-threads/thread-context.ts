/**
 * Builds what the sessions of a session thread use. They run the same router, policy chain and submit as on the main
 * thread. Whatever has state that all sessions must share, such as a cache, a counter or a log, is a call to that thread.
 */

import type { RpcPeer } from "../../../base/async/rpc.ts";
import type { Dns } from "../../../base/net/dns.ts";
import { Router } from "../../../routing/router.ts";
import type { SmtpdContext } from "../../../smtpd/context.ts";
import type { SharedChecks } from "../../../smtpd/shared-checks.ts";
import type { RejectedMail, SubmitLogs } from "../../../submit/context.ts";
import { Submitter } from "../../../submit/submit.ts";
import { Tables } from "../../../tables/tables.ts";
import type { ForwardedLogLevel, MainProcedures, ThreadSettings } from "./protocol.ts";
import type { QueueClient } from "./queue-client.ts";
import { createTableClient } from "./table-client.ts";

type MainThread = RpcPeer<MainProcedures>;

function createDnsClient(main: MainThread): Dns {
  const forward = <Method extends keyof Dns>(method: Method): Dns[Method] =>
    // The main thread calls the method of this name with these arguments.
    ((...args: unknown[]) => main.call("queryDns", method, args)) as Dns[Method];
  return {
    mxRecords: forward("mxRecords"),
    addresses: forward("addresses"),
    configuredAddresses: forward("configuredAddresses"),
    canonicalName: forward("canonicalName"),
    ptrNames: forward("ptrNames"),
    records: forward("records"),
    tlsa: forward("tlsa"),
    nonValidatingServers: forward("nonValidatingServers"),
  };
}

function createLogClient(main: MainThread): SubmitLogs["log"] {
  const forward = (level: ForwardedLogLevel) => (details: unknown, message?: string) =>
    main.notify("writeLog", level, details, message);
  return {
    info: forward("info"),
    basic: forward("basic"),
    notice: forward("notice"),
    warn: forward("warn"),
    error: forward("error"),
  };
}

export function createSharedChecksClient(main: MainThread): SharedChecks {
  return {
    countMessage: (limits) => main.call("countMessage", limits),
    countFlush: (domain, client) => main.call("countFlush", domain, client),
    authenticate: (credentials, client) => main.call("authenticate", credentials, client),
    isPasswordRevoked: (entry) => main.call("isPasswordRevoked", entry),
  };
}

export function createThreadContext(
  { config, secrets, configuredAt }: ThreadSettings,
  main: MainThread,
  queue: QueueClient,
): Omit<SmtpdContext, "checkResources"> {
  const dns = createDnsClient(main);
  const tables = new Tables(dns, [], { remote: createTableClient(main), configuredAt });
  const common = {
    config,
    dns,
    tables,
    router: new Router(config, tables, secrets),
    log: createLogClient(main),
    authorizationLog: {
      info: (details: unknown, message?: string) => main.notify("writeAuthorizationLog", details, message),
    },
    recordRejection: (rejected: RejectedMail) => main.notify("recordRejection", rejected),
  };
  const submitter = new Submitter({ ...common, queue }, (request) => queue.commit(request));
  return {
    ...common,
    state: queue.state,
    verifier: { verify: (routedTo) => main.call("verifyRecipient", routedTo) },
    earlyTalkerMemory: {
      hasPassed: (address) => main.call("hasPassedEarlyTalkerTest", address),
      rememberPass: (address) => main.notify("rememberEarlyTalkerPass", address),
    },
    submit: (submission) => submitter.submit(submission),
    flush: (domain) => main.call("flush", domain),
  };
}
