/** The members of an alias, or of a file that an alias includes. */

import { skipEnclosed } from "../address/tokens.ts";

export type Member =
  | { kind: "address"; text: string }
  /** `\user`: the account itself, whatever aliases it has. */
  | { kind: "account"; text: string }
  | { kind: "include"; text: string }
  | { kind: "pipe"; text: string }
  | { kind: "file"; text: string };

/** Cuts at the commas that are outside quotes, comments, angle brackets and source routes. */
function splitAtCommas(value: string): string[] {
  const parts: string[] = [];
  let start = 0;
  for (let at = 0; at < value.length; at++) {
    const char = value.charAt(at);
    if (char === '"' || char === "(") {
      at = (skipEnclosed(value, at) ?? at + 1) - 1;
    } else if (char === "," && !/(?:^\s*|<)@[^:]*$/.test(value.slice(start, at))) {
      parts.push(value.slice(start, at));
      start = at + 1;
    }
  }
  return [...parts, value.slice(start)].map((part) => part.trim()).filter((part) => part !== "");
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

export function sendmailMembers(value: string): Member[] {
  return splitAtCommas(value).flatMap((text): Member[] => {
    const bare = unquoted(text);
    if (bare.startsWith("|")) return [{ kind: "pipe", text: unquoted(bare.slice(1).trim()) }];
    if (bare.startsWith("/") && !/=.*@/.test(bare)) return [{ kind: "file", text: bare }]; // not X.400
    // Plain addresses need no comma between them.
    const addresses = /["(<]/.test(text) ? [text] : text.split(/\s+/);
    return (
      inclusion(text) ??
      addresses.map((each) =>
        unquoted(each).startsWith("\\")
          ? { kind: "account", text: unquoted(each).slice(1) }
          : { kind: "address", text: each },
      )
    );
  });
}
