import { readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { CLASSIC_COMMANDS } from "../../src/compat/mmdf/classic/catalogue.ts";
import { PATH } from "../support/needs.ts";
import { scratch } from "../support/scratch.ts";
import { MMDF, run } from "../support/site.ts";

const CLASSIC_TITLE = "Classic MMDF commands";

const mmdf = (...args: string[]) => run([MMDF, ...args], { env: { PATH } });

/** Returns the indented lines under each title that names commands. */
function parseGroups(help: string): Map<string, string[]> {
  const sections = [...help.matchAll(/^(\S.*ommands):\n((?: .*\n)+)/gm)];
  return new Map(sections.map(([, title = "", body = ""]) => [title, body.trimEnd().split("\n")]));
}

function commandNames(lines: string[] = []): string[] {
  return lines.flatMap((line) => /^ {2}(\S+)/.exec(line)?.[1] ?? []);
}

let groups: Map<string, string[]>;

beforeAll(async () => {
  const { status, stdout } = await mmdf("--help");
  expect(status).toBe(0);
  groups = parseGroups(stdout);
});

test("the help lists the everyday commands first, and the others in titled groups below", () => {
  const listed = [...groups].map(([title, lines]) => [title, commandNames(lines).join(" ")]);
  expect(listed).toEqual([
    [
      "Everyday commands",
      "status mailq queue why search report held tail top console route lookup suppression check plan send-test sendmail help",
    ],
    [
      "Setup commands",
      "start install uninstall init config serve reload stop doctor alert dkim user key list filter",
    ],
    ["Postfix and sendmail compatibility commands", "postqueue postsuper newaliases"],
    ["UUCP, dial-up and offline reader commands", "rmail call pack unpack"],
    [CLASSIC_TITLE, [...CLASSIC_COMMANDS.keys()].join(" ")],
  ]);
});

test("each command is described on one line of at most 80 columns", () => {
  const lines = [...groups.values()].flat();
  expect(lines.filter((line) => !/^ {2}[a-z][\w-]* +\S/.test(line) || line.length > 80)).toEqual([]);
});

test("each command outside the classic group has its own help, with an example", async () => {
  const lines = [...groups].flatMap(([title, group]) => (title === CLASSIC_TITLE ? [] : group));
  for (const name of commandNames(lines).filter((listed) => listed !== "help")) {
    expect(await mmdf(name, "--help"), name).toMatchObject({
      status: 0,
      stdout: expect.stringMatching(new RegExp(`^Usage: mmdf ${name}\\b.*\nExample:\n`, "s")),
    });
  }
});

test("the help of a command shows the arguments of its subcommands", async () => {
  expect((await mmdf("user", "--help")).stdout).toContain("\n  add <login>");
});

test("help reaches a subcommand, and rejects an unknown one", async () => {
  expect((await mmdf("help")).stdout).toMatch(/^Usage: mmdf \[options\].*docs\/README\.md\n$/s);
  expect(await mmdf("help", "queue", "hold")).toEqual(await mmdf("queue", "hold", "--help"));
  expect(await mmdf("help", "queue", "hoard")).toMatchObject({ status: 64, stdout: "" });
});

test("a command's help lists its subcommands under one title, and gives a time with its unit", async () => {
  expect([...parseGroups((await mmdf("user", "--help")).stdout).keys()]).toEqual(["Commands"]);
  expect((await mmdf("top", "--help")).stdout).toContain("(default: 2s)");
});

test.for([
  [["postconf", "-n"], "mmdf config show"],
  [["--config", "mmdf.yaml", "flush"], "mmdf queue flush"],
  [["help", "postmap"], "mmdf lookup"],
] as const)("%j names the equivalent command", async ([args, equivalent]) => {
  expect(await mmdf(...args)).toMatchObject({ status: 64, stderr: expect.stringContaining(equivalent) });
});

test("the man page and the shell completion cover the commands of every group", async () => {
  const root = scratch();
  expect((await mmdf("install", "--root", root, "--part", "packaged")).status).toBe(0);
  const manPage = readFileSync(join(root, "usr/share/man/man1/mmdf.1"), "utf8").replaceAll("\\-", "-");
  const completion = readFileSync(join(root, "usr/share/bash-completion/completions/mmdf"), "utf8");
  const names = commandNames([...groups.values()].flat()).filter((name) => name !== "help");
  for (const name of [...names, "queue hold", "dkim keygen"]) {
    expect(manPage).toContain(`\n.SS mmdf ${name} `);
    expect(completion).toContain(`"mmdf ${name}")`);
  }
});
