/** Parses YAML into plain maps, lists and strings, and remembers the line and the origin of each. */

import { dirname } from "node:path";
import {
  type Document,
  isAlias,
  isNode,
  isScalar,
  LineCounter,
  parseDocument,
  visit,
  type YAMLError,
} from "yaml";
import { didYouMean } from "../../base/text-format.ts";
import type { Diagnostics, FileLocation } from "../diagnostics.ts";
import { ExternalTextReader, type ValueOrigin } from "./external-text.ts";
import {
  hasYamlTag,
  NodeReader,
  pathKey,
  type VariableUse,
  YAML_TAGS,
  type YamlPath,
} from "./node-reader.ts";
import { type DriverDeclarations, settingsSchema } from "./schema.ts";
import { shapeAt } from "./value-shape.ts";

export type { YamlPath };

export interface YamlDocument {
  content: unknown;
  /** Every variable that the file's tags name. */
  variables: readonly VariableUse[];
  /** The stamp of every file that the tags read. */
  fileStamps: Record<string, string>;
  /** Returns the location of the value at `path` or, if it is absent, of the nearest value that encloses it. */
  locationOf(path: YamlPath): FileLocation;
  /** Returns the variable or file that supplied the value at `path`, or undefined if it is written in the file. */
  originOf(path: YamlPath): ValueOrigin | undefined;
}

/** Returns the name by which errors refer to a setting. */
export const settingName = (path: YamlPath): string =>
  path.filter((key) => typeof key === "string" && key !== "").join(".") || "the file";

/** Returns the offset to report. The parser notices an unclosed quote far too late, so the opening quote is used. */
function errorOffset(document: Document, { code, pos }: YAMLError): number {
  let start = pos[0];
  if (code !== "MISSING_CHAR") return start;
  visit(document, {
    Scalar(_, { range, type }) {
      if (range && type?.startsWith("QUOTE") && range[1] === pos[0]) start = range[0];
    },
  });
  return start;
}

/** Matches a host in brackets with something after it, such as `[::]:25`, or a word that begins with an indicator. */
const NEEDS_QUOTES =
  /(?<=^\s*|[:-] +|[,[{] *)(?:\[[\w.:%-]+\][:/]\d+|[*@`%]|!(?!(?:env|file|ifSet)(?:\s|$))|[|>](?![\d+-]*(?:\s|$)))/;

/** Says what to put in quotes, if the line has such text. The value is not shown, since it may be a secret. */
function describeUnquotedText(line: string): string | undefined {
  const [start] = NEEDS_QUOTES.exec(line.replace(/"[^"]*"|'[^']*'|(?:^|\s)#.*/g, '""')) ?? [];
  if (start === undefined) return undefined;
  const subject = start.length > 1 ? start : `text that begins with ${start}`;
  return `${subject} has a special meaning; put it in quotes`;
}

/** Explains the common mistakes, for which the parser's own message is of little help. */
function describeSyntaxError({ code, message }: YAMLError, badToken: string, line: string): string {
  if (code === "MULTIPLE_DOCS") return "the file contains more than one document";
  const tagHint =
    code === "TAG_RESOLVE_FAILED" && /^!\w+$/.test(badToken) ? didYouMean(badToken, YAML_TAGS) : "";
  if (tagHint !== "") return `unknown tag ${badToken}${tagHint}`;
  if (code === "DUPLICATE_KEY") return `duplicate key: ${line.trim()}`;
  if (line.includes("\xa0")) return "the line contains a no-break space; replace it with an ordinary space";
  if (/^\s*\w+:[^\s]/.test(line)) return "put a space after the colon";
  if (/^\s*\w+\s*=/.test(line)) return 'write "key: value"; "mmdf config import" converts a main.cf';
  if (/(?<!["'][^"']*)\{\w+\}/.test(line)) return "put quotes around a value that contains { } or [ ]";
  if (code === "BLOCK_AS_IMPLICIT_KEY" && /: .*: /.test(line)) {
    return 'the value contains ": "; put it in quotes';
  }
  return describeUnquotedText(line) ?? message;
}

/** Finds a key that is not text. The parser accepts the `[::]:25` of `[[::]:25]` as a list that is a key. */
function findNonTextKey(document: Document): { offset: number } | undefined {
  let found: { offset: number } | undefined;
  visit(document, {
    Pair(_, { key }) {
      const isText =
        !isNode(key) || isScalar(key) || hasYamlTag(key) || (isAlias(key) && key.resolve(document));
      if (!isText) found ??= { offset: key.range?.[0] ?? 0 };
    },
  });
  return found;
}

/** Returns the document, or undefined after adding a syntax error, or the tags' errors, to `diagnostics`. */
export function parseYaml(
  file: string,
  text: string,
  drivers: DriverDeclarations,
  diagnostics: Diagnostics,
): YamlDocument | undefined {
  const lineCounter = new LineCounter();
  const document = parseDocument(text, { lineCounter, prettyErrors: false });
  const badTokenOf = ({ pos }: YAMLError): string => text.slice(...pos);
  // The parser leaves a tag that it does not know on its node, where NodeReader finds it.
  const warnings = document.warnings.filter(
    (warning) => warning.code !== "TAG_RESOLVE_FAILED" || !YAML_TAGS.includes(badTokenOf(warning)),
  );
  // Only the first syntax error is shown, because it makes the parser misread everything that follows.
  const [problem] = [...document.errors, ...warnings];
  if (problem) {
    const line = lineCounter.linePos(errorOffset(document, problem)).line;
    diagnostics.error(
      { file, line },
      `not valid YAML: ${describeSyntaxError(problem, badTokenOf(problem), text.split("\n")[line - 1] ?? "")}`,
    );
    return undefined;
  }

  const badKey = findNonTextKey(document);
  if (badKey) {
    const { line } = lineCounter.linePos(badKey.offset);
    const hint = describeUnquotedText(text.split("\n")[line - 1] ?? "");
    diagnostics.error({ file, line }, `not valid YAML: ${hint ?? "a key must be text; put it in quotes"}`);
    return undefined;
  }

  return readDocument(file, document, lineCounter, drivers, diagnostics);
}

function readDocument(
  file: string,
  document: Document,
  lineCounter: LineCounter,
  drivers: DriverDeclarations,
  diagnostics: Diagnostics,
): YamlDocument | undefined {
  const external = new ExternalTextReader(dirname(file));
  let schema: ReturnType<typeof settingsSchema> | undefined;
  const reader = new NodeReader(document, lineCounter, {
    external,
    shapeAt: (path) => shapeAt((schema ??= settingsSchema(drivers)), path),
  });
  function originOf(path: YamlPath): ValueOrigin | undefined {
    return reader.origins.get(pathKey(path)) ?? (path.length > 0 ? originOf(path.slice(0, -1)) : undefined);
  }
  function locationOf(path: YamlPath): FileLocation {
    const line = reader.lines.get(pathKey(path));
    if (line === undefined && path.length > 0) return locationOf(path.slice(0, -1));
    return { file, line };
  }
  try {
    const content = reader.read(document.contents, []) ?? {};
    for (const { path, line, text } of reader.problems) {
      diagnostics.error({ file, line }, `${settingName(path)}: ${text}`);
    }
    if (reader.problems.length > 0) return undefined;
    return { content, variables: reader.variables, fileStamps: external.stamps, locationOf, originOf };
  } catch (error) {
    if (!(error instanceof RangeError)) throw error;
    const lastLineRead = [...reader.lines.values()].at(-1);
    diagnostics.error({ file, line: lastLineRead }, `not valid YAML: ${error.message}`);
    return undefined;
  }
}
