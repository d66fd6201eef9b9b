// The operator's commands, as a test runs them.

import { jsonLines, MMDF, run } from "./site.ts";

export const SLOW = { retry: { first: "1h", max: "1h" } };

export const json = async (site, ...args) => jsonLines((await site.run([...args, "--json"])).stdout);
export const text = async (site, ...args) => (await site.run(args)).stdout;
export const groups = async (site, ...args) => (await json(site, "queue", "summary", ...args))[0].groups;
export const pending = async (site, ...filters) =>
  (await json(site, "queue", "list", ...filters)).flatMap(({ recipients }) =>
    recipients.map(({ address }) => address),
  );

/** Runs a command on a pseudo-terminal of this width. */
export function onTerminal(site, columns, command, { input = "", env = {} } = {}) {
  return run(["script", "-qec", `stty cols ${columns} rows 24; ${MMDF} ${command}`, "/dev/null"], {
    input,
    env: { ...site.env, TERM: "xterm", ...env },
  });
}
