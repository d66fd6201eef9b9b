/**
 * Notices an upgrade in place. After one, a new thread would run the new release's code on this release's data, and
 * might misread it. Nothing here throws.
 */

import { statSync } from "node:fs";
import { builtFile } from "./built-file.ts";

export const UPGRADED_SINCE_START = "mmdf has been upgraded since it started; restart it";

let stampAtStart: string | undefined;

/** Every installer writes this file anew. A change of its owner, mode or links does not change the stamp. */
function readStamp(): string {
  try {
    const { ino, birthtimeMs, mtimeMs } = statSync(builtFile("main.cjs"));
    return `${ino} ${birthtimeMs} ${mtimeMs}`;
  } catch {
    return "missing";
  }
}

/** The daemon calls this when it starts. */
export function rememberInstallation(): void {
  stampAtStart ??= readStamp();
}

/** Ask after a thread has loaded its code, because an upgrade may come at any moment. */
export const wasUpgradedSinceStart = (): boolean =>
  stampAtStart !== undefined && readStamp() !== stampAtStart;
