/**
 * Builds a new queue file from what can be read of a damaged one, for the holder of the instance lock.
 * Nothing is destroyed: the old file, and each text that has lost an envelope or a recipient, go into a folder.
 */

import { existsSync, linkSync, readdirSync, renameSync, rmSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { createFile, makeDirectory, syncDirectory } from "../../system/durable.ts";
import { errorCode } from "../../system/errors.ts";
import { newId } from "../id.ts";
import type { Addressee } from "../queue.ts";
import { openDatabase } from "./database.ts";
import { Statements } from "./statements.ts";
import { faultOfFile } from "./verify.ts";
import { type Row, Wreck } from "./wreck.ts";

/** A message that has not come through whole. With no envelope, or no recipient left, it is no longer in the queue. */
export interface Loss {
  id: string;
  lost: ("envelope" | "recipients" | "text")[];
  sender: string | undefined;
  /** Those that can be read, and were still to be served. */
  recipients: string[];
  /** What the index has for it: its sender, all its recipients and its Message-ID. */
  names: string[];
  /** Where its text has been put. */
  file: string | undefined;
}

export interface Repair {
  folder: string;
  /** Messages in the new queue. */
  messages: number;
  losses: Loss[];
  /** Messages of whose past some or all is gone. */
  histories: number;
  pausesLost: boolean;
  /** False if there may have been messages of which not even the id is left. */
  isAccountWhole: boolean;
}

const INDEX_NAMES = `INSERT OR IGNORE INTO names SELECT * FROM (
  SELECT lower(sender) AS name, id FROM messages UNION SELECT lower(message_id), id FROM messages
  UNION SELECT lower(addressee ->> 'address'), message FROM recipients
  UNION SELECT lower(addressee ->> 'submitted'), message FROM recipients) WHERE name != ''`;

class Salvage {
  readonly result: Repair;
  readonly #wreck: Wreck;
  readonly #sql: Statements;
  readonly #texts: string;
  /** For when the index of the texts is what is damaged. */
  readonly #textRows: Map<unknown, Row>;

  constructor(wreck: Wreck, sql: Statements, texts: string, folder: string) {
    this.#wreck = wreck;
    this.#sql = sql;
    this.#texts = texts;
    const { rows } = wreck.read("SELECT rowid, message FROM texts NOT INDEXED", "rowid");
    this.#textRows = new Map(rows.map((row) => [row.message, row]));
    this.result = { folder, messages: 0, losses: [], histories: 0, pausesLost: false, isAccountWhole: true };
  }

  async run(): Promise<void> {
    const { ids, isWhole } = this.#wreck.ids();
    const names = this.#wreck.read("SELECT * FROM names", "name, message");
    this.result.isAccountWhole = isWhole || names.isWhole;
    const others = [
      ...readdirSync(this.#texts),
      ...this.#textRows.keys(),
      ...names.rows.map(({ message }) => message),
    ];
    for (const id of others) if (typeof id === "string" && /^\w+$/.test(id)) ids.add(id);
    for (const id of [...ids].sort()) await this.#message(id);

    const losses = new Map<unknown, Loss>(this.result.losses.map((loss) => [loss.id, loss]));
    for (const { name, message } of names.rows) losses.get(message)?.names.push(String(name));
    const pauses = this.#wreck.read("SELECT * FROM pauses", "channel, destination");
    this.result.pausesLost =
      this.#insert("pauses", pauses.rows).length < pauses.rows.length || !pauses.isWhole;
    this.#sql.run(INDEX_NAMES);
  }

  async #message(id: string): Promise<void> {
    const read = (table: string, key: string): ReturnType<Wreck["read"]> =>
      this.#wreck.read(`SELECT * FROM ${table} WHERE message = ?`, key, id);
    const recipients = read("recipients", "position");
    const events = read("events", "number");
    const pending = recipients.rows.filter(({ state }) => state !== "done");
    const hasAll =
      recipients.isWhole &&
      recipients.rows.length > 0 &&
      recipients.rows.every(({ position }, index) => position === index);
    const text = this.#textRow(id) ?? read("texts", "message").rows[0];
    const file = join(this.#texts, id);
    const [envelope] = this.#wreck.read("SELECT * FROM messages WHERE id = ?", "id", id).rows;

    const isUnfinished =
      pending.length > 0 ||
      (envelope ? envelope.finished_at === null : text !== undefined || existsSync(file));
    if (!isUnfinished) {
      const isKept = envelope && hasAll && this.#insert("messages", [envelope]).length > 0;
      if (isKept) this.#insert("recipients", recipients.rows);
      if (isKept) this.#insert("events", events.rows);
      if (!isKept || !events.isWhole) this.result.histories++;
      return;
    }

    const bytes = Buffer.isBuffer(text?.bytes) ? text.bytes : null;
    const hasText = bytes
      ? !envelope || bytes.length === envelope.size
      : envelope
        ? !faultOfFile(file, Number(envelope.size))
        : existsSync(file);
    const revived = envelope && { ...envelope, finished_at: null, review_at: 0 };
    const isQueued =
      revived !== undefined && pending.length > 0 && this.#insert("messages", [revived]).length > 0;
    let lacksSome = !hasAll || pending.length === 0;
    if (isQueued) {
      // Positions have no gaps. Events go by position, so they can be kept only if those stay.
      let kept = 0;
      for (const row of recipients.rows) {
        kept += this.#insert("recipients", [{ ...row, position: kept }]).length;
      }
      lacksSome ||= kept < recipients.rows.length;
      if (!lacksSome) this.#insert("events", events.rows);
      if (lacksSome || !events.isWhole) this.result.histories++;
      // With no text it is set aside like any other, and so its sender comes to hear of it.
      this.#insert("texts", [{ message: id, bytes: hasText ? bytes : null }]);
      this.result.messages++;
    }
    const lost: Loss["lost"] = [];
    if (!envelope || (!isQueued && pending.length > 0)) lost.push("envelope");
    if (lacksSome) lost.push("recipients");
    if (!hasText) lost.push("text");
    if (lost.length === 0) return;
    this.result.losses.push({
      id,
      lost,
      sender: envelope && String(envelope.sender),
      recipients: pending.map(({ addressee }) => (JSON.parse(String(addressee)) as Addressee).address),
      names: [],
      file: await this.#keep(id, bytes),
    });
  }

  #textRow(id: string): Row | undefined {
    const rowid = this.#textRows.get(id)?.rowid;
    return rowid
      ? this.#wreck.read("SELECT * FROM texts WHERE rowid = ?", "rowid", rowid).rows[0]
      : undefined;
  }

  async #keep(id: string, bytes: Buffer | null): Promise<string | undefined> {
    const [file, kept] = [join(this.#texts, id), join(this.result.folder, `${id}.eml`)];
    if (bytes) await createFile(kept, [bytes]);
    else if (existsSync(file)) linkSync(file, kept);
    else return undefined;
    return kept;
  }

  /** Gives those that the schema would have. */
  #insert(table: string, rows: Row[]): Row[] {
    return rows.filter((row) => {
      const columns = Object.keys(row);
      const query = `INSERT INTO ${table} (${columns.join()}) VALUES (${columns.map(() => "?").join()})`;
      try {
        return this.#sql.run(query, ...Object.values(row)) > 0;
      } catch (error) {
        if (errorCode(error)?.startsWith("SQLITE_CONSTRAINT")) return false;
        throw error;
      }
    });
  }
}

async function rebuild(path: string, fresh: string, folder: string): Promise<Repair> {
  const wreck = new Wreck(path);
  const database = openDatabase(fresh);
  try {
    const salvage = new Salvage(wreck, new Statements(database), join(dirname(path), "texts"), folder);
    database.exec("BEGIN");
    await salvage.run();
    database.exec("COMMIT");
    database.pragma("wal_checkpoint(TRUNCATE)"); // closing does this too, but is silent if it fails
    return salvage.result;
  } finally {
    database.close();
    wreck.close();
  }
}

export async function repair(path: string): Promise<Repair> {
  const directory = dirname(path);
  const folder = join(directory, `damaged-${newId()}`);
  const fresh = join(folder, "rebuilt.sqlite");
  await makeDirectory(join(directory, "texts"));
  await makeDirectory(folder);
  const result = await rebuild(path, fresh, folder).catch((error: unknown) => {
    rmSync(folder, { recursive: true, force: true });
    throw error;
  });
  await createFile(join(folder, "report.json"), [Buffer.from(`${JSON.stringify(result)}\n`)]);
  // The file goes before its log. Without the log it could pass for a sound queue; without the file, none starts.
  for (const old of [path, `${path}-wal`, `${path}-shm`].filter((each) => existsSync(each))) {
    renameSync(old, join(folder, basename(old)));
  }
  await syncDirectory(folder);
  await syncDirectory(directory);
  renameSync(fresh, path);
  await syncDirectory(directory);
  return result;
}
