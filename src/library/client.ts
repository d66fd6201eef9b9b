/** The methods of the library's Mta, over a connection to an embedded MTA or to a daemon. They fail with MtaError. */

import { setMaxListeners } from "node:events";
import { Readable } from "node:stream";
import { normalizeQueueId } from "../admin/context.ts";
import type { RecipientStatus } from "../admin/recipient-status.ts";
import { encodeProgramSubmission } from "../admin/program-submission.ts";
import type { AdminRequest, AdminResponses } from "../admin/requests.ts";
import { combineAbortSignals } from "../base/async/abort-signals.ts";
import { Semaphore } from "../base/async/semaphore.ts";
import { IoTimeout } from "../base/async/timeout.ts";
import { errorText } from "../base/errors.ts";
import { MailError } from "../mail/message/status.ts";
import { enforceSizeLimit } from "../submit/size-limit.ts";
import { type MtaConnection, sendMtaRequest } from "./connection.ts";
import { MtaError } from "./error.ts";
import { mtaClosedError, toMtaError } from "./failures.ts";
import { followMtaEvents, MessageWatcher, pauseUnlessAborted, retryWhileUnavailable } from "./follow.ts";
import { type ProgramMessage, toOutgoingDraft, toOutgoingRaw } from "./messages.ts";
import { createMtaTransport } from "./transport.ts";
import type { MessageDraft, Mta, MtaEvent, MtaTransport, RawMessage, RecipientOutcome } from "./types.ts";

/** `close` aborts the requests in progress once none has finished for this long. */
const CLOSE_GRACE_MS = 10_000;
/** A long list is read again less often, so that waiting for its outcomes does not slow its delivery. */
const REREAD_PAUSE_MS_PER_RECIPIENT = 0.2;

const FINAL_STATES = ["delivered", "failed", "expired", "returned", "deleted", "requeued"] as const;

function toOutcome(recipient: RecipientStatus): RecipientOutcome | undefined {
  const { address, submitted, status, reason } = recipient;
  const state =
    recipient.state === "refused" ? "failed" : FINAL_STATES.find((each) => each === recipient.state);
  return state && { address, submitted, state, status, class: recipient.class, reason };
}

function parseQueueId(id: unknown): string {
  if (typeof id === "string" && /^[\w.]{1,100}$/.test(id)) return normalizeQueueId(id);
  throw new MtaError("invalid", "expected a queue ID");
}

