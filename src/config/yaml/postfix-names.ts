/** Finds the keys that do the job of a Postfix parameter, from the `postfix` notes of the schema. Nothing here fails. */

import type { DocumentedNode } from "./key.ts";
import { annotatedJsonSchema, type DriverDeclarations } from "./schema.ts";

interface KeyNode extends DocumentedNode {
  properties?: Record<string, KeyNode>;
  additionalProperties?: KeyNode | boolean;
  items?: KeyNode;
  anyOf?: KeyNode[];
  oneOf?: KeyNode[];
}

function* pathsWithNote(node: KeyNode, path: string[], parameter: string): Generator<string> {
  // Such a section only repeats the keys of another.
  if (node.inheritsFrom !== undefined) return;
  if (node.postfix?.split(" ").includes(parameter)) yield path.join(".");
  for (const [name, child] of Object.entries(node.properties ?? {})) {
    yield* pathsWithNote(child, [...path, name], parameter);
  }
  if (typeof node.additionalProperties === "object") {
    yield* pathsWithNote(node.additionalProperties, [...path, "NAME"], parameter);
  }
  for (const alternative of [node.items ?? [], node.anyOf ?? [], node.oneOf ?? []].flat()) {
    yield* pathsWithNote(alternative, path, parameter);
  }
}

/**
 * Gives the end of an error message, which names keys such as `channels.NAME.relay`, or undefined if `name` is no
 * parameter of Postfix. It builds the whole JSON Schema, so it is too slow for anything but an error.
 */
export function postfixNameHint(name: string, drivers: DriverDeclarations): string | undefined {
  const keys = [...new Set(pathsWithNote(annotatedJsonSchema(drivers), [], name))];
  return keys.length === 0 ? undefined : `; that is Postfix's name for ${keys.join(" or ")}`;
}
