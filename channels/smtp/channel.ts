/** Sends a message over SMTP, going from server to server while any recipient is left deferred. */

import { resolve } from "node:path";
import { parseAddress, takeHost } from "../../src/address/address.ts";
import {
  type Channel,
  type ChannelContext,
  deferred,
  type Delivery,
  type DeliveryRecipient,
  failed,
  type Outcome,
  rerouted,
} from "../../src/deliver/channel.ts";
import { isTemporary, MailError } from "../../src/message/status.ts";
import { LookupError } from "../../src/system/dns.ts";
import { errorText } from "../../src/system/errors.ts";
import { Client, type ClientOptions, IMPLICIT_TLS_PORT, SetupFailure } from "./client.ts";
import { Ledger } from "./ledger.ts";
import { isTooMany, recipientOutcome, serverName, setupOutcome } from "./outcomes.ts";
import { Pool } from "./pool.ts";
import type { SmtpSettings } from "./program.ts";
import { findServers, type Server } from "./servers.ts";
import { isAscii, mailCommand, rcptCommand, wireText } from "./wire.ts";

const DEFAULT_TIMEOUT = 5 * 60_000; // RFC 5321 §4.5.3.2.1
const MOST_SERVERS = 10;
// A server that answered and said "later" is probably speaking for the others too.
const MOST_SESSIONS = 2;
const SLOWEST_BYTES_PER_MS = 2;

/** Why this server cannot be given the message for this recipient, going by its EHLO. */
function objection(
  { extensions, server }: Client,
  { sender, text, options }: Delivery,
  address: string,
): Outcome | undefined {
  const name = serverName(server);
  const limit = Number(extensions.get("SIZE")) || Infinity;
  if (text.size > limit) {
    return failed("5.3.4", `the message has ${text.size} bytes, and ${name} takes at most ${limit}`);
  }
  if (options.requireTls && !extensions.has("REQUIRETLS")) {
    return failed("5.7.30", `${name} does not offer REQUIRETLS`);
  }
  const needsUtf8 = !isAscii(sender + address) && !extensions.has("SMTPUTF8");
  return needsUtf8 ? failed("5.6.7", `${name} does not take addresses that are not ASCII`) : undefined;
}

function outcomeOfError(error: unknown): Outcome {
  if (error instanceof LookupError) return deferred("4.4.3", error.message, "destination");
  if (!(error instanceof MailError)) return deferred("4.3.0", errorText(error));
  return isTemporary(error.reason)
    ? deferred(error.status, error.message, "destination")
    : failed(error.status, error.message);
}

class SmtpChannel implements Channel {
  readonly capacity: Channel["capacity"];
  readonly #settings: SmtpSettings;
  readonly #context: ChannelContext;
  readonly #timeout: number;
  readonly #login: ClientOptions["login"];
  readonly #pool = new Pool();

  constructor(settings: SmtpSettings, context: ChannelContext) {
    const { concurrency = 20, timeout = DEFAULT_TIMEOUT } = settings;
    // RFC 5321 §4.5.3.1.8: every server must take 100 recipients.
    this.capacity = { perDestination: concurrency, total: Math.max(500, 4 * concurrency), recipients: 100 };
    this.#settings = settings;
    this.#context = context;
    this.#timeout = timeout;
    const { login } = settings;
    // Only the line end that an editor adds is not part of the password.
    const pass =
      login && context.secrets[resolve(context.config.directory, login.passwordFile)]?.replace(/\n$/, "");
    this.#login = login && { user: login.user, pass: pass ?? "" };
  }

  async deliver(delivery: Delivery): Promise<Outcome[]> {
    const ledger = new Ledger(delivery.recipients);
    for (const recipient of delivery.recipients.filter((each) => this.#wasForRelay(each))) {
      ledger.enter(recipient, rerouted(recipient, "the channel has no relay any more"));
    }
    try {
      if (ledger.pending.length > 0) await this.#tryServers(delivery, ledger);
    } catch (error) {
      // Whatever it is, the recipients who already have the message must keep their outcome.
      ledger.enterForPending(outcomeOfError(error));
    }
    return ledger.outcomes;
  }

  close(): void {
    this.#pool.close();
  }

  #hop({ nextHop }: Delivery): string {
    return this.#settings.relay ? "" : nextHop.toLowerCase();
  }