export class MtaClient implements Mta {
  readonly transport: MtaTransport = createMtaTransport({
    enqueue: (message) => this.#enqueue(message),
    findMessageId: (id) =>
      this.#collect({ op: "history", id }).then(
        ([history]) => history?.messageId,
        // The message is queued all the same. An idempotency key can outlast the history.
        () => undefined,
      ),
    verify: () => this.#findCursor(),
  });
  readonly #connection: MtaConnection;
  readonly #slots: Semaphore;
  readonly #watcher: MessageWatcher;
  readonly #requests = new Set<Promise<unknown>>();
  /** The first is aborted as soon as `close` is called, and the second if its grace period runs out. */
  readonly #closing = new AbortController();
  readonly #givingUp = new AbortController();
  #closed: Promise<void> | undefined;
  /** A submission waits for this, so that an earlier call of `events` cannot miss it. */
  #eventsHaveCursor: Promise<unknown> = Promise.resolve();

  constructor(connection: MtaConnection) {
    this.#connection = connection;
    this.#slots = new Semaphore(connection.maxRequests);
    this.#watcher = new MessageWatcher(connection, () => this.#findCursor());
    setMaxListeners(0, this.#closing.signal, this.#givingUp.signal);
  }

  async send(message: MessageDraft): Promise<string> {
    return this.#enqueue(toOutgoingDraft(message));
  }

  async submit(message: RawMessage): Promise<string> {
    return this.#enqueue(toOutgoingRaw(message));
  }

  async cancel(id: string): Promise<void> {
    await this.#collect({ op: "act", id: parseQueueId(id), action: "delete" });
  }

  async *outcomes(
    typedId: string,
    options: { signal?: AbortSignal | undefined } = {},
  ): AsyncGenerator<RecipientOutcome> {
    const id = parseQueueId(typedId);
    const stop = this.#stopSignal(options.signal);
    const { signal } = stop;
    let wake = (): void => {};
    const { isWatching, unwatch } = this.#watcher.watch(id, () => wake());
    // A caller may abandon the iterator without ending it.
    signal.addEventListener("abort", unwatch);
    const aborted = new Promise((resolve) => signal.addEventListener("abort", resolve));
    signal.addEventListener("abort", () => wake());
    const reported = new Set<number>();
    try {
      if (!signal.aborted) await Promise.race([isWatching, aborted]);
      while (!signal.aborted) {
        if (this.#watcher.failure) throw toMtaError(this.#watcher.failure);
        const changed = new Promise<void>((resolve) => {
          wake = resolve;
        });
        const batches = await retryWhileUnavailable(() => this.#collect({ op: "recipients", id }), signal);
        if (!batches) break;
        const recipients = batches.flat();
        for (const [position, recipient] of recipients.entries()) {
          const outcome = reported.has(position) ? undefined : toOutcome(recipient);
          if (!outcome) continue;
          reported.add(position);
          yield outcome;
        }
        if (reported.size === recipients.length) return;
        await pauseUnlessAborted(recipients.length * REREAD_PAUSE_MS_PER_RECIPIENT, signal);
        await changed;
      }
      options.signal?.throwIfAborted();
      throw mtaClosedError();
    } finally {
      unwatch();
      stop.release();
    }
  }

  events({ after, signal }: Parameters<Mta["events"]>[0] = {}): AsyncGenerator<MtaEvent> {
    // A generator starts only when it is read, so the cursor is taken here.
    const cursor = after === undefined ? this.#findCursor() : Promise.resolve(after);
    this.#eventsHaveCursor = Promise.allSettled([this.#eventsHaveCursor, cursor]).then(() => {});
    return this.#follow(cursor, signal);
  }

  close(): Promise<void> {
    this.#closed ??= this.#finishAndClose();
    return this.#closed;
  }

  async #finishAndClose(): Promise<void> {
    this.#closing.abort();
    // The requests start in this order, so each has the whole grace period after those before it.
    for (const request of this.#requests) {
      const grace = new IoTimeout(CLOSE_GRACE_MS, () => this.#givingUp.abort());
      await request;
      grace.cancel();
    }
    await this.#connection.close();
  }

  #stopSignal(own: AbortSignal | undefined): ReturnType<typeof combineAbortSignals> {
    return combineAbortSignals(this.#closing.signal, ...(own ? [own] : []));
  }

  async *#follow(cursor: Promise<string>, signal: AbortSignal | undefined): AsyncGenerator<MtaEvent> {
    const after = await cursor;
    if (typeof after !== "string" || after.length > 100) {
      throw new MtaError("invalid", "after: expected a cursor");
    }
    const stop = this.#stopSignal(signal);
    try {
      yield* followMtaEvents(this.#connection, after, stop.signal);
    } finally {
      stop.release();
    }
  }

  /** Runs a request when its turn comes, and makes `close` wait for it. */
  #run<Result>(work: (signal: AbortSignal) => Promise<Result>): Promise<Result> {
    if (this.#closing.signal.aborted) return Promise.reject(mtaClosedError());
    const { signal } = this.#givingUp;
    const result = this.#slots
      .run(async () => {
        signal.throwIfAborted();
        return work(signal);
      })
      .catch((error: unknown) => {
        throw signal.aborted ? mtaClosedError() : toMtaError(error);
      });
    const settled: Promise<unknown> = result.catch(() => {}).finally(() => this.#requests.delete(settled));
    this.#requests.add(settled);
    return result;
  }

  #collect<R extends AdminRequest>(request: R): Promise<AdminResponses[R["op"]][]> {
    return this.#run(async (signal) => {
      const answers: AdminResponses[R["op"]][] = [];
      for await (const answer of sendMtaRequest(this.#connection, request, { signal })) answers.push(answer);
      return answers;
    });
  }

  async #findCursor(): Promise<string> {
    const [cursor = ""] = await this.#collect({ op: "cursor" });
    return cursor;
  }

  #enqueue({ envelope, content }: ProgramMessage): Promise<string> {
    const eventsHaveCursor = this.#eventsHaveCursor;
    return this.#run(async (signal) => {
      await eventsHaveCursor;
      let sizeLimit = Infinity;
      let contentError: unknown;
      async function* readContent(): AsyncGenerator<Buffer> {
        try {
          yield* enforceSizeLimit(content, sizeLimit);
        } catch (error) {
          contentError = error;
          throw error;
        }
      }
      // Nothing reads this before the first answer, which gives the limit.
      const input = Readable.from(encodeProgramSubmission(envelope, readContent())).on("error", () => {});
      try {
        for await (const answer of sendMtaRequest(this.#connection, { op: "submit" }, { signal, input })) {
          if ("id" in answer) return answer.id;
          if ("failure" in answer) throw new MtaError(answer.failure, answer.text);
          sizeLimit = answer.sizeLimit;
        }
        throw new MtaError("temporary", "the daemon gave no queue ID");
      } catch (error) {
        if (contentError === undefined || contentError instanceof MailError) throw contentError ?? error;
        const text = `cannot read the message: ${errorText(contentError)}`;
        throw new MtaError("invalid", text, { cause: contentError });
      } finally {
        input.destroy();
      }
    });
  }
}
