/**
 * Queue ids. An id is 14 upper-case hex digits: 8 for the time in seconds, so that ids sort by age, and 6 for a
 * serial number. The daemon counts through the lower half of the serial numbers, and sendmail picks at random
 * from the upper half.
 */

const HALF_ID_RANGE = 0x80_0000;

const hex = (number: number, digits: number): string =>
  number.toString(16).toUpperCase().padStart(digits, "0");

/** Each node of a cluster counts through its own partition of the serial numbers. */
const ID_PARTITIONS = 256;

/** The positions in `counter`. */
const COUNT = 0;
const PARTITION_START = 1;
const PARTITION_SIZE = 2;

/** This is in shared memory, so that no two threads of a daemon make the same id. */
let counter = new Uint32Array(new SharedArrayBuffer(3 * Uint32Array.BYTES_PER_ELEMENT));
counter[COUNT] = Math.floor(Math.random() * HALF_ID_RANGE);
counter[PARTITION_SIZE] = HALF_ID_RANGE;

export const sharedIdCounter = (): SharedArrayBuffer => counter.buffer;

/** Another thread must call this before it makes an id. */
export function useIdCounter(shared: SharedArrayBuffer): void {
  counter = new Uint32Array(shared);
}

export function useIdPartition(partition: number): void {
  const size = HALF_ID_RANGE / ID_PARTITIONS;
  Atomics.store(counter, PARTITION_SIZE, size);
  Atomics.store(counter, PARTITION_START, (partition % ID_PARTITIONS) * size);
}

/** Returns a string that sorts before every id made at `time` or later. */
export const idPrefix = (time: number): string => hex(Math.floor(time / 1000), 8);

export function newId(): string {
  const offset = Atomics.add(counter, COUNT, 1) % Atomics.load(counter, PARTITION_SIZE);
  return idPrefix(Date.now()) + hex(Atomics.load(counter, PARTITION_START) + offset, 6);
}

/**
 * Proposes an id for a drop file. If the id is taken by the time of pickup, the message gets another. Each
 * millisecond has its own range, so that mail is picked up in the order in which it was sent.
 */
export function newDropId(): string {
  const now = Date.now();
  const fraction = ((now % 1000) + Math.random()) / 1000;
  const serial = Math.min(Math.floor(fraction * HALF_ID_RANGE), HALF_ID_RANGE - 1);
  return idPrefix(now) + hex(HALF_ID_RANGE + serial, 6);
}

/** Tests for an id whose serial number is in the upper half. */
export const isDropId = (id: string): boolean => /^[\dA-F]{8}[89A-F][\dA-F]{5}$/.test(id);
