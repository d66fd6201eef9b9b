/** What a tailor file says to each channel program, in the form that mmdf.yaml would give it. */

import { existsSync } from "node:fs";
import { resolve } from "node:path";
import type { Surroundings } from "./channels.ts";
import { localChannelSettings } from "./local.ts";
import { decimal, type Parameters } from "./parameters.ts";

function uuxCommand(site: Surroundings): string[] | undefined {
  const [program, ...args] = site.valueOf("UUXSTR")?.trim().split(/\s+/) ?? [];
  if (!program) return undefined;
  const own = resolve(site.commandDirectory ?? "/usr/mmdf", program);
  return [existsSync(own) ? own : program, ...args];
}

/** `ownName` is given only if the channel has one of its own. */
export function programSettings(
  program: string,
  given: Parameters,
  ownName: string | undefined,
  site: Surroundings,
): Record<string, unknown> {
  const [relay, confstr] = [given.last("host") || undefined, given.last("confstr") || undefined];
  switch (program) {
    case "local":
      return localChannelSettings(site);
    case "smtp":
      return {
        relay,
        hello: confstr ?? ownName,
        directIfBestMx: decimal(site.valueOf("MXUSENS") ?? "") ? "true" : undefined,
      };
    case "uucp": {
      const name = site.valueOf("UUNAME") || given.last("lname") || site.names.name;
      return { relay, name, uux: uuxCommand(site), classic: "true" };
    }
    case "sendprog":
      return { command: confstr };
    default:
      return {};
  }
}
