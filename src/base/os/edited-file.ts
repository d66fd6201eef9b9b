/**
 * Reads files that people and scripts edit in place while mail is flowing, such as tables and lists.
 *
 * A half-written file would reject valid addresses, so a file is read only once it has been unchanged for a second.
 * Reading rejects if the file keeps changing, or has only just become empty. The caller then defers the mail.
 */

import { statSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { fileStamp } from "./text-file.ts";

export const SETTLE_TIME_MS = 1000;
const SETTLE_TIMEOUT_MS = 10_000;

/** `generate > file` empties the file at once, and may take this long to write its first line. */
const EMPTY_FILE_GRACE_MS = 60_000;

export function isBeingWritten(path: string): boolean {
  const status = statSync(path, { throwIfNoEntry: false });
  return status !== undefined && status.mtimeMs + SETTLE_TIME_MS > Date.now();
}

/** Resolves once the file has been unchanged for a second, or does not exist. */
export async function waitUntilSettled(path: string): Promise<void> {
  const deadline = performance.now() + SETTLE_TIMEOUT_MS;
  for (;;) {
    const status = statSync(path, { throwIfNoEntry: false });
    if (!status?.isFile()) return;
    // The modification time is what counts, because a file that was renamed or copied with its time is complete.
    const remainingMs = status.mtimeMs + SETTLE_TIME_MS - Date.now();
    if (remainingMs <= 0) return;
    if (performance.now() > deadline) throw new Error("it is still being written");

    // Comparing stamps also works if the time is in the future, as it can be on a file server.
    const stamp = fileStamp(path);
    await sleep(Math.min(remainingMs, SETTLE_TIME_MS));
    if (fileStamp(path) === stamp) return;
  }
}

export interface EditedFileOptions<Content> {
  /** Reads and parses the file. It is called again whenever the file has changed. */
  load: () => Content | Promise<Content>;
  /** Another file that `load` reads, and that is always replaced in one step. */
  alsoDependsOn?: string | undefined;
  /** Treats the file as having become empty even if it was never seen with content. */
  isNeverMeantEmpty?: boolean;
}

/** The parsed content of a file, which follows the edits to that file. */
export class EditedFile<Content> {
  readonly #path: string;
  readonly #options: EditedFileOptions<Content>;
  #cached: { stamp: string; content: Content } | undefined;
  #loading: Promise<Content> | undefined;
  #hadContent: boolean;
  /** When the file was first found to be missing, after it had content. */
  #missingSince: number | undefined;

  constructor(path: string, options: EditedFileOptions<Content>) {
    this.#path = path;
    this.#options = options;
    this.#hadContent = this.#hasContent();
  }

  /** Gives the content if the file has not changed since it was read. */
  cached(): Content | undefined {
    return this.#cached?.stamp === this.#stamp() ? this.#cached.content : undefined;
  }

  /** Rejects if the file cannot be trusted yet, or with whatever `load` throws. */
  async read(): Promise<Content> {
    if (this.#cached?.stamp === this.#stamp()) return this.#cached.content;
    this.#loading ??= this.#loadOnceSettled().finally(() => {
      this.#loading = undefined;
    });
    return this.#loading;
  }

  #stamp(): string {
    const { alsoDependsOn } = this.#options;
    const stamp = fileStamp(this.#path);
    return alsoDependsOn === undefined ? stamp : `${stamp} ${fileStamp(alsoDependsOn)}`;
  }

  #hasContent(): boolean {
    try {
      return statSync(this.#path).size > 0;
    } catch {
      // `load` reports why the file cannot be read, if that matters.
      return false;
    }
  }

  async #loadOnceSettled(): Promise<Content> {
    const deadline = performance.now() + SETTLE_TIMEOUT_MS;
    do {
      await waitUntilSettled(this.#path);
      const stamp = this.#stamp();
      const content = await this.#options.load();
      if (this.#stamp() === stamp) {
        this.#rejectIfJustEmptied();
        this.#cached = { stamp, content };
        return content;
      }
    } while (performance.now() < deadline);
    throw new Error("it changed while it was being read");
  }

  #rejectIfJustEmptied(): void {
    const status = statSync(this.#path, { throwIfNoEntry: false });
    const isEmpty = status === undefined || (status.isFile() && status.size === 0);
    if (isEmpty && (this.#hadContent || this.#options.isNeverMeantEmpty)) {
      this.#missingSince = status ? undefined : (this.#missingSince ?? Date.now());
      const emptySince = this.#missingSince ?? status?.mtimeMs ?? 0;
      if (Math.abs(Date.now() - emptySince) < EMPTY_FILE_GRACE_MS) {
        throw new Error("it has become empty, and may still be being written; waiting for up to a minute");
      }
    }
    this.#hadContent = !isEmpty;
    this.#missingSince = undefined;
  }
}
