/** Prepared statements, made on first use and found again by their text. */

import type { Database, Statement } from "better-sqlite3";

type Value = string | number | Buffer | null;

export class Statements {
  readonly #database: Database;
  readonly #prepared = new Map<string, Statement<Value[]>>();

  constructor(database: Database) {
    this.#database = database;
  }

  /** Says how many rows changed. */
  run(sql: string, ...values: Value[]): number {
    return this.#prepare(sql).run(...values).changes;
  }

  // The casts are the caller's word that `Row` is what `sql` selects.
  one<Row>(sql: string, ...values: Value[]): Row | undefined {
    return this.#prepare(sql).get(...values) as Row | undefined;
  }

  all<Row>(sql: string, ...values: Value[]): Row[] {
    return this.#prepare(sql).all(...values) as Row[];
  }

  /** Nothing may be written until the loop over these has ended. */
  each<Row>(sql: string, ...values: Value[]): Iterable<Row> {
    return this.#prepare(sql).iterate(...values) as Iterable<Row>;
  }

  #prepare(sql: string): Statement<Value[]> {
    let statement = this.#prepared.get(sql);
    if (!statement) this.#prepared.set(sql, (statement = this.#database.prepare<Value[]>(sql)));
    return statement;
  }
}
