/**
 * Runs the policy chain for one submission, and acts on its verdict.
 *
 * An SMTP client is still connected, so a rejection is thrown for the session to reply with. Any other
 * sender has already been told that the message was accepted, so the rejected recipients are marked to bounce.
 * A deferral and a discard are always thrown.
 */

import { isLocallyAuthored, type Origin } from "../mail/message/envelope.ts";
import { PolicyChain } from "../policy/chain.ts";
import type { PolicyClient, PolicyContext } from "../policy/filter.ts";
import type { IncomingMessage } from "../policy/incoming-message.ts";
import { type DiscardVerdict, PolicyRejectionError, type RejectVerdict } from "../policy/verdict.ts";
import { localRoutingSource } from "../routing/router.ts";
import type { PolicyResult, RoutedRecipient } from "./recipients.ts";
import type { Submission } from "./submission.ts";

/** A filter has discarded the message. Its sender must be told that it was accepted. */
export class MessageDiscardedError extends Error {
  readonly verdict: DiscardVerdict;

  constructor(verdict: DiscardVerdict) {
    super(`the message was discarded: ${verdict.reason}`);
    this.verdict = verdict;
  }
}

/**
 * Like Postfix, we show a local program to milters as a client on 127.0.0.1. Milters trust that address,
 * and OpenDKIM signs its mail, so mail that was written elsewhere comes from the unspecified address instead.
 */
export function simulateClient(origin: Origin): PolicyClient {
  const isLocal = isLocallyAuthored(origin);
  return {
    source: isLocal ? "local" : "relayed",
    listener: undefined,
    address: isLocal ? "127.0.0.1" : "0.0.0.0",
    port: 0,
    name: isLocal ? "localhost" : undefined,
    localAddress: "127.0.0.1",
    inNetworks: isLocal,
    helo: isLocal ? "localhost" : (origin.via?.host ?? "unknown"),
    tls: undefined,
    login: undefined,
  };
}

/** Applies the filters' additions and removals. An unchanged recipient keeps its route and DSN options. */
async function applyRecipientChanges(
  before: RoutedRecipient[],
  addresses: readonly string[],
  { router }: PolicyContext,
): Promise<RoutedRecipient[]> {
  const wanted = new Set(addresses);
  const recipients = before.filter(({ address }) => wanted.has(address));
  // Unless it replaces another, an added recipient is a blind copy, of which the sender must never hear.
  const notify = recipients.length === before.length ? [] : undefined;
  for (const { address } of before) wanted.delete(address);
  for (const address of wanted) {
    recipients.push({ address, notify, routing: await router.route(address, localRoutingSource("")) });
  }
  return recipients;
}

/** The policy of one submission. `close` must be called once the content has been stored or given up. */
export class SubmissionPolicy {
  readonly #chain: PolicyChain;
  readonly #context: PolicyContext;
  /** This is set if there is no SMTP session. This object then owns the chain, and runs all its stages. */
  readonly #simulatedClient: PolicyClient | undefined;
  readonly #signal: AbortSignal | undefined;
  readonly #onAbort = (): void => this.#chain.close();

  constructor(submission: Submission, context: PolicyContext) {
    this.#context = context;
    if ("chain" in submission) {
      this.#chain = submission.chain;
      return;
    }
    this.#simulatedClient = simulateClient(submission.origin);
    this.#chain = new PolicyChain(submission.kind, this.#simulatedClient, context);
    this.#signal = "signal" in submission ? submission.signal : undefined;
    this.#signal?.addEventListener("abort", this.#onAbort);
    if (this.#signal?.aborted) this.#chain.close();
  }

  /** Changes `message` as the filters ask. Throws PolicyRejectionError or MessageDiscardedError. */
  async apply(message: IncomingMessage, recipients: RoutedRecipient[]): Promise<PolicyResult> {
    const { accepted, rejected }: PolicyResult = this.#simulatedClient
      ? await this.#checkEnvelope(this.#simulatedClient, message.sender, recipients)
      : { accepted: recipients, rejected: [] };
    if (accepted.length === 0) return { accepted, rejected };

    const addresses = [...new Set(accepted.map(({ address }) => address))];
    message.recipients = addresses;
    message.routedTo = accepted.flatMap(({ routing }) =>
      routing.verdict === "OK" ? routing.recipients : [],
    );
    const verdict = await this.#chain.checkMessage(message);
    if (verdict?.action === "discard") {
      // The sender is told 250, which must not come before its last BDAT chunk (RFC 3030 §2).
      await message.skipBody();
      throw new MessageDiscardedError(verdict);
    }
    if (verdict && verdict.action !== "hold") {
      return { accepted: [], rejected: [...rejected, this.#reject(accepted, verdict)] };
    }
    if (message.recipients === addresses) return { accepted, rejected, hold: verdict };
    const changed = await applyRecipientChanges(accepted, message.recipients, this.#context);
    return { accepted: changed, rejected, hold: verdict };
  }

  close(): void {
    if (!this.#simulatedClient) return;
    this.#signal?.removeEventListener("abort", this.#onAbort);
    this.#chain.close();
  }

  /** Runs the stages that an SMTP session would have run before DATA. */
  async #checkEnvelope(
    client: PolicyClient,
    sender: string,
    recipients: RoutedRecipient[],
  ): Promise<PolicyResult> {
    const chain = this.#chain;
    const verdict =
      (await chain.checkConnect()) ??
      (await chain.checkHelo(client.helo ?? "")) ??
      (await chain.checkSender({ address: sender, parameters: [] }));
    if (verdict) return { accepted: [], rejected: [this.#reject(recipients, verdict)] };

    const result: PolicyResult = { accepted: [], rejected: [] };
    for (const recipient of recipients) {
      const { address, routing } = recipient;
      const routedTo = routing.verdict === "OK" ? routing.recipients : [];
      const recipientVerdict = await chain.checkRecipient({ address, parameters: [] }, routedTo);
      if (recipientVerdict) result.rejected.push(this.#reject([recipient], recipientVerdict));
      else result.accepted.push(recipient);
    }
    return result;
  }

  /** Throws unless the recipients are to bounce. One deferred recipient defers the whole message. */
  #reject(recipients: RoutedRecipient[], verdict: RejectVerdict): PolicyResult["rejected"][number] {
    if (verdict.action === "defer" || !this.#simulatedClient) throw new PolicyRejectionError(verdict);
    return { recipients, verdict };
  }
}