  /** Only a relay, or an MMDF table, makes the next hop anything but the first host of the address. */
  #wasForRelay({ address, nextHop }: DeliveryRecipient): boolean {
    if (this.#settings.relay || this.#context.channel.table) return false;
    return takeHost(parseAddress(address))[0]?.toLowerCase() !== nextHop.toLowerCase();
  }

  async #tryServers(delivery: Delivery, ledger: Ledger): Promise<void> {
    const asked = new Set<string>();
    const kept = delivery.options.requireTls ? undefined : this.#pool.take(this.#hop(delivery));
    if (kept && (await this.#converse(kept, delivery, ledger, true))) asked.add(serverName(kept.server));
    if (ledger.pending.length === 0) return;

    let tried = 0;
    for await (const server of findServers(delivery.nextHop, this.#settings, this.#context)) {
      const hasHadEnough = asked.size >= MOST_SESSIONS || tried >= MOST_SERVERS;
      if (hasHadEnough && !this.#settings.fallback) return;
      if (asked.has(serverName(server)) || (hasHadEnough && !server.isFallback)) continue;
      tried++;
      const client = await this.#connect(server, delivery);
      if (client instanceof SetupFailure) ledger.enterForPending(setupOutcome(server, client));
      else if (await this.#converse(client, delivery, ledger, false)) asked.add(serverName(server));
      if (ledger.pending.length === 0 || delivery.signal.aborted) return;
    }
  }

  async #connect(server: Server, delivery: Delivery): Promise<Client | SetupFailure> {
    const { options, signal } = delivery;
    const login = server.isRelay ? this.#login : undefined;
    const hello = this.#settings.hello ?? this.#context.config.machineName;
    const dial = (tls: ClientOptions["tls"]): Promise<Client | SetupFailure> =>
      Client.open(server, { hello, timeout: this.#timeout, tls, login, signal }).catch((error: unknown) => {
        if (error instanceof SetupFailure) return error;
        throw error;
      });
    const policy = options.requireTls
      ? "verified"
      : (this.#settings.tls ?? (login ? "verified" : "opportunistic"));
    if (policy !== "opportunistic" || login || server.port === IMPLICIT_TLS_PORT) {
      return dial(policy === "verified" ? policy : "required");
    }
    const first = await dial("opportunistic");
    if (!(first instanceof SetupFailure) || first.stage !== "tls") return first;
    delivery.note(`TLS with ${serverName(server)} failed, so trying without it: ${first.message}`);
    return dial("none");
  }

  /** False if it never got as far as a real answer. A kept connection that has gone stale leaves no trace. */
  async #converse(client: Client, delivery: Delivery, ledger: Ledger, wasKept: boolean): Promise<boolean> {
    const { server, extensions } = client;
    for (const recipient of ledger.pending) {
      const outcome = objection(client, delivery, recipient.address);
      if (outcome) ledger.enter(recipient, outcome);
    }

    const deadline = 6 * this.#timeout + delivery.text.size / SLOWEST_BYTES_PER_MS;
    let answered = false;
    let isFit = true;
    for (let batch = ledger.pending; batch.length > 0;) {
      const mail = mailCommand(delivery, batch, extensions);
      const rcpts = batch.map((recipient) => rcptCommand(recipient, extensions));
      const transcript = await client.transact(
        { mail, rcpts, text: wireText(delivery.text) },
        delivery.signal,
        deadline,
      );
      const isOpen = transcript.mail?.startsWith("2") === true && (transcript.textSent || !client.destroyed);
      // A refusal now may only mean "enough on this connection".
      if (!isOpen && (wasKept || answered)) {
        client.quit();
        return false;
      }
      answered ||= transcript.mail !== undefined;
      // Nor is it one to keep: it may be the want of TLS on it that the server objects to.
      isFit &&= isOpen;

      // Those who were one too many go again at once, so long as each round gets somebody through.
      const isProgress = transcript.end?.startsWith("2") === true && !client.destroyed;
      batch = batch.filter((recipient, index) => {
        if (isProgress && isTooMany(transcript.rcpts[index] ?? "")) return true;
        ledger.enter(recipient, recipientOutcome(server, transcript, index, extensions.has("DSN")));
        return false;
      });
    }
    // Nor is a fallback's: the next message should try the proper servers again.
    if (isFit && !server.isFallback) this.#pool.give(this.#hop(delivery), client);
    else client.quit();
    return answered;
  }
}

export const open = (settings: SmtpSettings, context: ChannelContext): Channel =>
  new SmtpChannel(settings, context);
