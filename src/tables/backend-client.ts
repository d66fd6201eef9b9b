/**
 * Gives every backend the same deadline, cache and health report. A lookup rejects with a LookupError that names the
 * table. A failure is never cached.
 */

import { setImmediate as nextTurn } from "node:timers/promises";
import type { LRUCache } from "lru-cache";
import { rejectAtTimeout } from "../base/async/timeout.ts";
import { errorCause } from "../base/errors.ts";
import { clearProblem, type ProblemName, reportProblem } from "../base/health.ts";
import { LookupError } from "../base/net/dns.ts";
import type { TableSpec } from "../config/model/config.ts";
import { DEFAULT_TABLE_TIMEOUT_MS } from "../config/model/defaults.ts";
import type { BackendContext, TableAnswer, TableBackend } from "./backend.ts";
import { openTableBackend } from "./backends.ts";

const MAX_CACHED_KEYS = 50_000;
const MAX_CACHED_CHARACTERS = 10_000_000;

/** The answer is wrapped so that an absent key can be cached too. */
type AnswerCache = LRUCache<string, { answer: TableAnswer | undefined }>;

export class BackendClient {
  readonly #table: TableSpec;
  readonly #context: BackendContext;
  readonly #problem: ProblemName;
  #backend: Promise<TableBackend | undefined> | undefined;
  readonly #unsent = new Map<string, Promise<TableAnswer | undefined>>();
  #cache: Promise<AnswerCache> | undefined;

  constructor(table: TableSpec, context: BackendContext) {
    this.#table = table;
    this.#context = context;
    this.#problem = { kind: "table", subject: "file" in table ? table.file : table.name };
  }

  async lookup(key: string): Promise<TableAnswer | undefined> {
    const { cacheMs } = this.#table;
    if (cacheMs === undefined) return this.#lookUpTogether(key);
    this.#cache ??= createCache(cacheMs);
    const cache = await this.#cache;
    const cached = cache.get(key);
    if (cached) return cached.answer;
    const answer = await this.#lookUpTogether(key);
    cache.set(key, { answer });
    return answer;
  }

  /** Opens the backend before its first lookup, which reports any failure. */
  openEarly(): void {
    this.#open().catch(() => {});
  }

  /** Never rejects. A later lookup opens the backend again. */
  async close(): Promise<void> {
    const backend = this.#backend;
    this.#backend = undefined;
    try {
      await (await backend)?.close?.();
    } catch {
      // The backend never opened, or its connections are broken. Either way nothing is left to close.
    }
  }

  /**
   * Busy sessions ask a database about the same domain in the same turn of the event loop, and one query answers them
   * all. A lookup never joins a query that has been sent, so it sees every row that was committed before it began.
   */
  #lookUpTogether(key: string): Promise<TableAnswer | undefined> {
    if (this.#table.kind !== "database") return this.#lookUpAndReport(key);
    let answer = this.#unsent.get(key);
    if (!answer) {
      answer = nextTurn().then(() => {
        this.#unsent.delete(key);
        return this.#lookUpAndReport(key);
      });
      this.#unsent.set(key, answer);
    }
    return answer;
  }

  async #lookUpAndReport(key: string): Promise<TableAnswer | undefined> {
    try {
      const answer = await this.#lookUpInTime(key);
      clearProblem(this.#problem);
      return answer;
    } catch (error) {
      const failure =
        error instanceof LookupError
          ? error
          : new LookupError(`the table ${this.#table.name} has failed: ${errorCause(error)}`);
      reportProblem(this.#problem, failure.message, () => this.#lookUpInTime(key));
      throw failure;
    }
  }

  async #open(): Promise<TableBackend> {
    this.#backend ??= openTableBackend(this.#table, this.#context);
    try {
      const backend = await this.#backend;
      if (!backend) throw new Error("this kind of table cannot be searched");
      return backend;
    } catch (error) {
      this.#backend = undefined;
      throw error;
    }
  }

  async #lookUpInTime(key: string): Promise<TableAnswer | undefined> {
    const backend = await this.#open();
    const { timeoutMs = backend.timeoutMs ?? DEFAULT_TABLE_TIMEOUT_MS } = this.#table;
    return rejectAtTimeout(
      timeoutMs,
      (signal) => backend.lookup(key, signal),
      () => new Error(`no answer within ${timeoutMs / 1000} seconds`),
    );
  }
}

async function createCache(ttl: number): Promise<AnswerCache> {
  const { LRUCache: Cache } = await import("lru-cache");
  return new Cache({
    ttl,
    max: MAX_CACHED_KEYS,
    maxSize: MAX_CACHED_CHARACTERS,
    sizeCalculation: ({ answer }, key) => 1 + key.length + (answer?.value.length ?? 0),
  });
}
