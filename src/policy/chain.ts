/**
 * The policy chain for one client. At each stage it asks the filters in order, until one rejects or defers.
 *
 * An SMTP session runs the envelope's stages as the commands arrive. Submit runs the message stage, and
 * for mail with no connection it runs the earlier ones too (see submit/apply-policy.ts). The commit stage comes last.
 * A filter that throws causes a deferral, so mail never passes unchecked.
 */

import { errorText } from "../base/errors.ts";
import { filtersOfListener } from "../config/model/message-filters.ts";
import type { PendingState } from "../queue/pending-state.ts";
import type { Recipient, RoutingResult } from "../routing/types.ts";
import type { EnvelopePath, Filter, PolicyClient, PolicyContext, StoredMessage } from "./filter.ts";
import type { IncomingMessage } from "./incoming-message.ts";
import { type FilterType, POLICY_BY_KIND, type PolicyStage, type SubmissionKind } from "./kinds.ts";
import {
  CONTINUE,
  type DiscardVerdict,
  type HoldVerdict,
  rejectOrDefer,
  type RejectVerdict,
  type RoutingWaiver,
  type Verdict,
} from "./verdict.ts";

const CANNOT_CHECK = rejectOrDefer({
  status: "4.3.0",
  text: "temporary failure in a mail filter; try again later",
});

function deferAfterFailure(error: unknown, client: string, { log }: PolicyContext): RejectVerdict {
  log.error({ client, reason: errorText(error) }, "a filter failed");
  return CANNOT_CHECK;
}

/** Returns a rejection, or a hold that is new at this stage. `client` is an IP address, for the log. */
export async function runCommitStage(
  { kind, client, message }: { kind: SubmissionKind; client: string; message: StoredMessage },
  state: PendingState,
  context: PolicyContext,
): Promise<RejectVerdict | HoldVerdict | undefined> {
  let hold: HoldVerdict | undefined;
  for (const check of POLICY_BY_KIND[kind].commitChecks ?? []) {
    let verdict: Verdict;
    try {
      verdict = await check(hold ? { ...message, isHeld: true } : message, state, context);
    } catch (error) {
      return deferAfterFailure(error, client, context);
    }
    if (verdict.action === "reject" || verdict.action === "defer") return verdict;
    if (verdict.action === "hold") hold ??= verdict;
  }
  return message.isHeld ? undefined : hold;
}

/** The verdicts that outlast the stage at which they were given. */
interface LastingVerdicts {
  /** The filters that have accepted or discarded, and are not asked again. */
  finished: readonly Filter[];
  hold?: HoldVerdict;
  discard?: DiscardVerdict;
}

export class PolicyChain {
  readonly #kind: SubmissionKind;
  readonly #client: Readonly<PolicyClient>;
  #context: PolicyContext;
  readonly #filtersByType = new Map<FilterType, Filter[]>();
  #filters: Filter[] = [];
  /** The filters that a PASS or REDIRECT action turns off. */
  #inspectors: Filter[] = [];
  #forConnection: LastingVerdicts = { finished: [] };
  /** Defined from the sender stage until the end of the message. */
  #forMessage: LastingVerdicts | undefined;
  #connectionRejection: RejectVerdict | undefined;
  #isClosed = false;

  constructor(kind: SubmissionKind, client: Readonly<PolicyClient>, context: PolicyContext) {
    this.#kind = kind;
    this.#client = client;
    this.#context = context;
    this.#createFilters();
  }

