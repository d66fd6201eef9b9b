/**
 * MMDF's checkup: audits the installation. It prints what `mmdf check` finds, and then describes the accounts,
 * directories, logs, tables, domains and channels, in as much detail as -v asks for.
 */

import { existsSync, statSync } from "node:fs";
import { type Config, logFilesOf, type TableSpec } from "../../../../config/model/config.ts";
import { CommandError, Exit } from "../../../../base/errors.ts";
import { currentLogin } from "../../../../base/os/current-user.ts";
import { findUser } from "../../../../base/os/posix.ts";
import { plural, formatRoughDuration } from "../../../../base/text-format.ts";
import { readTableWithDiagnostics } from "../../../../tables/static-table.ts";
import { loadAndAuditConfig } from "../../../../admin/configure.ts";
import {
  type Diagnostic,
  Diagnostics,
  formatLocation,
  compareByLocation,
} from "../../../../config/diagnostics.ts";
import { printLines } from "../../../../base/os/stdout.ts";
import { type ClassicInvocation, parseFlagsWithoutOperands } from "../command.ts";
import { listRequiredDirectories, inspectDirectory, formatOwnerAndMode } from "../directories.ts";

export const HELP = `Usage: mmdf checkup [-p] [-v[LEVEL]]

Audit the installation. Problems start with **, and advice is in square brackets.
The exit status is 0 even if there are problems. Use "mmdf check" for a status that shows failure.

Flags:
  -p        only the problems, as -v1
  -vLEVEL   2 adds advice; 3 accounts, directories and logs; 4, the default, tables, domains and
            channels; 5 owners and modes; 6 sizes and times; 7, or -v alone, where each is declared

Example:
  mmdf checkup -p
`;

/** The lowest verbosity at which each kind of line is shown. */
const Level = { problem: 1, advice: 2, installation: 3, routing: 4, ownership: 5, size: 6, origin: 7 };

interface ReportLine {
  level: number;
  text: string;
}

const problemLine = (text: string): ReportLine => ({ level: Level.problem, text: `** ${text}` });
const adviceLine = (text: string): ReportLine => ({ level: Level.advice, text: `   [${text}]` });
const itemLine = (level: number, name: string, text: string): ReportLine => ({
  level,
  text: `   ${name.padEnd(16)}: ${text}`,
});
const continuationLine = (level: number, text: string): ReportLine => ({
  level,
  text: `${" ".repeat(21)}${text}`,
});

function diagnosticLine(diagnostic: Diagnostic): ReportLine {
  const text = `${formatLocation(diagnostic)}: ${diagnostic.text}`;
  return diagnostic.severity === "note" ? adviceLine(text) : problemLine(text);
}

async function describeOwnership(path: string): Promise<ReportLine[]> {
  return existsSync(path)
    ? [continuationLine(Level.ownership, await formatOwnerAndMode(statSync(path)))]
    : [];
}

async function describeAccounts({ user, commandUser, hostname }: Config): Promise<ReportLine[]> {
  async function describeAccount(role: string, login: string): Promise<ReportLine> {
    const found = await findUser(login);
    return itemLine(
      Level.installation,
      role,
      `${login} (${found ? `uid ${found.uid}, gid ${found.gid}` : "no such account"})`,
    );
  }
  return [
    itemLine(
      Level.installation,
      "host",
      `${hostname}, in ${user === undefined ? "personal" : "system"} mode`,
    ),
    await describeAccount("mail system", user ?? currentLogin()),
    ...(user === undefined ? [] : [await describeAccount("commands", commandUser)]),
  ];
}

async function describeDirectories(config: Config): Promise<ReportLine[]> {
  const lines: ReportLine[] = [];
  for (const directory of listRequiredDirectories(config)) {
    const { role, path } = directory;
    const { stats, problems } = await inspectDirectory(directory, config);
    lines.push(
      itemLine(Level.installation, role, path),
      ...(await describeOwnership(path)),
      ...problems.map(problemLine),
    );
    if (stats || problems.length > 0) continue;
    lines.push(
      problemLine(`the ${role} directory ${path} is missing`),
      adviceLine('"mmdf setup" creates it'),
    );
  }
  return lines;
}

