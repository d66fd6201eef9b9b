/**
 * Attaches documentation to a key of the schema, and reads it back for the JSON Schema, the man page and
 * docs/reference/configuration-keys.md.
 *
 * A default given here is only shown, never filled in by the parser: a key that mmdf.yaml lacks may still
 * get its value from the tailor file. Defaults are formatted only when a document is generated.
 */

import type { z } from "zod";

/** The names that the reference gives to kinds of value. scripts/config-reference.ts explains each of them. */
export type ValueType =
  | "action"
  | "address"
  | "address pattern"
  | "boolean"
  | "channel name"
  | "domain"
  | "domain pattern"
  | "host name"
  | "host[:port]"
  | "IP address"
  | "IP:port"
  | "IP[:port]"
  | "network"
  | "number"
  | "octal mode"
  | "path"
  | "rate"
  | "size"
  | "socket"
  | "table"
  | "table name"
  | "time"
  | "username";

interface KeyNotes<Value> {
  /** The text of the reference's Type column, where the one that is derived from the schema reads badly. */
  typeText?: string;
  /** The default. Pass the constant that the code applies, not a copy of its value. */
  defaultValue?: Value;
  /** The default when there is a tailor file, if that differs. */
  tailorDefault?: Value;
  /** A default that depends on other settings, in words. It follows `defaultValue` if both are given. */
  defaultRule?: string;
  /** The section whose keys supply the defaults of this section's keys. */
  inheritsFrom?: string;
  /** The Postfix parameters that do the same job, separated by spaces. */
  postfix?: string;
  /**
   * Whether `mmdf config show` hides the value: all of it, only the password of a URL, or only a command's
   * arguments. Free text, which has no `valueType`, is hidden until its key says otherwise, and a test fails for a
   * key that says nothing.
   */
  secrecy?: "secret" | "url-password" | "arguments" | "public";
}

/** A node of the generated JSON Schema, with the notes of `key` and the `valueType` of values.ts on it. */
export interface DocumentedNode extends KeyNotes<unknown> {
  description?: string;
  valueType?: ValueType;
}

/** Declares a key with its description, which is one or more whole sentences. */
export function key<Schema extends z.ZodType>(
  schema: Schema,
  description: string,
  notes?: KeyNotes<Readonly<z.output<Schema>>>,
): Schema {
  return schema.meta({ description, ...notes });
}

/** For each type that has units, the units from the largest down. */
const UNITS_BY_TYPE: Partial<Record<ValueType, Record<string, number>>> = {
  time: { d: 86_400_000, h: 3_600_000, m: 60_000, s: 1000, ms: 1 },
  size: { GB: 1e9, MB: 1e6, KB: 1e3, "": 1 },
};

/** Writes a value as it would be written in mmdf.yaml. */
export function formatValue(value: unknown, valueType?: ValueType): string {
  if (Array.isArray(value)) return `[${value.map((member) => formatValue(member)).join(", ")}]`;
  if (typeof value === "number") {
    if (valueType === "octal mode") return `0${value.toString(8)}`;
    const units = valueType && UNITS_BY_TYPE[valueType];
    for (const [suffix, size] of Object.entries(units ?? {})) {
      if (value % size === 0) return `${value / size}${suffix}`;
    }
  }
  // A lone "-" and control characters need quotes in YAML.
  const needsQuotes = typeof value === "string" && (value === "-" || /[^ -~]/.test(value));
  return needsQuotes ? JSON.stringify(value).replaceAll("\\u00", "\\x") : String(value);
}

/** Returns a key's description, and its default as Markdown. The default is "" if the key has none. */
export function documentationOf(node: DocumentedNode): { description: string; defaultText: string } {
  const { defaultValue, tailorDefault, defaultRule, inheritsFrom, valueType } = node;
  const description = node.description ?? "";

  const parts: string[] = [];
  if (defaultValue !== undefined) parts.push(`\`${formatValue(defaultValue, valueType)}\``);
  if (defaultRule !== undefined) parts.push(defaultRule);
  if (inheritsFrom !== undefined) parts.push(`as in \`${inheritsFrom}\``);
  if (parts.length === 0 && valueType === "boolean") parts.push("`false`");
  if (tailorDefault !== undefined) {
    if (parts.length === 0) parts.push("none");
    parts.push(`with a tailor file, \`${formatValue(tailorDefault, valueType)}\``);
  }
  const lacksFullStop = description !== "" && !description.endsWith(".");
  return { description: lacksFullStop ? `${description}.` : description, defaultText: parts.join("; ") };
}

const NOTE_NAMES = [
  "defaultValue",
  "tailorDefault",
  "defaultRule",
  "inheritsFrom",
  "postfix",
  "secrecy",
  "typeText",
  "valueType",
];

/** A replacer for JSON.stringify. It moves defaults and Postfix names into the description, and drops the other notes. */
export function toStandardNode(_name: string, value: unknown): unknown {
  if (!(value instanceof Object) || Array.isArray(value)) return value;
  const node: DocumentedNode = value;
  const standard = Object.fromEntries(Object.entries(node).filter(([name]) => !NOTE_NAMES.includes(name)));
  // In a map of properties, `description` is the schema of a key with that name.
  if (typeof node.description !== "string") return standard;
  const { description, defaultText } = documentationOf(node);
  const sentences = [description];
  if (defaultText !== "") sentences.push(`Default: ${defaultText}.`);
  if (node.postfix !== undefined) sentences.push(`Postfix: ${node.postfix.replaceAll(" ", ", ")}.`);
  return { ...standard, description: sentences.join(" ").replaceAll("`", "") };
}
