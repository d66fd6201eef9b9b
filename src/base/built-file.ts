/** Finds a file in dist/ for another process or thread to run. It works from the bundles and from the source. */

import { createRequire } from "node:module";
import { dirname, join } from "node:path";

let root: string | undefined;

export function builtFile(name: string): string {
  root ??= dirname(createRequire(import.meta.url).resolve("mmdf/package.json"));
  return join(root, "dist", name);
}
