/** The state of one SMTP conversation, and the answer to each command. It touches no socket. */

import type { Config } from "../config/model.ts";
import { isTemporary, MailError, type Reason } from "../message/status.ts";
import type { Router } from "../routing/router.ts";
import type { Routed } from "../submit/recipients.ts";
import { tooLarge, withinSize } from "../submit/size-limit.ts";
import type { Submission } from "../submit/submit.ts";
import { type Dns, LookupError } from "../system/dns.ts";
import { errorCode, errorText } from "../system/errors.ts";
import type { Log } from "../system/log.ts";
import { Tables } from "../tables/tables.ts";
import { identifyClient, type Identity } from "./client.ts";
import { type Mail, parseMail, parseRcpt } from "./commands.ts";
import { ClientGone } from "./input.ts";
import { refusal, type Reply, reply } from "./reply.ts";

/** The rest of the system, as the SMTP server sees it. */
export interface Intake {
  config: Config;
  router: Router;
  tables: Tables;
  dns: Dns;
  log: Pick<Log, "info" | "warn" | "error">;
  authorizationLog: Pick<Log, "info">;
  mayRelay(client: string): boolean;
  /** Why no mail should be taken just now, if so. */
  shortage(): Reason | undefined;
  /** Resolves to the queue id once the message is safe on disk. */
  submit(submission: Submission): Promise<string>;
}

interface Transaction extends Mail {
  /** As it was at MAIL, so that a reload never falls inside a message. */
  intake: Intake;
  mayRelay: boolean;
  identity: Identity;
  recipients: Routed[];
}

const OK = reply(250, "2.0.0", "ok");
const DISK_FULL = ["ENOSPC", "EDQUOT", "EFBIG", "SQLITE_FULL"];

export class Session {
  readonly #intake: () => Intake;
  readonly #client: string;
  readonly #tls: "active" | "offered" | "none";
  #helo = "unknown";
  #extended = false;
  #identity: Identity | undefined;
  #transaction: Transaction | undefined;

  constructor(intake: () => Intake, client: string, tls: "active" | "offered" | "none") {
    this.#intake = intake;
    this.#client = client;
    this.#tls = tls;
  }

  greeting(): Reply {
    return reply(220, undefined, `${this.#intake().config.machineName} ESMTP mmdf`);
  }

  hello(line: string): Reply {
    const [verb = "", name] = line.trim().split(/\s+/);
    if (name === undefined) return reply(501, "5.5.4", `syntax: ${verb.toUpperCase()} hostname`);
    this.#helo = name.slice(0, 255);
    this.#extended = verb.toUpperCase() === "EHLO";
    this.reset(); // RFC 5321 §4.1.4

    const { machineName, limits } = this.#intake().config;
    const extensions = ["PIPELINING", `SIZE ${limits.messageSize}`, "8BITMIME", "ENHANCEDSTATUSCODES", "DSN"];
    if (this.#tls === "offered") extensions.push("STARTTLS");
    return reply(250, undefined, machineName, ...(this.#extended ? extensions : []));
  }

  reset(): Reply {
    this.#transaction = undefined;
    return OK;
  }

  async mail(line: string): Promise<Reply> {
    if (this.#transaction) return reply(503, "5.5.1", "a sender is already given; RSET first");
    const intake = this.#intake();
    const { origin, limits } = intake.config;
    const mail = parseMail(line, origin);
    if (mail.size > limits.messageSize) return refusal(tooLarge(limits.messageSize).reason); // RFC 1870 §6.1
    const identity = await this.#identify(intake);
    const objection = intake.shortage() ?? identity.refusal;
    if (objection) {
      const details = {
        client: this.#client,
        from: mail.sender,
        status: objection.status,
        reason: objection.text,
      };
      if (isTemporary(objection)) intake.log.warn(details, "refused for now");
      else intake.authorizationLog.info(details, "refused");
      return refusal(objection);
    }
    this.#transaction = {
      ...mail,
      intake,
      identity,
      mayRelay: intake.mayRelay(this.#client),
      recipients: [],
    };
    return reply(250, "2.1.0", "ok");
  }

  async rcpt(line: string): Promise<Reply> {
    if (!this.#transaction) return reply(503, "5.5.1", "MAIL comes first");
    const { intake, sender, mayRelay, identity, recipients } = this.#transaction;
    const recipient = parseRcpt(line);
    // RFC 5321 §4.5.3.1.10: the client sends the rest in another transaction.
    if (recipients.length >= intake.config.limits.recipients) {
      return reply(452, "4.5.3", "too many recipients");
    }

    const routing = await intake.router.route(recipient.address, { mayRelay, sender, via: identity.via });
    if (routing.verdict === "OK" || (routing.verdict === "NS" && intake.config.routing.delays)) {
      recipients.push({ ...recipient, routing });
      return reply(250, "2.1.5", "ok");
    }
    const { status, text } = routing.reason;
    const details = {
      client: this.#client,
      helo: this.#helo,
      from: sender,
      to: recipient.address,
      status,
      reason: text,
    };
    if (routing.verdict === "NS") intake.log.warn(details, "refused for now");
    else (routing.verdict === "NAUTH" ? intake.authorizationLog : intake.log).info(details, "refused");
    // Which of our files is unreadable is for the log, not for the client.
    const told = routing.verdict === "NS" ? "a lookup failed; try again later" : text;
    return refusal({ status, text: `<${recipient.address}>: ${told}` });
  }

  async #identify(intake: Intake): Promise<Identity> {
    try {
      return (this.#identity ??= await identifyClient(this.#client, intake));
    } catch (error) {
      if (!(error instanceof LookupError)) throw error;
      return { refusal: { status: "4.4.3", text: "cannot look up who you are; try again later" } };
    }
  }

  /** 354 if the text may be sent. */
  data(): Reply {
    if (!this.#transaction) return reply(503, "5.5.1", "MAIL comes first");
    if (this.#transaction.recipients.length === 0) return reply(554, "5.5.1", "no valid recipients");
    return reply(354, undefined, "end with <CRLF>.<CRLF>");
  }

  async text(text: AsyncIterable<Buffer>): Promise<Reply> {
    if (!this.#transaction) return this.data();
    const { intake, sender, options, recipients, mayRelay, identity } = this.#transaction;
    this.reset();
    const client = this.#client;
    const protocol = this.#tls === "active" ? "ESMTPS" : this.#extended ? "ESMTP" : "SMTP"; // RFC 3848
    try {
      const id = await intake.submit({
        sender,
        recipients,
        options,
        origin: {
          kind: "smtp",
          client,
          helo: this.#helo,
          protocol,
          trusted: mayRelay,
          name: identity.name,
          via: identity.via,
        },
        text: withinSize(text, intake.config.limits.messageSize),
      });
      return reply(250, "2.0.0", `ok: queued as ${id}`);
    } catch (error) {
      if (error instanceof ClientGone) throw error;
      if (error instanceof MailError) {
        intake.log.info({ client, from: sender, status: error.status, reason: error.message }, "refused");
        return refusal(error.reason);
      }
      intake.log.error({ client, from: sender, reason: errorText(error) }, "cannot queue");
      return DISK_FULL.includes(errorCode(error) ?? "")
        ? reply(452, "4.3.1", "no room for the message; try again later")
        : reply(451, "4.3.0", "cannot queue the message; try again later");
    }
  }
}
