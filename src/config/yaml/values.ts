/**
 * The schemas of single values in mmdf.yaml. The YAML reader passes every scalar on as a string, so that `no`,
 * `007` and `1e3` can be names. These schemas convert a string to the type that its key needs.
 */

import { isIP } from "node:net";
import { z } from "zod";
import { errorText } from "../../base/errors.ts";
import { isDomain } from "../../mail/address/address.ts";
import { normalizeDomain, normalizePattern } from "../../mail/address/patterns.ts";
import { parseEndpoint, parseNetwork, type ListenEndpoint } from "../../base/net/network.ts";
import type { ListenAddress } from "../model/smtpd.ts";
import { DEFAULT_CONSOLE_ADDRESS } from "../model/defaults.ts";
import { isTableReference, namesTableOrFile, splitNegation } from "../model/table-kinds.ts";
import type { ValueType } from "./key.ts";

type Value<T> = z.ZodType<T, string>;

/**
 * Makes the schema of a scalar. `parse` returns undefined for invalid input, and `expected` describes valid
 * input in the error. `jsonType` is a YAML type that editors should allow besides strings.
 */
export function value<T>(
  expected: string,
  parse: (text: string) => T | undefined,
  jsonType?: string,
): Value<T> {
  const scalar = z.string({ error: `expected ${expected}` });
  if (jsonType) z.globalRegistry.add(scalar, { type: ["string", jsonType] });
  return scalar.transform((written, context) => {
    const parsed = parse(written);
    if (parsed !== undefined) return parsed;
    context.addIssue({ code: "custom", message: `expected ${expected}, not "${written}"` });
    return z.NEVER;
  });
}

/** Makes the schema of a string that must match a regular expression. */
export const matching = (expected: string, pattern: RegExp, jsonType?: string): Value<string> =>
  value(expected, (written) => (pattern.test(written) ? written : undefined), jsonType);

/** Records the kind of value that a schema takes. The reference shows it, and key.ts formats defaults by it. */
export function named<T>(valueType: ValueType, schema: Value<T>): Value<T> {
  z.globalRegistry.add(schema, { valueType });
  return schema;
}

/** An amount and its unit, and then any separator before the next amount, as in "1 hour, and 30 min". */
const QUANTITY_TERM = /^(\d[\d_]*(?:\.\d+)?)\s*([a-z]*)(?:,?\s+(?:and\s+)?)?/;

/** Makes a parser of amounts with units. Several amounts are added up, so long as their units get smaller. */
function quantity(units: { spellings: RegExp; size: number }[]): (written: string) => number | undefined {
  return (written) => {
    let remaining = written.toLowerCase().trim();
    let total = 0;
    let lastUnit = Infinity;
    while (remaining !== "") {
      const [term = "", amount = "", name = ""] = QUANTITY_TERM.exec(remaining) ?? [];
      const unit = units.find(({ spellings }) => spellings.test(name))?.size;
      if (term === "" || unit === undefined || unit >= lastUnit) return undefined;
      // Only a lone amount may lack a unit, because the writer of "1M5" may have meant 1.5M.
      if (name === "" && lastUnit !== Infinity) return undefined;
      total += Math.round(Number(amount.replaceAll("_", "")) * unit);
      remaining = remaining.slice(term.length);
      lastUnit = unit;
    }
    return Number.isSafeInteger(total) && total > 0 ? total : undefined;
  };
}

export const duration = named(
  "time",
  value(
    "a time such as 30s, 5m, 4h or 5d",
    quantity([
      { spellings: /^(ms|msecs?|milliseconds?)$/, size: 1 },
      { spellings: /^(s|secs?|seconds?)$/, size: 1000 },
      { spellings: /^(m|mins?|minutes?)$/, size: 60_000 },
      { spellings: /^(h|hrs?|hours?)$/, size: 3_600_000 },
      { spellings: /^(d|days?)$/, size: 86_400_000 },
      { spellings: /^(w|wks?|weeks?)$/, size: 604_800_000 },
    ]),
  ),
);

export const byteSize = named(
  "size",
  value(
    "a size such as 25MB, or a number of bytes",
    quantity([
      { spellings: /^(b|bytes?)?$/, size: 1 },
      { spellings: /^(kb?|kilobytes?)$/, size: 1e3 },
      { spellings: /^(mb?|megabytes?)$/, size: 1e6 },
      { spellings: /^(gb?|gigabytes?)$/, size: 1e9 },
      { spellings: /^(tb?|terabytes?)$/, size: 1e12 },
      { spellings: /^kib?$/, size: 2 ** 10 },
      { spellings: /^mib?$/, size: 2 ** 20 },
      { spellings: /^gib?$/, size: 2 ** 30 },
      { spellings: /^tib?$/, size: 2 ** 40 },
    ]),
    "integer",
  ),
);

const MAX_COUNT = 1e9;
const MAX_PORT = 65_535;

function parsePositiveInteger(written: string, max: number): number | undefined {
  if (!/^\d+$/.test(written)) return undefined;
  const number = Number(written);
  return number >= 1 && number <= max ? number : undefined;
}

export const count = named(
  "number",
  value("a whole number above 0", (written) => parsePositiveInteger(written, MAX_COUNT), "integer"),
);

