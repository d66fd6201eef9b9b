// Text for large tables.

const ODD_LINES = [
  "",
  "# a comment",
  "; a comment in MMDF \\",
  "  and more",
  "\tfar.test indented",
  "\u00a0not: a blank to Postfix",
  "continued: one \\",
  '"quoted name": zoë',
  "Ünïcode: ann # why",
  "lonely",
  "192.0.2 refuse",
  "nul\0: ann",
];

/** Gives the same lines on every run. One in three is odd, and many keys appear twice. */
export function mixedLines(count, seed) {
  let state = seed;
  const below = (limit) => {
    state = (state * 48_271) % 2_147_483_647;
    return state % limit;
  };
  return Array.from({ length: count }, () =>
    below(3) === 0 ? ODD_LINES[below(ODD_LINES.length)] : `Name${below(count)}: person${below(99)}@far.test`,
  );
}

export const aliasLines = (count) =>
  Array.from({ length: count }, (_, n) => `name${n}: u${n}@far.test\n`).join("");
