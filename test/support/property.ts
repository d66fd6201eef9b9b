// Property tests try the same cases on every run. `npm run fuzz` gives them other seeds, and more cases.

import fc from "fast-check";

export const isFuzzing = process.env.MMDF_SEED !== undefined;

export const sampling = (runs: number) => ({
  seed: Number(process.env.MMDF_SEED ?? 1),
  numRuns: isFuzzing ? 10 * runs : runs,
});

export const holds = async (property, runs = 100) => fc.assert(property, sampling(runs));

/** Text made of these pieces. */
export const madeOf = (pieces: string[], minLength = 0, maxLength = 12) =>
  fc.string({ unit: fc.constantFrom(...pieces), minLength, maxLength, size: "max" });
