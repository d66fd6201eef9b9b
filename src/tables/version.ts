/** The content of a table at one moment, whether it is indexed in place or held as a list of entries. */

import type { TableEntry } from "../config/model/config.ts";

export interface TableVersion extends TableView, TableListing {}

export interface TableView {
  readonly isEmpty: boolean;
  /** Gives the entries for a key, in the order of the table. */
  find(key: string): readonly TableEntry[];
}

export interface TableListing {
  /** Yields all the entries, some at a time. Other work runs between the batches of a large file. */
  batches(): AsyncIterable<readonly TableEntry[]> | Iterable<readonly TableEntry[]>;
}
