// Each kind of hand-edited file must parse the same, whatever encoding and line ends the editor used.

import { dirname } from "node:path";
import { describe, expect, test } from "vitest";
import { channelDrivers } from "../../channels/index.ts";
import { readForwardFile } from "../../src/mail/mailbox/forward-file.ts";
import { parseForwardFile } from "../../channels/local/forward.ts";
import { parseFilterRules } from "../../channels/local/rules.ts";
import { findSecret } from "../../channels/smtp/secrets.ts";
import { Diagnostics, formatDiagnostic } from "../../src/config/diagnostics.ts";
import { loadConfig } from "../../src/config/load.ts";
import { duration, byteSize } from "../../src/config/yaml/values.ts";
import { readIncludedMembers } from "../../src/routing/include-file.ts";
import { parsePasswords, readPasswordFile } from "../../src/smtpd/auth/password-file.ts";
import { readVerbatim } from "../../src/base/os/text-file.ts";
import { readTableEntries } from "../../src/tables/static-table.ts";
import { scratch } from "../support/scratch.ts";

const utf16 = (text) => Buffer.from(text, "utf16le");
const crlf = (text) => text.replaceAll("\n", "\r\n");
const byLine = (text, encode) => Buffer.concat(text.split(/(?<=\n)/).map(encode));

// In the samples, "~" is a space that may as well be a tab, and what is in «» may be in either case.
const WAYS = {
  CRLF: crlf,
  "CR alone": (text) => text.replaceAll("\n", "\r"),
  "a BOM": (text) => `\ufeff${text}`,
  "a BOM on each line": (text) => byLine(text, (line) => Buffer.from(`\ufeff${line}`)),
  "UTF-16": (text) => utf16(`\ufeff${crlf(text)}`),
  "UTF-16BE": (text) => utf16(`\ufeff${text}`).swap16(),
  "UTF-16 with no BOM": utf16,
  "UTF-16BE with no BOM": (text) => utf16(text).swap16(),
  "Latin-1": (text) => Buffer.from(text, "latin1"),
  "Latin-1 on some lines": (text) =>
    byLine(text, (line, at) => Buffer.from(line, at % 2 ? "utf8" : "latin1")),
  "trailing blanks": (text) => text.replace(/(?<!\\)\n/g, " \t\n"),
  "no final newline": (text) => text.trimEnd(),
};

const table = (kind) => (file, diagnostics) =>
  readTableEntries({ kind, name: "t", file, edits: `${file}.edits` }, diagnostics).map(
    ({ key, value, place }) => `${place.line} ${key.toLowerCase()}=${value}`,
  );

function config(file, diagnostics) {
  const { hostname, notices, limits } = loadConfig(file, channelDrivers, diagnostics)!;
  return [hostname, notices.signature, limits.messageSize];
}

const personal = (file) => readForwardFile(dirname(file), "file", process.getuid!(), expect.unreachable);
const HASH = `$scrypt$ln=15,r=8,p=1$${"s".repeat(22)}$${"h".repeat(43)}`;

const FILES = {
  YAML: [
    '# é\nhostname:~No\nnotices:\n  signature:~"Zoë #1"\nlimits:\n  messageSize: "25«mb»"\n',
    config,
    ["No", "Zoë #1", 25e6],
  ],
  tailor: [
    '«mlname»~oak ; é\n«msig»~"Zoë #1"\n«mldomain»\n~test\n«msgsizelimit»~25\n',
    config,
    ["oak.test", "Zoë #1", 25],
  ],
  table: ["«zoë»:~a \\\n~b\n«rené»~c#d\n«bob»~é\n", table("mmdf"), ["1 zoë=a b", "3 rené=c#d", "4 bob=é"]],
  aliases: ["«zoë»:~a,\n~é~# why\n«bob»:~c#d\n", table("aliases"), ["1 zoë=a, é", "3 bob=c#d"]],
  "access table": [
    "«a.test»~refuse désolé\n«zoë@b.test»~allow\n",
    table("access"),
    ["1 a.test=refuse désolé", "2 zoë@b.test=allow"],
  ],
  "included list": [
    "zoë@a.test~# why\nrené,~bob\n",
    async (file) =>
      (await readIncludedMembers(file, "sendmail", {})).map(({ text, line }) => `${line} ${text}`),
    ["1 zoë@a.test", "2 rené", "2 bob"],
  ],
  ".forward": [
    '\\zoë,~"|tee é"\n«:include:»~café\n/tmp/box\n',
    async (file) => parseForwardFile(await personal(file)).map(({ kind, text }) => `${kind} ${text}`),
    ["account zoë", "pipe tee é", "include café", "file /tmp/box"],
  ],
  ".maildelivery": [
    '«subject~café~file~a»~été\n«default~-~pipe»~?~"tee é"\n',
    async (file) =>
      parseFilterRules(file, await personal(file), expect.unreachable).map((rule) =>
        Object.values(rule).slice(0, 5).join(),
      ),
    ["subject,café,file,A,été", "default,-,pipe,?,tee é"],
  ],
  passwords: [
    `«zoë»:${HASH}\n«rené»:~${HASH}\n`,
    (file, diagnostics) => [...parsePasswords(file, readPasswordFile(file), diagnostics).keys()],
    ["zoë", "rené"],
  ],
};

