/** How hard one destination may be pushed, going by how it has answered so far. */

const FIRST_WINDOW = 5;
const FAILURES_TO_DIE = 3;

export class Health {
  inFlight = 0;
  #window = FIRST_WINDOW;
  #failuresInARow = 0;
  #rests = 0;
  #restsUntil = 0;

  get restsUntil(): number {
    return this.#restsUntil;
  }

  /** It has a dead mark, though its rest may be over. */
  get isMarked(): boolean {
    return this.#rests > 0;
  }

  /** How many more deliveries may start now. After a rest, one goes ahead to see. */
  room(limit: number, now: number): number {
    if (now < this.#restsUntil) return 0;
    const window = this.#failuresInARow >= FAILURES_TO_DIE ? 1 : Math.min(this.#window, limit);
    return Math.max(window - this.inFlight, 0);
  }

  answered(limit: number): void {
    this.#window = Math.min(this.#window + 1, Math.max(limit, FIRST_WINDOW));
    this.revive();
  }

  /** It answered, and then the session went wrong. That may be the message's doing, so it earns no rest. */
  faltered(): void {
    this.#shrink();
    this.revive();
  }

  /** True if it is now time for a rest. A host that still carries other deliveries is busy, not dead. */
  failed(): boolean {
    this.#shrink();
    return ++this.#failuresInARow >= FAILURES_TO_DIE && this.inFlight === 0;
  }

  /** `until` is given how many rests in a row came before this one. */
  rest(until: (earlierRests: number) => number): void {
    this.#failuresInARow = Math.max(this.#failuresInARow, FAILURES_TO_DIE);
    this.#restsUntil = until(this.#rests++);
  }

  revive(): void {
    this.#failuresInARow = this.#rests = this.#restsUntil = 0;
  }

  #shrink(): void {
    this.#window = Math.max(Math.floor(this.#window / 2), 1);
  }
}
