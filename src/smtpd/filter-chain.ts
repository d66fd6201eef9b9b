/** A connection's filters, asked in turn until one objects. */

import type { ListenerPolicy } from "../config/smtpd-model.ts";
import { errorText } from "../system/errors.ts";
import { accessFilter } from "./access.ts";
import { configuredFilters } from "./configured-filters.ts";
import type { Client, Filter, Message, Objection } from "./filter.ts";
import type { Intake } from "./intake.ts";
import { ownSenders } from "./own-senders.ts";

/** The client is told that its message is queued, and it is not. */
export class Discarded extends Error {}

export class Objected extends Error {
  readonly objection: Objection;

  constructor(objection: Objection) {
    super(objection.text);
    this.objection = objection;
  }
}

function openFilters(client: Client, { isFiltered, login }: ListenerPolicy, intake: () => Intake): Filter[] {
  const { access, authorization } = intake().config;
  const hasAccessRules =
    Object.values(access).some((table) => table) || authorization.refusedClients.length > 0;
  return [
    ...(login === "off" ? [] : [ownSenders(client, intake)]),
    ...(isFiltered && hasAccessRules ? [accessFilter(client, intake())] : []),
    ...(isFiltered ? configuredFilters(intake()).map((open) => open(client)) : []),
  ];
}

export class FilterChain {
  readonly #filters: Filter[];
  readonly #client: Client;
  readonly #intake: () => Intake;

  constructor(client: Client, policy: ListenerPolicy, intake: () => Intake) {
    this.#filters = openFilters(client, policy, intake);
    this.#client = client;
    this.#intake = intake;
  }

  get readsMessages(): boolean {
    return this.#filters.some((filter) => "message" in filter);
  }

  async ask(
    hook: (filter: Filter) => Promise<Objection | undefined> | undefined,
  ): Promise<Objection | undefined> {
    try {
      for (const filter of this.#filters) {
        const objection = await hook(filter);
        if (objection) return objection;
      }
      return undefined;
    } catch (error) {
      return this.#failure(error);
    }
  }

  /** Throws Objected or Discarded. */
  async sift(original: Message): Promise<Message & { hold: string | undefined }> {
    let message = { ...original, hold: undefined as string | undefined };
    for (const filter of this.#filters) {
      const decision = await filter.message?.(message).catch((error: unknown) => {
        throw new Objected(this.#failure(error));
      });
      if (decision?.kind === "refuse") throw new Objected(decision.objection);
      if (decision?.kind === "discard") throw new Discarded(decision.why);
      const {
        sender = message.sender,
        recipients = message.recipients,
        text = message.text,
        hold,
      } = decision ?? {};
      message = { id: message.id, sender, recipients, text, hold: message.hold ?? hold };
    }
    if (message.recipients.length === 0) throw new Discarded("a filter removed every recipient");
    return message;
  }

  abort(): void {
    for (const filter of this.#filters) filter.abort?.();
  }

  close(): void {
    for (const filter of this.#filters) filter.close?.();
  }

  #failure(error: unknown): Objection {
    this.#intake().log.error({ client: this.#client.address, reason: errorText(error) }, "a filter failed");
    return { status: "4.3.0", text: "cannot check that just now; try again later" };
  }
}
