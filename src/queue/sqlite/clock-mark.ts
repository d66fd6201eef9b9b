/**
 * The time of the latest commit, to within a second. It tells whether the clock has been set back,
 * and so saves each start from looking at every recipient. It is used inside a transaction.
 */

import type { Statements } from "./statements.ts";

const PRECISION = 1000;

export class ClockMark {
  readonly #sql: Statements;
  #writtenAt = -Infinity;

  constructor(sql: Statements) {
    this.#sql = sql;
  }

  advance(now: number): void {
    if (Math.abs(now - this.#writtenAt) < PRECISION) return;
    this.#sql.run("UPDATE clock SET latest = ? WHERE latest < ?", now, now);
    this.#writtenAt = now;
  }

  /** False if it was not ahead. */
  setBack(now: number): boolean {
    return this.#sql.run("UPDATE clock SET latest = ? WHERE latest > ?", now, now) > 0;
  }
}
