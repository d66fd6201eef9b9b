/** Reads what an HTTP response says about a failure: its reason, and when to try again. Nothing here throws. */

import { redactSecrets } from "../redact.ts";
import { oneLine } from "../text-format.ts";
import type { HttpClientResponse } from "./http-client.ts";
import { tryParseJson } from "../json.ts";

const MAX_REASON_LENGTH = 400;
const MAX_INSPECTED_LENGTH = 4000;
/** A mistaken header must not stop mail for longer than this. */
const MAX_RETRY_AFTER_MS = 86_400_000;
/** Shorter parts of a URL are ordinary words, which a reason may need. */
const MIN_SECRET_SEGMENT_LENGTH = 16;
const MIN_SECRET_QUERY_LENGTH = 8;

/** The members in which JSON APIs put their reason, with RFC 9457's `detail` and `title`. */
const REASON_PATHS = [
  ["error", "message"],
  ["message"],
  ["Message"],
  ["error_description"],
  ["error"],
  ["detail"],
  ["title"],
];

function stringAt(json: unknown, path: string[]): string | undefined {
  let value = json;
  for (const name of path) value = value instanceof Object ? Reflect.get(value, name) : undefined;
  return typeof value === "string" && value !== "" ? value : undefined;
}

/** Gives the string at this path in a JSON body, if there is one. */
export const jsonMemberOf = ({ body }: HttpClientResponse, ...path: string[]): string | undefined =>
  stringAt(tryParseJson(body), path);

function reasonInBody({ body, contentType }: HttpClientResponse): string {
  const json = tryParseJson(body);
  const member = REASON_PATHS.map((path) => stringAt(json, path)).find((text) => text !== undefined);
  const text = (member ?? body).slice(0, MAX_INSPECTED_LENGTH);
  if (contentType !== "text/html") return text;
  return text.replace(/<(style|script)\b.*?(<\/\1>|$)|<[^<>]*>/gis, " ");
}

/** Lists the parts of a URL that may be a token, as the path of a webhook is. */
function secretsInUrl({ pathname, searchParams }: URL): string[] {
  return [
    ...pathname.split("/").filter((segment) => segment.length >= MIN_SECRET_SEGMENT_LENGTH),
    ...[...searchParams].flat().filter((value) => value.length >= MIN_SECRET_QUERY_LENGTH),
  ];
}

/** Makes a server's text safe for a log or a bounce, since servers repeat the URL and credentials that they got. */
export function redactServerText(text: string, url: URL, secrets: readonly string[]): string {
  let shortened = text.slice(0, MAX_INSPECTED_LENGTH);
  for (const part of [url.search, url.pathname]) {
    if (part.length > 1) shortened = shortened.replaceAll(part, "[path]");
  }
  const forms = [...secrets, ...secretsInUrl(url)].flatMap((secret) => [secret, encodeURIComponent(secret)]);
  return oneLine(redactSecrets(shortened, forms).replace(/\s+/g, " "), MAX_REASON_LENGTH);
}

/** Gives one line, such as "HTTP 400: no such topic". */
export function describeHttpResponse(
  response: HttpClientResponse,
  url: URL,
  secrets: readonly string[],
): string {
  const reason = redactServerText(reasonInBody(response), url, secrets);
  return reason === "" ? `HTTP ${response.status}` : `HTTP ${response.status}: ${reason}`;
}

function parseHttpDate(text: string | undefined): number {
  // RFC 9110 §5.6.7: each form starts with the day's name, and the one without a zone is in GMT too.
  if (text === undefined || !/^[a-z]{3}/i.test(text)) return NaN;
  return Date.parse(text.endsWith("GMT") ? text : `${text} GMT`);
}

/** Gives the time from now until `time`. The server's own clock is used if it is known, since ours may differ. */
export function delayUntilServerTime({ headers }: HttpClientResponse, time: number): number | undefined {
  const delayMs = time - (parseHttpDate(headers.date) || Date.now());
  return delayMs > 0 ? Math.min(delayMs, MAX_RETRY_AFTER_MS) : undefined;
}

/** RFC 9110 §10.2.3: Retry-After is a number of seconds, or a date. */
export function retryAfterMsOf(response: HttpClientResponse): number | undefined {
  const value = response.headers["retry-after"] ?? "";
  if (!/^\d+(\.\d+)?$/.test(value)) return delayUntilServerTime(response, parseHttpDate(value));
  return Math.min(Math.ceil(Number(value) * 1000), MAX_RETRY_AFTER_MS) || undefined;
}
