/** Parses JSON that comes from outside. Text that is not JSON gives undefined. */

export function tryParseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}
