/** MCHN. A channel's settings come out in the form that mmdf.yaml would give them. */

import { join } from "node:path";
import type { LogSettings } from "../../system/log.ts";
import type { Diagnostics, Place } from "../diagnostics.ts";
import type { AddressStyle, Retry, TableSpec } from "../model.ts";
import type { Entry } from "./lexer.ts";
import { logFile, moreVerbose, parseLevel } from "./logs.ts";
import { type Grammar, Parameters } from "./parameters.ts";
import type { TailorTables } from "./tables.ts";

export interface TailorChannel {
  name: string;
  program: string;
  settings: Record<string, unknown>;
  table?: TableSpec;
  host?: string | undefined;
  style: AddressStyle;
  retry: { [Key in keyof Retry]?: number | undefined };
  longestRest?: number;
  log?: LogSettings;
  place: Place;
}

export interface Surroundings {
  /** The value of a one-value keyword. */
  valueOf(keyword: string): string | undefined;
  tables: TailorTables;
  logDirectory: string;
  channelLog: LogSettings;
  diagnostics: Diagnostics;
}

const MINUTE = 60_000;
export const HOUR = 60 * MINUTE;

const DECLARED_TABLES = ["known", "insrc", "outsrc", "indest", "outdest"];
const IDLE_PARAMETERS = ["mod", "ldomain", "user", "scr", "trn", "poll", ...DECLARED_TABLES];
const MCHN: Grammar = {
  base: ["name", "que", "pgm"],
  keys: [
    ..."name show que tbl pgm lname ldomain host user scr trn poll ttl confstr log level".split(" "),
    "warntime",
    "failtime",
    ...DECLARED_TABLES,
  ],
  words: {
    mod: ["reg", "imm", "bak", "psv", "host", "send", "pick", "esmtp"],
    ap: ["same", "822", "733", "nodots", "try", "big", "jnt", "nosrcrt", "rejsrcrt"],
    auth: ["free", "inlog", "inwarn", "inblock", "outlog", "outwarn", "outblock", "hau", "dho"],
  },
};

function addressStyle(ap: string[]): AddressStyle {
  const form = ap.findLast((word) => ["same", "822", "733", "jnt"].includes(word));
  return {
    routes: ap.includes("nosrcrt") ? "none" : form === "822" ? "822" : "733",
    noDots: ap.includes("nodots"),
    bigEndian: ap.includes("big") || ap.includes("jnt"),
  };
}

function programSettings(program: string, given: Parameters, site: Surroundings): Record<string, unknown> {
  switch (program) {
    case "local": {
      const name = site.valueOf("MMBXNAME") ?? "mailbox";
      const path = join(site.valueOf("MDLVRDIR") || "{home}", name || "{user}");
      return {
        format: "mmdf",
        path,
        mode: /^[0-7]+/
          .exec(site.valueOf("MMBXPROT") ?? "")?.[0]
          .padStart(3, "0")
          .slice(-3),
      };
    }
    case "smtp":
      return { relay: given.last("host") || undefined, hello: given.last("confstr") || undefined };
    case "uucp": {
      const uux = site.valueOf("UUXSTR");
      return {
        relay: given.last("host") || undefined,
        name: site.valueOf("UUNAME") || given.last("lname") || site.valueOf("MLNAME"),
        uux: uux ? uux.trim().split(/\s+/) : undefined,
      };
    }
    default:
      return {};
  }
}

export function readChannel(entry: Entry, site: Surroundings): TailorChannel | undefined {
  const { place } = entry;
  const { diagnostics, tables, channelLog } = site;
  const given = new Parameters(entry, MCHN, diagnostics);
  const name = given.last("name");
  if (!name) {
    diagnostics.warning(place, "ignoring an MCHN that has no name");
    return undefined;
  }

  for (const key of DECLARED_TABLES) {
    const table = given.last(key);
    if (table && !tables.declared(table)) {
      diagnostics.warning(place, `${key}=${table}: no MTBL above declares it`);
    }
  }
  if (given.all("auth").some((word) => word !== "free")) {
    diagnostics.warning(place, 'auth= is not enforced: who may relay is decided by "networks" alone');
  }

  const idle = IDLE_PARAMETERS.filter((key) => given.last(key) !== undefined).map((key) => `${key}=`);
  if (idle.length > 0) diagnostics.note(place, `MCHN: accepted with no effect: ${idle.join(" ")}`);

  const program = (given.last("pgm") || name).toLowerCase();
  const ownLog = given.last("log");
  const level = parseLevel(given.last("level"), place, diagnostics) ?? channelLog.level;
  return {
    name,
    program,
    settings: programSettings(program, given, site),
    table: tables.use(given.last("tbl") || name, place).table,
    host: given.last("host") || undefined,
    style: addressStyle(given.all("ap")),
    retry: {
      warn: given.number("warntime", HOUR) || undefined,
      fail: given.number("failtime", HOUR) || undefined,
    },
    longestRest: given.number("ttl", MINUTE) ?? 120 * MINUTE,
    log: {
      level: moreVerbose(level, channelLog.level),
      file: ownLog ? logFile(site.logDirectory, ownLog) : channelLog.file,
    },
    place,
  };
}
