/** A part of the benchmark. It runs in a scope of its own, and throws if mail goes astray. */

import type { Figure } from "../report/figure.ts";

export interface Plan {
  rounds: number;
  /** A count at this run's scale, but never below `least`. */
  scaled(this: void, count: number, least?: number): number;
}

export type Part = (plan: Plan) => AsyncIterable<Figure>;

export const spelt = (count: number): string => count.toLocaleString("en");