  /** Follows a reload of the configuration. Call it only between messages. */
  useContext(context: PolicyContext): void {
    if (context === this.#context) return;
    this.#context = context;
    this.#createFilters();
  }

  get listener(): string | undefined {
    return this.#client.listener;
  }

  /** A rejection at connect or HELO applies to the rest of the connection, because MAIL is allowed without HELO. */
  get connectionRejection(): RejectVerdict | undefined {
    return this.#connectionRejection;
  }

  async checkConnect(): Promise<RejectVerdict | undefined> {
    this.#connectionRejection = await this.#runStage("connect", (filter) => filter.connect?.());
    return this.#connectionRejection;
  }

  async checkHelo(name: string): Promise<RejectVerdict | undefined> {
    this.#connectionRejection ??= await this.#runStage("helo", (filter) => filter.helo?.(name));
    return this.#connectionRejection;
  }

  /** Begins a message. `endMessage` must follow, whatever the verdict. */
  async checkSender(sender: EnvelopePath): Promise<RejectVerdict | undefined> {
    this.#forMessage = { ...this.#forConnection };
    return this.#connectionRejection ?? this.#runStage("sender", (filter) => filter.sender?.(sender));
  }

  /** Runs before the router's answer is given to an SMTP client. */
  async checkDestination(
    recipient: EnvelopePath,
    routing: RoutingResult,
    accepted: number,
  ): Promise<{ rejected: RejectVerdict | undefined; waiver: RoutingWaiver | undefined }> {
    let waiver: RoutingWaiver | undefined;
    const rejected = await this.#runStage("destination", async (filter) => {
      const verdict = (await filter.destination?.(recipient, routing, accepted)) ?? CONTINUE;
      if (verdict.action === "continue") waiver ??= verdict.waives;
      return verdict;
    });
    return { rejected, waiver };
  }

  checkData(recipients: readonly string[]): Promise<RejectVerdict | undefined> {
    return this.#runStage("data", (filter) => filter.data?.(recipients));
  }

  checkRecipient(
    recipient: EnvelopePath,
    routedTo: readonly Recipient[],
  ): Promise<RejectVerdict | undefined> {
    return this.#runStage("recipient", (filter) => filter.recipient?.(recipient, routedTo));
  }

  /**
   * Makes the filters' changes to `message`, and returns the verdict of all the stages together.
   * With none, the message is queued as usual. Throws if the body cannot be received.
   */
  async checkMessage(
    message: IncomingMessage,
  ): Promise<RejectVerdict | DiscardVerdict | HoldVerdict | undefined> {
    const rejected = await this.#runStage("message", (filter) => filter.message?.(message), message);
    message.applyRedirection();
    const { discard, hold } = this.#lastingVerdicts;
    return rejected ?? discard ?? hold;
  }

  endMessage(): void {
    this.#forMessage = undefined;
    for (const filter of this.#filters) filter.endMessage?.();
  }

  /** Stops whatever a filter is waiting for. That stage, and any later one, then defers. */
  close(): void {
    this.#isClosed = true;
    for (const filter of this.#filters) filter.close?.();
  }

  get #lastingVerdicts(): LastingVerdicts {
    return this.#forMessage ?? this.#forConnection;
  }

  #createFilters(): void {
    const { skip } = filtersOfListener(this.#context.config.messageFilters, this.#client.listener);
    const { replay } = this.#context;
    this.#inspectors = [];
    for (const type of POLICY_BY_KIND[this.#kind].filters) {
      let filters = type.outlastsReload ? this.#filtersByType.get(type) : undefined;
      filters ??= type.name && skip.includes(type.name) ? [] : type.create(this.#client, this.#context);
      if (replay && type.replay !== "runs" && filters.length > 0) {
        replay.skip(type.replay);
        filters = [];
      }
      this.#filtersByType.set(type, filters);
      if (type.inspectsContent) this.#inspectors.push(...filters);
    }
    this.#filters = [...this.#filtersByType.values()].flat();
  }

  async #runStage(
    stage: PolicyStage,
    ask: (filter: Filter) => Verdict | Promise<Verdict> | undefined,
    message?: IncomingMessage,
  ): Promise<RejectVerdict | undefined> {
    if (!POLICY_BY_KIND[this.#kind].stages.includes(stage)) return undefined;
    const lasting = this.#lastingVerdicts;
    for (const filter of this.#filters) {
      // A message that is going to be discarded needs no more checks.
      if (message && lasting.discard) break;
      if (!(stage in filter) || lasting.finished.includes(filter)) continue;
      if (message?.hasEndedInspection && this.#inspectors.includes(filter)) continue;

      let verdict: Verdict | undefined;
      try {
        verdict = await ask(filter);
      } catch (error) {
        await message?.throwIfSpoolingFailed();
        return deferAfterFailure(error, this.#client.address, this.#context);
      }
      if (verdict?.action === "reject" || verdict?.action === "defer") return verdict;
      // A filter that was interrupted has not seen everything, so its silence does not count as approval.
      if (this.#isClosed && filter.close) return CANNOT_CHECK;
      if (verdict) this.#remember(verdict, filter, lasting, message);
    }
    return undefined;
  }

  #remember(verdict: Verdict, filter: Filter, lasting: LastingVerdicts, message?: IncomingMessage): void {
    if (verdict.action === "hold") lasting.hold ??= verdict;
    if (verdict.action === "discard") lasting.discard ??= verdict;
    if (verdict.action === "accept" || verdict.action === "discard") {
      lasting.finished = [...lasting.finished, filter];
    }
    if ("changes" in verdict && verdict.changes) message?.apply(verdict.changes);
  }
}
