/** Files that come with the package. */

import { fileURLToPath } from "node:url";

/** This code runs from dist/, one level below the package's root. */
export const packageFile = (path: string): string => fileURLToPath(new URL(`../${path}`, import.meta.url));
