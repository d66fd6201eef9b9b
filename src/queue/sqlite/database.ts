/** Opens the SQLite file so that a commit means "on disk". */

import Sqlite, { type Database } from "better-sqlite3";
import { CommandError, errorCode, errorText, Exit, exitStatusOf } from "../../base/errors.ts";
import { QueueCorruptError, isCorruption } from "./corruption.ts";
import { hasCurrentSchema, readSchemaVersion, migrateSqliteSchema } from "./migrations.ts";

export const PAGE_SIZE_BYTES = 4096;

/**
 * Throws if the schema is too new. It opens the file read-only, because closing a writable file checkpoints its
 * WAL.
 */
function checkFormat(path: string): void {
  let database: Database | undefined;
  try {
    database = new Sqlite(path, { readonly: true });
    readSchemaVersion(database);
  } catch (error) {
    // Any other error, such as a missing file, is left for `openDatabase` to handle.
    if (error instanceof CommandError) throw error;
  } finally {
    database?.close();
  }
}

function configureConnection(database: Database): void {
  database.pragma("synchronous = FULL"); // The default with WAL is NORMAL, which skips syncs.
  database.pragma("temp_store = MEMORY");
  database.pragma("journal_size_limit = 67108864"); // 64 MiB
}

export function openDatabase(path: string): Database {
  let database: Database | undefined;
  try {
    checkFormat(path);
    database = new Sqlite(path);
    // auto_vacuum takes effect only if it is set before the first table is created.
    if (database.pragma("page_count", { simple: true }) === 0) database.pragma("auto_vacuum = INCREMENTAL");
    database.pragma("journal_mode = WAL");
    configureConnection(database);
    migrateSqliteSchema(database);
    return database;
  } catch (error) {
    database?.close();
    if (exitStatusOf(error) !== undefined) throw error;
    if (isCorruption(error)) throw new QueueCorruptError(path, errorText(error));
    if (errorCode(error) === "ERR_DLOPEN_FAILED" || errorText(error).includes("bindings file")) {
      throw new CommandError(
        Exit.software,
        'SQLite is not built for this version of Node: run "npm rebuild"',
      );
    }
    throw new CommandError(Exit.ioError, `cannot open the queue ${path}: ${errorText(error)}`);
  }
}

/** Opens another connection to a file that `openDatabase` has opened, and is keeping open. */
export function openSecondConnection(path: string, checkpointPages: number): Database {
  const database = new Sqlite(path, { fileMustExist: true });
  try {
    // A thread loads its code when it starts, and a new package may have been installed since the daemon started.
    if (!hasCurrentSchema(database)) throw new Error(`${path} is in use by another version of mmdf`);
    configureConnection(database);
    database.pragma(`wal_autocheckpoint = ${checkpointPages}`);
    return database;
  } catch (error) {
    database.close();
    throw error;
  }
}
