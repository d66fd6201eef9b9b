/**
 * The one way into the queue. SMTP, the drop directory, notices and forwards all come through here.
 *
 * `submit` resolves once text and envelope are synced to disk; only then may anybody be told "yes".
 * A client that is still connected is refused with a MailError. For any other origin there is
 * nobody to refuse, so the message is queued and its sender gets a notice.
 */

import type { ChannelConfig, Config } from "../config/model.ts";
import { isOurs, type MailOptions, type Origin } from "../message/envelope.ts";
import { formatHeader, type ParsedMessage, readHeader } from "../message/header.ts";
import { concatenate } from "../message/lines.ts";
import { MailError, type Reason } from "../message/status.ts";
import { newId } from "../queue/id.ts";
import { NEVER, type NewMessage, type Queue } from "../queue/queue.ts";
import { type Router, fromThisHost } from "../routing/router.ts";
import type { Routing } from "../routing/types.ts";
import type { Chunks } from "../system/durable.ts";
import type { Log } from "../system/log.ts";
import { type Author, fixUp } from "./fix-ups.ts";
import { type Kept, queuedRecipients, type Routed, type Submitted } from "./recipients.ts";

export interface Submission extends Author {
  sender: string;
  /** One with no `routing` is routed as mail from this host. */
  recipients: (Submitted & Kept & { routing?: Routing })[];
  origin: Origin;
  options: MailOptions;
  /** Lines ending in CRLF. */
  text: Chunks;
  /** The two delimiters, if each recipient is to have its own return address. */
  verp?: string | undefined;
  /** Reason enough to return it to the sender untried. */
  refusal?: Reason | undefined;
  /** For a message that was accepted earlier, into the drop directory. */
  dropped?: { id: string; at: number; submission: string };
}

export class Submitter {
  readonly #config: Config;
  readonly #router: Router;
  readonly #queue: Queue;
  readonly #log: Log;

  constructor(config: Config, router: Router, queue: Queue, log: Log) {
    this.#config = config;
    this.#router = router;
    this.#queue = queue;
    this.#log = log;
  }

  /** Returns the queue id. */
  async submit(submission: Submission): Promise<string> {
    const message = await this.prepare(submission);
    await this.#queue.add(message);
    this.announce(message);
    return message.id;
  }

  /** All but the commit, for a caller that must commit the message together with something else. */
  async prepare(submission: Submission): Promise<NewMessage> {
    const { sender, origin, options, dropped } = submission;
    const envelope = {
      id: dropped?.id ?? newId(),
      arrivedAt: dropped?.at ?? Date.now(),
      sender,
      origin,
      options,
    };
    const routed = await this.#route(submission);
    // What we wrote or accepted ourselves has our own fields on top, and is not cut short for that.
    const isFromOutside = origin.kind === "smtp" || origin.kind === "local";
    const parsed = await readHeader(
      submission.text,
      isFromOutside ? this.#config.limits.headerSize : Infinity,
    );
    const refusal = submission.refusal ?? this.#objection(parsed, origin);
    if (refusal && origin.kind === "smtp") throw new MailError(refusal.status, refusal.text);

    const addresses = routed.map(({ address }) => address);
    const header = formatHeader(fixUp(parsed.fields, envelope, addresses, submission, this.#config));
    const text = await this.#queue.storeText(envelope.id, concatenate(header, parsed.body), header.length);
    const recipients: NewMessage["recipients"] = refusal
      ? routed.map(({ address, notify }) => ({
          channel: "",
          nextHop: "",
          address,
          submitted: address,
          notify,
          refusal,
        }))
      : queuedRecipients(routed, sender, submission.verp);
    for (const recipient of recipients) {
      if (this.#channel(recipient.channel)?.onDemand) recipient.dueAt = NEVER;
    }
    const patience = recipients.reduce(
      (least, { channel }) => Math.min(least, this.#patience(channel)),
      Infinity,
    );
    const steps = routed.flatMap(({ address, routing }) => [
      { text: address, depth: 0 },
      ...routing.steps.map((step) => ({ ...step, depth: step.depth + 1 })),
    ]);
    const reviewAt = envelope.arrivedAt + patience;
    return { ...envelope, text, recipients, steps, reviewAt, submission: dropped?.submission };
  }

  /** Logs a message that has been committed. */
  announce({ id, sender, origin, text, recipients }: NewMessage): void {
    this.#log.basic({ id, from: sender, size: text.size, recipients: recipients.length, origin }, "queued");
    for (const { address, refusal } of recipients) {
      if (refusal) {
        this.#log.info({ id, to: address, status: refusal.status, reason: refusal.text }, "failed");
      }
    }
  }

  async #route({ recipients, sender, origin }: Submission): Promise<Routed[]> {
    if (recipients.length === 0) throw new MailError("5.5.1", "the message has no recipients");
    // A stranger, whose mail a .forward sends on, must not pick a relay by the sender that they claim.
    const source = fromThisHost(isOurs(origin) ? sender : "");
    const routed: Routed[] = [];
    for (const each of recipients) {
      routed.push({
        ...each,
        routing: each.routing ?? (await this.#router.route(each.address, source)),
      });
    }
    return routed;
  }

  #objection({ fields, overflowed }: ParsedMessage, origin: Origin): Reason | undefined {
    const { hops, headerSize } = this.#config.limits;
    // RFC 5321 §6.3
    if (fields.filter(({ name }) => name === "received" || name === "via").length > hops) {
      return { status: "5.4.6", text: `the message has made over ${hops} hops, so it is probably in a loop` };
    }
    // A program's output can look like one endless header. From sendmail, the excess is body.
    if (!overflowed || origin.kind !== "smtp") return undefined;
    return { status: "5.3.4", text: `the header is larger than the limit of ${headerSize} bytes` };
  }

  #channel(name: string): ChannelConfig | undefined {
    return this.#config.channels.find((channel) => channel.name === name);
  }

  /** How long a recipient on this channel can wait before anybody needs to be told. */
  #patience(channel: string): number {
    const retry = this.#channel(channel)?.retry;
    return retry ? Math.min(retry.warn, retry.fail) : 0;
  }
}
