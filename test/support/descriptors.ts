// Lists what a running process has open.

import { readdirSync, readlinkSync } from "node:fs";

/** Gives a path or a name such as "socket:[1]" for each descriptor. One that closes meanwhile is left out. */
export function openFilesOf({ pid }): string[] {
  return readdirSync(`/proc/${pid}/fd`).flatMap((fd) => {
    try {
      return [readlinkSync(`/proc/${pid}/fd/${fd}`)];
    } catch {
      return [];
    }
  });
}
