/** Validates a YAML document against the schema, and turns each of zod's issues into an error with a file and line. */

import { z } from "zod";
import { didYouMean, findClosestMatch } from "../../base/text-format.ts";
import type { Diagnostics } from "../diagnostics.ts";
import { settingName, type YamlPath, type YamlDocument } from "./document.ts";
import { formatOrigin } from "./external-text.ts";
import { postfixNameHint } from "./postfix-names.ts";
import { type DriverDeclarations, type YamlSettings, settingsSchema } from "./schema.ts";

type Issue = z.core.$ZodIssue;

/** The words for zod's container types. Every other type is a scalar. */
const CONTAINER_NAMES: Record<string, string> = {
  object: "keys and values",
  record: "keys and values",
  array: "a list",
};

function describeWrongChoice(written: unknown, choices: string[]): string {
  const expected = choices.length === 1 ? `"${choices.join()}"` : `one of ${choices.join(", ")}`;
  if (typeof written !== "string") return `expected ${expected}`;
  return `expected ${expected}, not "${written}"${didYouMean(written, choices)}`;
}

function describeUnknownKey(key: string, validKeys: string[], drivers: DriverDeclarations): string {
  const postfixHint = postfixNameHint(key, drivers);
  if (postfixHint !== undefined) return `unknown key "${key}"${postfixHint}`;
  const hint = findClosestMatch(key, validKeys)
    ? didYouMean(key, validKeys)
    : `; valid keys are ${validKeys.join(", ")}`;
  return `unknown key "${key}"${hint}`;
}

/** Supplies an issue's message. Zod calls this during parsing, which is the only time that the issue's schema is known. */
function messageOf(issue: z.core.$ZodRawIssue): string | undefined {
  if (issue.code === "unrecognized_keys" && issue.inst instanceof z.ZodObject) {
    // This message is not shown. It carries the valid keys to IssueReporter.
    return Object.keys(issue.inst.shape).join(" ");
  }
  if (issue.code === "invalid_type" && issue.expected === "string" && Array.isArray(issue.input)) {
    return "expected a single value (if its [ ] are part of it, put it in quotes)";
  }
  if (issue.code === "invalid_type") return `expected ${CONTAINER_NAMES[issue.expected] ?? "a single value"}`;
  if (issue.code === "invalid_value") return describeWrongChoice(issue.input, issue.values.map(String));
  if (issue.code === "too_small") return "must not be empty";
  return undefined;
}

function valueAt(content: unknown, path: YamlPath): unknown {
  let value = content;
  for (const key of path) value = value instanceof Object ? Reflect.get(value, key) : undefined;
  return value;
}

/** Whether the issues of a union's alternative show that the value is of another type, so it was not the one meant. */
function isWrongShape(issues: Issue[]): boolean {
  return issues.some((issue) => {
    if (issue.path.length > 0) return false;
    if (issue.code === "invalid_union") return issue.errors.every(isWrongShape);
    return issue.code === "invalid_type" || issue.code === "invalid_value";
  });
}

/** Whether the issues of a union's alternative show that it takes a list. */
function expectsList(issues: Issue[]): boolean {
  return issues.some(
    (issue) => issue.code === "invalid_type" && issue.expected === "array" && issue.path.length === 0,
  );
}

/** Matches a list as main.cf writes it: words with commas or spaces between them. */
const SEVERAL_WORDS = /[^\s,][\s,]+[^\s,]/;

class IssueReporter {
  readonly #document: YamlDocument;
  readonly #drivers: DriverDeclarations;
  readonly #diagnostics: Diagnostics;
  /** The names of the invalid settings that could have been given a list. */
  readonly #listSettings = new Set<string>();

  constructor(document: YamlDocument, drivers: DriverDeclarations, diagnostics: Diagnostics) {
    this.#document = document;
    this.#drivers = drivers;
    this.#diagnostics = diagnostics;
  }

  /** The path of an issue inside a union is relative to the union, whose own path is `parentPath`. */
  report(issue: Issue, parentPath: YamlPath = []): void {
    const path = [...parentPath, ...issue.path];
    if (issue.code === "unrecognized_keys") {
      const validKeys = issue.message.split(" ").filter((key) => key !== "$schema");
      for (const key of issue.keys) this.#reportUnknownKey(path, key, validKeys);
    } else if (issue.code === "invalid_key") {
      this.#reportAt(path, issue.issues[0]?.message ?? issue.message);
    } else if (issue.code === "invalid_union") {
      // Only the union of channel programs fails without trying an alternative.
      if (issue.errors.length === 0) this.#reportUnknownProgram(path);
      else this.#reportUnion(path, issue.errors);
    } else {
      const isMissing = valueAt(this.#document.content, path) === undefined;
      this.#reportAt(path, isMissing ? `required key is missing; ${issue.message}` : issue.message);
    }
  }

  /** Reports the issues of the alternative that was meant, or else what each alternative expects. */
  #reportUnion(path: YamlPath, issuesByAlternative: Issue[][]): void {
    if (issuesByAlternative.some(expectsList)) this.#listSettings.add(settingName(path));
    const intended = issuesByAlternative.find((issues) => !isWrongShape(issues));
    if (intended) {
      for (const issue of intended) this.report(issue, path);
      return;
    }
    const expectations = issuesByAlternative.map((issues) => issues[0]?.message);
    this.#reportAt(path, expectations.join(", or ").replaceAll("or expected", "or"));
  }

  /** Reports a channel's `program` as invalid or, if a key looks like a misspelling of it, reports that key. */
  #reportUnknownProgram(path: YamlPath): void {
    const { content } = this.#document;
    const channelPath = path.slice(0, -1);
    const written = valueAt(content, path);
    const keys = Object.keys(valueAt(content, channelPath) ?? {});
    const misspelling = keys.find((key) => findClosestMatch(key, ["program"]));
    if (written === undefined && misspelling) this.#reportUnknownKey(channelPath, misspelling, ["program"]);
    else this.#reportAt(path, describeWrongChoice(written, Object.keys(this.#drivers)));
  }

  #reportUnknownKey(parentPath: YamlPath, key: string, validKeys: string[]): void {
    this.#diagnostics.error(
      this.#document.locationOf([...parentPath, key]),
      describeUnknownKey(key, validKeys, this.#drivers),
    );
  }

  #reportAt(path: YamlPath, message: string): void {
    const origin = this.#document.originOf(path);
    const value = valueAt(this.#document.content, path);
    // A file may hold a secret that the reader of this error may not see.
    const isHidden = origin?.file !== undefined && typeof value === "string";
    const text = isHidden ? message.replaceAll(`"${value}"`, "what the file holds") : message;
    const source = origin ? ` (from ${formatOrigin(origin)})` : "";
    const name = settingName(path);
    const lacksBrackets =
      this.#listSettings.has(name) && typeof value === "string" && SEVERAL_WORDS.test(value);
    const hint = lacksBrackets ? "; a list is written as [first, second]" : "";
    this.#diagnostics.error(this.#document.locationOf(path), `${name}${source}: ${text}${hint}`);
  }
}

/** Returns the parsed settings, or undefined after adding every error to `diagnostics`. */
export function validateSettings(
  document: YamlDocument,
  drivers: DriverDeclarations,
  diagnostics: Diagnostics,
): YamlSettings | undefined {
  const result = settingsSchema(drivers).safeParse(document.content, { error: messageOf });
  const reporter = new IssueReporter(document, drivers, diagnostics);
  for (const issue of result.error?.issues ?? []) reporter.report(issue);
  return result.data;
}
