/** LDAP's filters, distinguished names and URLs. Parsing throws if its input is malformed. */

import { parsePercentTemplate, type PercentTemplate } from "./template.ts";

export const LDAP_SCOPES = ["sub", "one", "base"] as const;

export interface LdapQuery {
  base: string;
  scope: (typeof LDAP_SCOPES)[number];
  filter: string;
  attributes: string[];
}

export const ANY_LDAP_ENTRY = "(objectClass=*)";

const toHexEscape = (character: string): string =>
  `\\${character.charCodeAt(0).toString(16).padStart(2, "0")}`;

/** RFC 4515 §3: these are the only characters that have a meaning within a value. */
export const escapeFilterValue = (value: string): string => value.replace(/[\0()*\\]/g, toHexEscape);

/** RFC 4514 §2.4: any character may be escaped, so all the doubtful ones are. */
export const escapeDnValue = (value: string): string => value.replace(/[^\w.@\u0080-\uffff-]/g, toHexEscape);

/**
 * Rewrites what OpenLDAP's client accepts and ldapts does not: white space between the parts of a filter, the
 * escapes of RFC 1960, and UTF-8 in hex.
 */
function normalizeLdapFilter(written: string): string {
  const filter = written.trim().replace(/(?:\\[89a-f][\da-f])+|\\[()*\\]/gi, (escape) => {
    if (escape.length === 2) return toHexEscape(escape.charAt(1));
    return Buffer.from(escape.replaceAll("\\", ""), "hex").toString();
  });
  return filter.replace(/\(\s+/g, "(").replace(/(\)|\([&|!])\s+/g, "$1");
}

export function parseFilterTemplate(written: string): PercentTemplate {
  const template = parsePercentTemplate(normalizeLdapFilter(written), "the filter");
  let before = "";
  for (const part of template) {
    if ("text" in part) before += part.text;
    else if (!/=[^()]*$/.test(before)) throw new Error("the filter has a placeholder that is not in a value");
  }
  return template;
}

/** RFC 4516 §2. The host is ignored, as it is by Postfix. An empty list of attributes means all of them. */
export function parseLdapUrl(url: string): LdapQuery {
  const [base = "", attributes = "", writtenScope = "", filter = ""] = url
    .replace(/^[a-z]+:\/\/[^/]*\/?/i, "")
    .split("?")
    .map((part) => decodeURIComponent(part));
  const scope = LDAP_SCOPES.find((each) => (writtenScope.toLowerCase() || "base").startsWith(each));
  if (!scope) throw new Error("an LDAP URL in the directory has an unknown scope");
  return {
    base,
    scope,
    filter: normalizeLdapFilter(filter) || ANY_LDAP_ENTRY,
    attributes: attributes.split(",").filter((name) => name !== "" && name !== "*"),
  };
}

/** RFC 4512 §2.5: `mail;lang-en` is a subtype of `mail`. An attribute counts as a subtype of itself. */
export const isAttributeSubtype = (name: string, parent: string): boolean =>
  `${name};`.toLowerCase().startsWith(`${parent};`.toLowerCase());
