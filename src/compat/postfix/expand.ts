/** Expands Postfix's `$name` references and splits its lists, as postconf(5) describes. */

/** A parameter's value cannot be determined. The message says why. */
export class ExpansionError extends Error {}

/** Returns the index of the bracket that closes the one at `start`. */
function findClosingBracket(text: string, start: number): number {
  const open = text[start] === "(" ? "(" : "{";
  const close = open === "(" ? ")" : "}";
  let depth = 0;
  for (let at = start; at < text.length; at++) {
    if (text[at] === open) {
      depth++;
    } else if (text[at] === close) {
      depth--;
      if (depth === 0) return at;
    }
  }
  throw new ExpansionError("a bracket is not closed");
}

type Lookup = (name: string) => string | undefined;

function lookUpRequired(name: string, lookup: Lookup): string {
  const value = lookup(name);
  if (value === undefined) throw new ExpansionError("it refers to a parameter whose default is not known");
  return value;
}

/**
 * Splits what follows the operator, which is `value`, `{value}` or `{value}:{value}`, into its two
 * branches.
 */
function parseBranches(operand: string): { ifTrue: string; ifFalse: string } {
  const trimmed = operand.trim();
  if (!trimmed.startsWith("{")) return { ifTrue: operand, ifFalse: "" };
  const end = findClosingBracket(trimmed, 0);
  const elseBranch = /^\s*:\s*\{(.*)\}$/s.exec(trimmed.slice(end + 1));
  return { ifTrue: trimmed.slice(1, end), ifFalse: elseBranch?.[1] ?? "" };
}

/** Compares two compatibility levels, such as 3.6 and 3.10, part by part. The result's sign gives their order. */
function compareLevels(left: string, right: string): number {
  const [leftParts = [], rightParts = []] = [left, right].map((level) => {
    if (!/^\d+(\.\d+){0,2}$/.test(level)) throw new ExpansionError("a compatibility level is malformed");
    return level.split(".").map(Number);
  });
  const differences = [0, 1, 2].map((index) => (leftParts[index] ?? 0) - (rightParts[index] ?? 0));
  return differences.find((difference) => difference !== 0) ?? 0;
}

/** Postfix compares two operands as numbers if both are all digits, and otherwise as text. */
function compareOperands(left: string, right: string): number {
  if (/^\d+$/.test(left) && /^\d+$/.test(right)) return Number(left) - Number(right);
  return Buffer.compare(Buffer.from(left), Buffer.from(right));
}

/** Evaluates `{left} OPERATOR {right}`, and whatever `?` or `:` follows it. */
function evaluateComparison(expression: string, lookup: Lookup): string {
  const leftEnd = findClosingBracket(expression, 0);
  const [, relation, level, rest] =
    /^\s*(==|!=|<=|>=|<|>)(level)?\s*(\{.*)$/s.exec(expression.slice(leftEnd + 1)) ?? [];
  if (relation === undefined || rest === undefined) throw new ExpansionError("a comparison is malformed");
  const rightEnd = findClosingBracket(rest, 0);
  const left = expandParameters(expression.slice(1, leftEnd), lookup);
  const right = expandParameters(rest.slice(1, rightEnd), lookup);
  const order = level ? compareLevels(left, right) : compareOperands(left, right);
  const relationsThatHold =
    order === 0 ? ["==", "<=", ">="] : ["!=", ...(order < 0 ? ["<", "<="] : [">", ">="])];
  const holds = relationsThatHold.includes(relation);

  const [, operator, operand = ""] = /^\s*([?:])(.*)$/s.exec(rest.slice(rightEnd + 1)) ?? [];
  if (operator === undefined) return holds ? "true" : "";
  const { ifTrue, ifFalse } = parseBranches(operand);
  return expandParameters(holds === (operator === "?") ? ifTrue : ifFalse, lookup);
}

/** Evaluates the inside of `${...}`: `name`, `name?value`, `name:value`, `name?{value}:{value}` or a comparison. */
function evaluateExpression(expression: string, lookup: Lookup): string {
  if (expression.trimStart().startsWith("{")) return evaluateComparison(expression.trimStart(), lookup);
  const [, name, operator, operand = ""] = /^\s*(\w+)\s*(?:([?:])(.*))?$/s.exec(expression) ?? [];
  if (name === undefined) throw new ExpansionError("an expression is malformed");
  if (operator === undefined) return lookUpRequired(name, lookup);
  const { ifTrue, ifFalse } = parseBranches(operand);
  const isEmpty = (lookup(name) ?? "") === "";
  const isTrue = operator === "?" ? !isEmpty : isEmpty;
  return expandParameters(isTrue ? ifTrue : ifFalse, lookup);
}

const MAX_EXPANSION_LENGTH = 1_000_000;

/**
 * Expands every reference in `text`.
 * `lookup` must return values that are already expanded. Throws ExpansionError.
 */
export function expandParameters(text: string, lookup: Lookup): string {
  let result = "";
  for (let at = 0; at < text.length; at++) {
    const next = text.charAt(at + 1);
    if (text[at] !== "$") {
      result += text.charAt(at);
    } else if (next === "$") {
      result += "$";
      at++;
    } else if (next === "{" || next === "(") {
      const end = findClosingBracket(text, at + 1);
      result += evaluateExpression(text.slice(at + 2, end), lookup);
      at = end;
    } else {
      const name = /^\w*/.exec(text.slice(at + 1))?.[0] ?? "";
      // A dollar sign with no name after it, as at the end of a regular expression, stands for itself.
      result += name === "" ? "$" : lookUpRequired(name, lookup);
      at += name.length;
    }
    if (result.length > MAX_EXPANSION_LENGTH) {
      throw new ExpansionError("its expansion is recursive or too long");
    }
  }
  return result;
}

/** Splits a list at commas and white space, except within braces. */
export function splitPostfixList(text: string): string[] {
  const words: string[] = [];
  let word = "";
  let depth = 0;
  for (const character of text) {
    if (character === "{") depth++;
    else if (character === "}" && depth > 0) depth--;

    if (depth === 0 && /[\s,]/.test(character)) {
      if (word !== "") words.push(word);
      word = "";
    } else {
      word += character;
    }
  }
  if (word !== "") words.push(word);
  return words;
}
