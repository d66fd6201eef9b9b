// Seeded choices, for the tests that generate a configuration and compare mmdf with Postfix.

export function createRandom(seed: number) {
  let state = seed;
  function below(limit: number): number {
    state = (Math.imul(state ^ (state >>> 15), 0x2c1b3c6d) + 0x9e3779b9) >>> 0;
    return (state >>> 8) % limit;
  }
  const pick = <T>(choices: T[]): T => choices[below(choices.length)];
  const upTo = <T>(limit: number, make: () => T): T[] => Array.from({ length: below(limit + 1) }, make);
  return { below, pick, upTo };
}
