/**
 * Disk space that the queue keeps back for itself. Room is made by finishing messages, but that
 * takes a commit, and a commit takes room. So when the disk fills up we give this file up, and
 * take no new mail until we have it again.
 */

import { randomBytes } from "node:crypto";
import { rmSync, statfsSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { errorCode } from "../../system/errors.ts";

const USUAL_SIZE = 8 << 20;

export class Reserve {
  readonly size: number;
  readonly #directory: string;
  readonly #path: string;
  #isHeld: boolean;

  constructor(directory: string) {
    const { blocks, bsize } = statfsSync(directory);
    this.size = Math.min(USUAL_SIZE, Math.floor((blocks * bsize) / 4) || USUAL_SIZE);
    this.#directory = directory;
    this.#path = join(directory, "reserve");
    this.#isHeld = statSync(this.#path, { throwIfNoEntry: false })?.size === this.size;
  }

  /** Throws ENOSPC unless it is held, or can be had with as much again to spare. */
  hold(): void {
    if (this.#isHeld) return;
    const { bavail, blocks, bsize } = statfsSync(this.#directory);
    if (blocks > 0 && bavail * bsize < 2 * this.size) {
      throw Object.assign(new Error(`the disk of ${this.#directory} is nearly full`), { code: "ENOSPC" });
    }
    try {
      writeFileSync(this.#path, randomBytes(this.size)); // zeros would take no room on a disk that compresses
    } catch (error) {
      // A limit on the size of files is no lack of room.
      if (errorCode(error) !== "EFBIG") {
        this.release();
        throw error;
      }
    }
    this.#isHeld = true;
  }

  release(): void {
    this.#isHeld = false;
    rmSync(this.#path, { force: true });
  }
}
