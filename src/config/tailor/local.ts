/** The keywords about mailboxes, as settings of the local channel. */

import { join } from "node:path";
import type { Surroundings } from "./channels.ts";

export function localChannelSettings(site: Surroundings): Record<string, unknown> {
  const name = site.valueOf("MMBXNAME") ?? "mailbox";
  return {
    format: "mmdf",
    path: join(site.valueOf("MDLVRDIR") || "{home}", name || "{user}"),
    mode: /^[0-7]+/
      .exec(site.valueOf("MMBXPROT") ?? "")?.[0]
      .padStart(3, "0")
      .slice(-3),
  };
}
