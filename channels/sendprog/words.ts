/** The command line of sendprog: words, of which some stand for a value. */

const VARIABLES = ["from", "local", "to", "to.user", "to.host", "to.address"] as const;

export type Variable = (typeof VARIABLES)[number];
export type Word = string | { variable: Variable };

/** A word that begins with a variable is that variable and no more. Throws if there is no such variable. */
export function splitCommand(command: string): [program: string, ...Word[]] {
  const written = command.match(/(?:"[^"]*"?|'[^']*'?|[^\s"'])+/g) ?? [];
  const [program, ...words] = written.map((quoted): Word => {
    const word = quoted.replace(/"([^"]*)"?|'([^']*)'?/g, "$1$2");
    const name = /^\$\(([^)]*)/.exec(word)?.[1]?.toLowerCase();
    const variable = VARIABLES.find((each) => each === name);
    if (name !== undefined && !variable) throw new Error(`$(${name}) is not one of ${VARIABLES.join(", ")}`);
    return variable ? { variable } : word;
  });
  if (typeof program !== "string") throw new Error("the command names no program");
  return [program, ...words];
}
