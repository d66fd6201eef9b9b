/** Small helpers for text that people read. */

export function plural(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}

const CONTROL_CHARACTERS = /[\x00-\x1f\x7f-\x9f\u2028\u2029]+/;

/** Makes untrusted text safe for one line of a terminal, a log, a header or an SMTP reply. */
export function oneLine(text: string, maxLength = 2000): string {
  const line = (CONTROL_CHARACTERS.test(text) ? text.split(CONTROL_CHARACTERS).join(" ") : text).trim();
  return line.length > maxLength ? `${line.slice(0, maxLength - 3)}...` : line;
}

const DURATION_UNITS_MS = [
  ["day", 86_400_000],
  ["hour", 3_600_000],
  ["minute", 60_000],
] as const;

/** Finds the largest unit that fits at least twice. */
function roundDuration(milliseconds: number): { count: number; unit: string } {
  const [unit, unitMs] = DURATION_UNITS_MS.find(([, ms]) => milliseconds >= 2 * ms) ?? ["second", 1000];
  return { count: Math.round(milliseconds / unitMs), unit };
}

/** Gives, for example, "5 days" or "90 minutes". */
export function formatRoughDuration(milliseconds: number): string {
  const { count, unit } = roundDuration(milliseconds);
  return plural(count, unit);
}

/** Gives, for example, "40s", "90m" or "5d". A negative duration is "0s". */
export function formatShortDuration(milliseconds: number): string {
  const { count, unit } = roundDuration(Math.max(milliseconds, 0));
  return `${count}${unit.charAt(0)}`;
}

/** Like `formatRoughDuration`, but below two seconds it gives milliseconds. */
export const formatElapsedTime = (milliseconds: number): string =>
  milliseconds < 2000 ? `${milliseconds} ms` : formatRoughDuration(milliseconds);

/** Quotes a word of a command that is shown for a person to copy, if a shell would otherwise change it. */
export const quoteForShell = (word: string): string =>
  /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;

/** Counts the edits that turn `a` into `b`. Swapping two adjacent letters counts as one edit. */
function editDistance(a: string, b: string): number {
  // rows[i][j] is the distance between the first i letters of `a` and the first j letters of `b`.
  const rows: number[][] = [];
  const at = (i: number, j: number): number => rows[i]?.[j] ?? Infinity;
  for (let i = 0; i <= a.length; i++) {
    const row: number[] = [];
    rows.push(row);
    for (let j = 0; j <= b.length; j++) {
      const replace = at(i - 1, j - 1) + (a[i - 1] === b[j - 1] ? 0 : 1);
      const swap = a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1] ? at(i - 2, j - 2) + 1 : Infinity;
      row.push(i === 0 || j === 0 ? i + j : Math.min(at(i - 1, j) + 1, at(i, j - 1) + 1, replace, swap));
    }
  }
  return at(a.length, b.length);
}

/** Returns the choice that `word` is most likely a typo for, if any is close. */
export function findClosestMatch(word: string, choices: readonly string[]): string | undefined {
  const typed = word.toLowerCase().slice(0, 64);
  const [best] = choices
    .map((choice) => ({ choice, edits: editDistance(typed, choice.toLowerCase()) }))
    .filter(({ choice, edits }) => edits <= Math.max(1, choice.length / 3) || typed.startsWith(choice))
    .sort((a, b) => a.edits - b.edits);
  return best?.choice;
}

export function didYouMean(word: string, choices: readonly string[]): string {
  const choice = findClosestMatch(word, choices);
  return choice === undefined ? "" : `; did you mean "${choice}"?`;
}

const SIZE_UNITS = [
  { name: "GB", bytes: 1e9 },
  { name: "MB", bytes: 1e6 },
  { name: "KB", bytes: 1e3 },
];

/** Shows a decimal place only below 10 units: "512 B", "1.5 KB", "20 MB". */
export function formatShortSize(size: number): string {
  const unit = SIZE_UNITS.find(({ bytes }) => size >= bytes);
  if (!unit) return `${size} B`;
  const amount = size / unit.bytes;
  return `${amount.toFixed(amount < 10 ? 1 : 0)} ${unit.name}`;
}
