/** Repeats measurements in rounds, and keeps the value from each round. Rejects if a measurement does. */

export interface Series {
  /** The figure that is reported, which is usually the median of `rounds`. */
  value: number;
  /** The value from each round, in order. A figure that is measured only once has none. */
  rounds: number[];
}

function median(values: number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return ((sorted[Math.floor(middle)] ?? NaN) + (sorted[Math.ceil(middle)] ?? NaN)) / 2;
}

export const seriesOf = (rounds: number[]): Series => ({ value: median(rounds), rounds });

export const measuredOnce = (value: number): Series => ({ value, rounds: [] });

/** Runs `round` several times, one after the other. Each run gives one value for every name. */
export async function repeatRound<Name extends string>(
  rounds: number,
  round: () => Promise<Record<Name, number>>,
): Promise<Record<Name, Series>> {
  const valuesByName = new Map<string, number[]>();
  for (let done = 0; done < rounds; done++) {
    for (const [name, value] of Object.entries<number>(await round())) {
      valuesByName.set(name, [...(valuesByName.get(name) ?? []), value]);
    }
  }
  const series = [...valuesByName].map(([name, values]) => [name, seriesOf(values)]);
  return Object.fromEntries(series) as Record<Name, Series>;
}

/**
 * Runs the measurements in turn, so that noise affects them equally. A short measurement can be run several times
 * in each round, whose value is then the median of those runs.
 */
export function interleave<Name extends string>(
  rounds: number,
  measurements: Record<Name, () => Promise<number>>,
  { runsInRound = 1 } = {},
): Promise<Record<Name, Series>> {
  async function runEachOnce(): Promise<Record<string, number>> {
    const values: Record<string, number> = {};
    for (const [name, measure] of Object.entries<() => Promise<number>>(measurements)) {
      values[name] = await measure();
    }
    return values;
  }
  return repeatRound(rounds, async () => {
    const runs = Object.entries(await repeatRound(runsInRound, runEachOnce));
    return Object.fromEntries(runs.map(([name, { value }]) => [name, value])) as Record<Name, number>;
  });
}
