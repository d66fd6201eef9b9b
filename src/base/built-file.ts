/** Finds a file in dist/ for another process or thread to run. It works from the bundles and from the source. */

import { statSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";

export function builtFile(name: string): string {
  const root = dirname(createRequire(import.meta.url).resolve("mmdf/package.json"));
  return join(root, "dist", name);
}

/**
 * After an upgrade in place, a new thread would run the new release's code on this release's data, and might misread
 * it. The answer is certain only once the thread has loaded the file.
 */
export function wasReplacedSinceStart(name: string): boolean {
  const status = statSync(builtFile(name), { throwIfNoEntry: false });
  return status === undefined || status.ctimeMs > performance.timeOrigin;
}

export const UPGRADED_SINCE_START = "mmdf has been upgraded since it started; restart it";