async function describeLogs(config: Config): Promise<ReportLine[]> {
  const lines: ReportLine[] = [];
  for (const [name, { file, to, level }] of Object.entries(config.logs)) {
    lines.push(itemLine(Level.installation, name, `${file ?? to ?? "standard output"}, level ${level}`));
    if (file !== undefined) lines.push(...(await describeOwnership(file)));
  }
  const shown = Object.values(config.logs).map(({ file }) => file);
  for (const file of logFilesOf(config).filter((path) => !shown.includes(path))) {
    lines.push(itemLine(Level.installation, "channels", file), ...(await describeOwnership(file)));
  }
  return lines;
}

async function describeTable(spec: TableSpec): Promise<ReportLine[]> {
  const source = "file" in spec ? spec.file : `(${spec.kind})`;
  const size = (): string => plural(readTableWithDiagnostics(spec, new Diagnostics()).length, "line");
  return [
    itemLine(Level.routing, spec.name, spec.description ? `${source} (${spec.description})` : source),
    ...("file" in spec
      ? [...(await describeOwnership(spec.file)), continuationLine(Level.size, size())]
      : []),
    continuationLine(Level.origin, `declared at ${formatLocation(spec.place)}`),
  ];
}

async function describeTables(config: Config): Promise<ReportLine[]> {
  const all = new Set([...config.tables, ...config.routing.aliases.map((aliases) => aliases.table)]);
  const lines = (await Promise.all([...all].map(describeTable))).flat();
  if (!existsSync(config.tableEdits)) return lines;
  return [
    ...lines,
    adviceLine(
      `dbmedit's changes in ${config.tableEdits} override the tables; "mmdf dbmbuild" discards them`,
    ),
  ];
}

const describeDomains = ({ routing }: Config): ReportLine[] =>
  routing.domainTables.map(({ suffix, table: { name }, route }) =>
    itemLine(Level.routing, suffix || "(root)", `table ${name}${route ? ", with gateways" : ""}`),
  );

function describeChannels(config: Config): ReportLine[] {
  return config.channels.flatMap(({ name, program, mode, table: hosts, relay, retry, place }) => {
    const settings = [`program ${program}`, mode, hosts && `table ${hosts.name}`, relay && `via ${relay}`];
    const times = `warns after ${formatRoughDuration(retry.warn)}, gives up after ${formatRoughDuration(retry.fail)}`;
    return [
      itemLine(Level.routing, name, settings.filter(Boolean).join(", ")),
      continuationLine(Level.size, times),
      continuationLine(Level.origin, `declared at ${formatLocation(place)}`),
    ];
  });
}

interface ReportSection {
  level: number;
  title: string;
  describe: (config: Config) => ReportLine[] | Promise<ReportLine[]>;
}

const SECTIONS: ReportSection[] = [
  { level: Level.installation, title: "Accounts", describe: describeAccounts },
  { level: Level.installation, title: "Directories", describe: describeDirectories },
  { level: Level.installation, title: "Logs", describe: describeLogs },
  { level: Level.routing, title: "Tables", describe: describeTables },
  { level: Level.routing, title: "Domains", describe: describeDomains },
  { level: Level.routing, title: "Channels", describe: describeChannels },
];

function parseVerbosity(args: string[]): number {
  // A -v with no level means the highest, and must not take the next word as its value.
  const words = args.map((word) => (/^-p*v$/.test(word) ? word + Level.origin : word));
  const flags = parseFlagsWithoutOperands(words, { switches: "p", withValue: "v" });
  const level = flags.get("v") ?? String(Level.routing);
  if (!/^[1-7]$/.test(level)) throw new CommandError(Exit.usage, "-v takes a level from 1 to 7");
  return flags.has("p") ? Level.problem : Number(level);
}

export async function run({ args, file }: ClassicInvocation): Promise<void> {
  const verbosity = parseVerbosity(args);
  const show = (lines: ReportLine[]): Promise<void> =>
    printLines(lines.filter(({ level }) => level <= verbosity).map(({ text }) => text));
  const diagnostics = new Diagnostics();
  const config = await loadAndAuditConfig(file, diagnostics);
  await show([
    { level: Level.installation, text: `Configuration: ${file ?? "the defaults"}` },
    ...diagnostics.all.toSorted(compareByLocation).map(diagnosticLine),
  ]);
  if (!config) throw new CommandError(Exit.config, "cannot continue without a configuration");
  for (const { level, title, describe } of SECTIONS) {
    await show([{ level, text: "" }, { level, text: `${title}:` }, ...(await describe(config))]);
  }
}