/** Parses an amount in a time, such as "100/m" or "1/5s". A period with no number means one of that unit. */
export function parseRate(
  written: string,
  amountSchema: Value<number>,
): { amount: number; period: number } | undefined {
  const [, writtenAmount, time = ""] = /^([^/]+?) ?\/ ?(.+)$/.exec(written) ?? [];
  const amount = amountSchema.safeParse(writtenAmount).data;
  const period = duration.safeParse(/^\d/.test(time) ? time : `1${time}`).data;
  return amount && period ? { amount, period } : undefined;
}

export const port = named(
  "number",
  value("a port from 1 to 65535", (written) => parsePositiveInteger(written, MAX_PORT), "integer"),
);

function parseFlag(written: string): boolean | undefined {
  if (/^(true|yes|on)$/i.test(written)) return true;
  if (/^(false|no|off)$/i.test(written)) return false;
  return undefined;
}

export const flag = named("boolean", value("true or false", parseFlag, "boolean"));

export const path = named("path", matching("a path that does not begin with ~", /^[^~\0][^\0]*$/));

export const login = named("username", matching("a username", /^\w[\w.-]*$/));

export const domain = named(
  "domain",
  value("a domain name", (written) => {
    const name = normalizeDomain(written);
    return isDomain(name) ? name : undefined;
  }),
);

export const domainPattern = named(
  "domain pattern",
  value("a domain, or .domain for its subdomains", (written) => {
    // These settings match host names and not email addresses, so the spelling "@domain" is a mistake here.
    if (written.includes("@")) return undefined;
    const pattern = normalizePattern(written, "domain").toLowerCase();
    return isDomain(pattern.replace(/^\./, "")) ? pattern : undefined;
  }),
);

export const endpoint = named("host[:port]", value("a host or host:port", parseEndpoint));

function parsePortAddress(written: string): ListenEndpoint | undefined {
  const parsed = parseEndpoint(written.replace(/^localhost:/i, "127.0.0.1:"));
  if (parsed?.port === undefined || !isIP(parsed.host)) return undefined;
  return { host: parsed.host, port: parsed.port };
}

export const socketAddress = named(
  "socket",
  value(
    'an IP address and a port, such as "127.0.0.1:2525", or the path of a socket',
    (written): ListenAddress | undefined =>
      /^\.{0,2}\/./.test(written) ? { path: written } : parsePortAddress(written),
  ),
);

export const portAddress = named(
  "IP:port",
  value('an IP address and a port, such as "127.0.0.1:9025"', parsePortAddress),
);

export const consoleAddress = value(
  'true, false, or an IP address and a port, such as "127.0.0.1:8025"',
  (written) => {
    const isOn = flag.safeParse(written).data;
    if (isOn === undefined) return parsePortAddress(written);
    return isOn ? DEFAULT_CONSOLE_ADDRESS : false;
  },
  "boolean",
);

export const nameServer = named(
  "IP[:port]",
  value("an IP address, with a port if it is not 53", (written) => {
    const parsed = parseEndpoint(written);
    return parsed && isIP(parsed.host) && parsed.port !== 0 ? parsed : undefined;
  }),
);

export const network = named("network", value("a network such as 192.0.2.0/24", parseNetwork));

/** Accepts text that may contain the named `{placeholders}` and no others. A shell's `${name}` is not a placeholder. */
export function template(...names: string[]): z.ZodString {
  return z
    .string({ error: "expected text; put quotes around a value that begins with {" })
    .superRefine((written, context) => {
      const allowed = names.map((name) => `{${name}}`);
      const unknown = written.match(/(?<!\$)\{\w+\}/g)?.find((used) => !allowed.includes(used));
      if (unknown === undefined) return;
      context.addIssue({
        code: "custom",
        message: `unknown placeholder ${unknown}; expected one of ${allowed.join(", ")}`,
      });
    });
}

/** Accepts a list, or a single value that stands for a list of one. */
export function listOf<T>(member: z.ZodType<T>): z.ZodType<T[]> {
  return z.union([z.array(member), member.transform((only) => [only])]);
}

/** `NamedTables.reference` compiles it, and reports an unknown type or a bad argument. */
export const tableReference = named(
  "table",
  value("a table such as hash:/etc/mmdf/virtual or table:NAME", (written) =>
    isTableReference(written) ? written : undefined,
  ),
);

/** One table, or several that are searched in order. `NamedTables.references` compiles them. */
export const tableReferences = listOf(tableReference);

/** A list of `literal` values, files and tables, each of which `!` may negate. `NamedTables.matchList` compiles it. */
export function matchListOf(literal: z.ZodType<unknown, string>): z.ZodType<string[]> {
  const entry = z.string().superRefine((written, context) => {
    const { text } = splitNegation(written);
    const [issue] = namesTableOrFile(text) ? [] : (literal.safeParse(text).error?.issues ?? []);
    if (issue) context.addIssue({ code: "custom", message: issue.message });
  });
  return listOf(entry.meta({ ...z.globalRegistry.get(literal) }));
}

export const regularExpression = z.string().superRefine((written, context) => {
  try {
    RegExp(written, "is");
  } catch (error) {
    context.addIssue({ code: "custom", message: errorText(error) });
  }
});

/** A name that the site chooses, such as that of a node or a webhook. */
export const plainName = matching("a name of letters, digits, dots and hyphens", /^\w[\w.-]{0,99}$/);
