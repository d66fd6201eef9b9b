/**
 * Stores message content: small content in its row, and large content in a file of its own.
 *
 * A file is synced before its row is committed, and removed after its row is deleted. A crash at either point
 * leaves a file with no row, which the next start removes.
 */

import { closeSync, fstatSync, openSync } from "node:fs";
import { readdir, unlink } from "node:fs/promises";
import { basename, join } from "node:path";
import { MIN_WRITE_BYTES } from "../../mail/message/lines.ts";
import type { Content } from "../../mail/message/content.ts";
import { type Chunks, createFileAndSyncName, readChunks } from "../../base/os/durable.ts";
import { errorCode } from "../../base/errors.ts";
import { contentLostError, verifyBytes, verifyChunks } from "../checksum.ts";
import { type ContentMetadata, receiveContent } from "../content.ts";
import { RecentContent } from "./recent-content.ts";

export class SqliteContent implements Content {
  readonly size: number;
  readonly headerSize: number;
  readonly eightBit: boolean;
  readonly hasValidLines: boolean | undefined;
  readonly checksum: number | undefined;
  /** The content itself, or the path of its file. */
  readonly bytesOrPath: Buffer | string;
  readonly #id: string;
  /** This is set only for content that this process has just received. */
  readonly #recent: RecentContent | undefined;

  constructor(
    id: string,
    { size, headerSize, eightBit, hasValidLines, checksum }: ContentMetadata,
    content: Buffer | string,
    recent?: RecentContent,
  ) {
    this.#recent = recent;
    this.#id = id;
    this.size = size;
    this.headerSize = headerSize;
    this.eightBit = eightBit;
    this.hasValidLines = hasValidLines;
    this.checksum = checksum;
    this.bytesOrPath = content;
  }

  read(): Chunks {
    const { bytesOrPath } = this;
    if (typeof bytesOrPath === "string") return this.#recent?.find(this.#id) ?? this.#readFile(bytesOrPath);
    // Bytes that have not been read back from the disk need no check.
    return this.#recent ? [bytesOrPath] : verifyBytes(this.#id, bytesOrPath, this);
  }

  async *#readFile(path: string): AsyncGenerator<Buffer> {
    let fd: number;
    try {
      fd = openSync(path, "r");
    } catch (error) {
      throw errorCode(error) === "ENOENT" ? contentLostError(this.#id) : error;
    }
    try {
      if (fstatSync(fd).size !== this.size) throw contentLostError(this.#id);
      yield* verifyChunks(this.#id, readChunks({ fd }), this);
    } finally {
      closeSync(fd);
    }
  }
}

/** This also holds for the copy that the writer thread gets, which has lost its class. */
export const isSqliteContent = (content: Content): content is SqliteContent => "bytesOrPath" in content;

export class SqliteContentStore {
  readonly #directory: string;
  readonly #recent = new RecentContent();
  #suspensions = 0;
  readonly #pendingRemovals: string[] = [];

  constructor(directory: string) {
    this.#directory = directory;
  }

  async store(id: string, chunks: Chunks, headerSize: number): Promise<SqliteContent> {
    const { metadata, bytes } = await receiveContent(chunks, headerSize, MIN_WRITE_BYTES, (batches) =>
      createFileAndSyncName(this.#path(id), this.#recent.record(id, batches)),
    );
    return new SqliteContent(id, metadata, bytes ?? this.#path(id), this.#recent);
  }

  load(id: string, metadata: ContentMetadata, bytes: Buffer | null): SqliteContent {
    return new SqliteContent(id, metadata, bytes ?? this.#path(id));
  }

  /** Never fails. At worst the file stays as an orphan until the next start. */
  async discard(content: Content): Promise<void> {
    if (isSqliteContent(content) && typeof content.bytesOrPath === "string") {
      this.#recent.forget(basename(content.bytesOrPath));
      await unlink(content.bytesOrPath).catch(() => {});
    }
  }

  /** Postpones all removals until the returned function is called. */
  suspendRemovals(): () => void {
    this.#suspensions++;
    return () => {
      this.#suspensions--;
      if (this.#suspensions > 0) return;
      for (const id of this.#pendingRemovals.splice(0)) void this.remove(id);
    };
  }

  async remove(id: string): Promise<void> {
    this.#recent.forget(id);
    if (this.#suspensions > 0) {
      this.#pendingRemovals.push(id);
      return;
    }
    await unlink(this.#path(id)).catch(() => {});
  }

  list(): Promise<string[]> {
    return readdir(this.#directory);
  }

  #path(id: string): string {
    return join(this.#directory, id);
  }
}
