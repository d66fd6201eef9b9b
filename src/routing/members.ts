/** The members of an alias, or of a file that an alias includes. */

import { skipEnclosed } from "../address/tokens.ts";

export interface Member {
  /** "account" is `\user`: the account itself, whatever aliases it has. */
  kind: "address" | "account" | "include" | "pipe" | "file";
  text: string;
  /** In an included file. */
  line?: number;
}

/** Cuts wherever `isCut` says so, outside quotes and comments. */
function split(value: string, isCut: (char: string, before: string) => boolean): string[] {
  const parts: string[] = [];
  let start = 0;
  for (let at = 0; at < value.length; at++) {
    const char = value.charAt(at);
    if (char === '"' || char === "(") {
      at = (skipEnclosed(value, at) ?? at + 1) - 1;
    } else if (isCut(char, value.slice(start, at))) {
      parts.push(value.slice(start, at));
      start = at + 1;
    }
  }
  return [...parts, value.slice(start)]
    .map((part) => part.trim())
    .filter((part) => !/^(\(.*\))?$/.test(part));
}

/** The comma inside a source route is not between members. A group's label and end are dropped. */
function splitAtCommas(value: string): string[] {
  const members = split(value, (char, before) => char === "," && !/(?:^\s*|<)@[^:]*$/.test(before));
  const hasGroup = members.some((member) => /^[^|]*;$/.test(member));
  const bare = hasGroup ? members.map((member) => member.replace(/^[\w .-]+:\s*|\s*;$/g, "")) : members;
  return bare.filter((member) => member !== "");
}

function unquoted(text: string): string {
  const isQuoted = text.startsWith('"') && skipEnclosed(text, 0) === text.length;
  return isQuoted ? text.slice(1, -1).replace(/\\(["\\])/g, "$1") : text;
}

function inclusion(text: string): Member[] | undefined {
  const path = /^(?::include:|<(?!.*>))\s*(.*)$/i.exec(unquoted(text))?.[1];
  return path === undefined ? undefined : [{ kind: "include", text: unquoted(path) }];
}

/** MMDF writes `user|command` and `user/file`, which are addresses until they reach an account. */
export function mmdfMembers(value: string): Member[] {
  return splitAtCommas(value).flatMap((text) => inclusion(text) ?? [{ kind: "address", text }]);
}

function sendmailMember(text: string): Member[] {
  const bare = unquoted(text);
  if (bare.startsWith("|")) return [{ kind: "pipe", text: unquoted(bare.slice(1).trim()) }];
  if (bare.startsWith("/") && !/=.*@/.test(bare)) return [{ kind: "file", text: bare }]; // not X.400
  if (bare.startsWith("\\")) return [{ kind: "account", text: bare.slice(1) }];
  return inclusion(text) ?? [{ kind: "address", text }];
}

/** White space separates members too, except in a command, a path or a display name. */
export function sendmailMembers(value: string): Member[] {
  return splitAtCommas(value)
    .flatMap((text) =>
      /^[|/:]|</.test(text)
        ? [text]
        : split(text, (char, before) => /\s/.test(char) && !/^\s*\|/.test(before)),
    )
    .flatMap(sendmailMember);
}