async function outcome(content, read) {
  const [folder, diagnostics] = [scratch({ file: content }), new Diagnostics()];
  const result = await read(`${folder}/file`, diagnostics);
  return {
    result,
    reported: diagnostics.all.map((each) => formatDiagnostic(each).replace(`${folder}/`, "")),
  };
}

describe.each(Object.keys(FILES))("the %s file", (kind) => {
  const [sample, read, result] = FILES[kind];
  const clean = sample.replaceAll("~", " ").replace(/[«»]/g, "");
  test.each([
    ["nothing odd", clean],
    ["tabs", sample.replaceAll("~", "\t").replace(/[«»]/g, "")],
    ["capitals", sample.replaceAll("~", " ").replace(/«(.*?)»/g, (_, text) => text.toUpperCase())],
    ...Object.entries(WAYS).map(([way, save]) => [way, save(clean)]),
  ])("parses the same with %s", async (_, content) => {
    expect(await outcome(content, read)).toEqual({ result, reported: [] });
  });
});

test.each(Object.keys(WAYS).filter((way) => way !== "trailing blanks"))(
  "a relay's password is read unchanged from a file with %s",
  async (way) => {
    const read = (file) =>
      findSecret(file, undefined, { secrets: { [file]: readVerbatim(file) }, config: { directory: "/" } });
    expect((await outcome(WAYS[way](' #pä"ss #1\n'), read)).result).toBe(' #pä"ss #1');
  },
);

const load = (file, diagnostics) => loadConfig(file, channelDrivers, diagnostics);

test.each([
  ["HostName: a.test\n", load, 'file:1: error: unknown key "HostName"; did you mean "hostname"?'],
  [
    "MLNAME oak\nMWARNTIME 2d\n",
    load,
    'file:2: warning: MWARNTIME takes a plain number, so "2d" counts as 2',
  ],
  [
    "a: b, \\ \n  c\n",
    table("mmdf"),
    "file:2: warning: ignoring this line: a key must begin in the first column",
  ],
  [
    "hostname:\xa0a.test\nstate: s\n",
    load,
    "file:1: error: not valid YAML: the line contains a no-break space",
  ],
  ["MCHN local, ttl=1h\n", load, 'file:1: warning: ttl takes a plain number, so "1h" counts as 1'],
  [
    Buffer.concat([Buffer.from("postmaster: ann\n"), utf16("b: c")]),
    table("aliases"),
    "file:2: warning: this line contains a NUL",
  ],
])("input that would be misread gets a diagnostic (case %#)", async (content, read, message) => {
  expect((await outcome(content, read)).reported[0]).toContain(message);
});

test.each([
  [
    byteSize,
    25e6,
    ["25M", "25m", "25 MB", "25mb", "25 megabytes", "25000k", "0.025G", "25_000_000", "25000000 bytes"],
  ],
  [byteSize, 25 * 2 ** 20, ["25 MiB", "25Mi", "25600KiB"]],
  [byteSize, undefined, ["25,000", "1,5M", "25 000", "1M5", "1e6", "-1", "0", "", "M", "25 Mbit", "25MB,"]],
  [
    duration,
    5_400_000,
    ["1h30m", "1h 30m", "90 min", "1.5 Hours", "1 hour and 30 minutes", "1 hr, 30 mins", "5400s"],
  ],
  [duration, 432e6, ["5 days", "5d", "5D", "4d24h"]],
  [duration, undefined, ["90", "1h30", "1:30", "30m1h", "1h1h", "1 month", "1,5h", "1h and"]],
])(
  "sizes and durations accept the usual spellings and reject ambiguous ones (case %#)",
  (schema, meant, spellings) => {
    expect(spellings.map((each) => [each, schema.safeParse(each).data])).toEqual(
      spellings.map((each) => [each, meant]),
    );
  },
);
