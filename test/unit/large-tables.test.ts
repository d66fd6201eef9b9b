// A table that is indexed in chunks must give the same answers and warnings as one that is parsed whole.

import { appendFileSync, readFileSync, utimesSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { createDns } from "../../src/base/net/dns.ts";
import { Diagnostics } from "../../src/config/diagnostics.ts";
import { hashTableKey } from "../../src/tables/chunks.ts";
import { TableFileIndex } from "../../src/tables/file-index.ts";
import { TableFileSource } from "../../src/tables/file-source.ts";
import { tableFormatOf } from "../../src/tables/formats.ts";
import { parseAliases } from "../../src/tables/syntax.ts";
import { Tables } from "../../src/tables/tables.ts";
import { checkStaticTable, readTableEntries } from "../../src/tables/static-table.ts";
import { scratch, writeFiles } from "../support/scratch.ts";
import { aliasLines, mixedLines } from "../support/table-lines.ts";

function tableWith(kind, content) {
  const folder = scratch({ table: content });
  const file = join(folder, "table");
  return { folder, table: { kind, name: "t", file, edits: `${file}.edits`, place: { file: "mmdf.yaml" } } };
}

const openTables = () => new Tables(createDns(["127.0.0.1:9"]));

async function expectSameAsWholeParse(table) {
  const expectedWarnings = new Diagnostics();
  const expected = readTableEntries(table, expectedWarnings);
  const index = await TableFileSource.of(table).read();
  const listed: unknown[] = [];
  for await (const batch of index.batches()) listed.push(...batch);
  expect(JSON.stringify(listed)).toBe(JSON.stringify(expected));

  const keys = [...new Set(expected.map(({ key }) => key.toLowerCase()))];
  const found = keys.flatMap((key) => index.find(key)).toSorted((a, b) => a.place.line! - b.place.line!);
  expect(JSON.stringify(found)).toBe(JSON.stringify(expected));

  const warnings = new Diagnostics();
  await checkStaticTable(table, warnings);
  const sorted = ({ all }) => all.map((warning) => JSON.stringify(warning)).toSorted();
  expect(sorted(warnings)).toEqual(sorted(expectedWarnings));
}

test.each(["aliases", "text", "access", "mmdf"])(
  "a large %s table stays right through edits",
  async (kind) => {
    const lines = mixedLines(4000, 1);
    const { table } = tableWith(kind, "");
    const edits = [
      () => {},
      () => lines.push("  a continuation", "added: ann"),
      () => lines.unshift("first: ann"),
      () => lines.splice(2000, 900, ...mixedLines(50, 2)),
      () => lines.splice(3000),
    ];
    for (const edit of edits) {
      edit();
      writeFileSync(table.file, lines.join("\n"));
      await expectSameAsWholeParse(table);
    }
    const windowsText = lines.join("\r\n");
    for (const bytes of [
      Buffer.from(windowsText, "latin1"),
      Buffer.from(`\ufeff${windowsText}`, "utf16le"),
    ]) {
      writeFileSync(table.file, bytes);
      await expectSameAsWholeParse(table);
    }
  },
);

test("an edit at a chunk's edge joins the lines on both sides of it", async () => {
  const text = aliasLines(2000);
  const edge = text.indexOf("\n", 16_383) + 1;
  const { table } = tableWith("aliases", text);
  await expectSameAsWholeParse(table);
  writeFileSync(table.file, `${text.slice(0, edge)} ann\n${text.slice(edge)}`);
  await expectSameAsWholeParse(table);
});

test("keys with the same hash are told apart", async () => {
  expect(hashTableKey("costarring")).toBe(hashTableKey("liquid"));
  const { table } = tableWith("aliases", "costarring: ann\n");
  expect(await openTables().lookup(table, "liquid")).toEqual([]);
});

test("only the part of a file that has changed is parsed again", async () => {
  let parsedLength = 0;
  const parse = (text, diagnostics, part) => {
    parsedLength += text.length;
    return parseAliases("aliases", text, diagnostics, part);
  };
  const build = (text, previous?) =>
    TableFileIndex.build(Buffer.from(text), { ...tableFormatOf("aliases", "aliases"), parse }, previous);
  const text = aliasLines(20_000);
  const index = await build(text);
  for (const edited of [`${text}new: ann\n`, `new: ann\n${text}`, text.replace("name9999:", "new:")]) {
    parsedLength = 0;
    expect((await build(edited, index)).find("new")).toHaveLength(1);
    expect(parsedLength).toBeLessThan(text.length / 10);
  }
  expect(await build(text, index)).toBe(index);
});

test("a new configuration shares the index of a file that has not changed", async () => {
  const { table } = tableWith("aliases", aliasLines(10));
  expect(await openTables().version(table)).toBe(await openTables().version(table));
});

/** Gives the lookup's value, or "waiting" if a timer that is much shorter than the time to settle fires first. */
function valueOrWaiting(lookup) {
  const waiting = new Promise((resolve) => setTimeout(resolve, 300, "waiting"));
  return Promise.race([lookup.then((entry) => entry?.value), waiting]);
}

/** Keeps the file from settling early on a slow machine. */
function dateAhead(file) {
  const time = Date.now() / 1000 + 60;
  utimesSync(file, time, time);
}

test("after an append, only the keys that it affects wait for the file to settle", async () => {
  const { table } = tableWith("aliases", "ops: bob\nteam: ann\n");
  const tables = openTables();
  await tables.lookup(table, "ops");
  appendFileSync(table.file, "  bob\nnew: ann\n");
  dateAhead(table.file);
  const lookups = ["ops", "nobody", "team", "new"].map((key) => tables.lookupFirst(table, key));
  expect(await Promise.all(lookups.map(valueOrWaiting))).toEqual(["bob", undefined, "waiting", "waiting"]);
  appendFileSync(table.file, "  carol\n");
  expect((await Promise.all(lookups)).map((entry) => entry?.value)).toEqual([
    "bob",
    undefined,
    "ann bob",
    "ann carol",
  ]);
});

test.each([
  ["its old text", ""],
  ["some of the lines that were just appended", "a: ann\n"],
])("a file that is being rewritten, and so far has %s, denies no key", async (_, appended) => {
  const { folder, table } = tableWith("aliases", "ops: bob\n");
  const tables = openTables();
  await tables.lookup(table, "ops");
  appendFileSync(table.file, "a: ann\nlast: ann\n");
  const whole = readFileSync(table.file);
  if (appended) await tables.lookup(table, "ops");

  writeFileSync(table.file, `ops: bob\n${appended}`);
  dateAhead(table.file);
  const lookup = tables.lookupFirst(table, "last");
  expect(await valueOrWaiting(lookup)).toBe("waiting");
  writeFiles(folder, { table: whole });
  expect((await lookup)?.value).toBe("ann");
});

/** Returns a function that makes time pass for the tables, but not for timers or files. */
function skippableTime() {
  vi.useFakeTimers({ toFake: ["performance"] });
  onTestFinished(() => void vi.useRealTimers());
  return (ms) => vi.advanceTimersByTime(ms);
}

test("a rewrite that pauses among appended lines which no lookup has seen denies none of them", async () => {
  const skip = skippableTime();
  const { folder, table } = tableWith("aliases", "ops: bob\n");
  const tables = openTables();
  await tables.lookup(table, "ops");
  const whole = "ops: bob\na: ann\nlast: ann\n";
  writeFiles(folder, { table: whole });
  skip(1500);

  writeFileSync(table.file, "ops: bob\na: ann\n");
  dateAhead(table.file);
  const lookup = tables.lookupFirst(table, "last");
  expect(await valueOrWaiting(lookup)).toBe("waiting");
  writeFiles(folder, { table: whole });
  expect((await lookup)?.value).toBe("ann");
});

test("a table that is in steady use answers at once through a long series of appends", async () => {
  const skip = skippableTime();
  const { table } = tableWith("aliases", "ops: bob\n");
  const tables = openTables();
  await tables.lookup(table, "ops");
  for (const line of ["", "", "a: ann\n", "", "", "b: ann\n"]) {
    skip(600);
    if (line) {
      appendFileSync(table.file, line);
      dateAhead(table.file);
    }
    expect(await valueOrWaiting(tables.lookupFirst(table, "nobody"))).toBeUndefined();
  }
});

test("a short entry is cached once it is asked for again, and a long list at once", async () => {
  const { table } = tableWith("aliases", `ops: bob\nall: ${"ann, ".repeat(100)}bob\n`);
  const index = await TableFileSource.of(table).read();
  expect(index.find("all")).toBe(index.find("all"));
  const [first, second, third] = [index.find("ops"), index.find("ops"), index.find("ops")];
  expect(second).not.toBe(first);
  expect(third).toBe(second);
});

test.each(["aliases", "mmdf"])(
  "a plain entry of an %s table is parsed as it is among others",
  async (kind) => {
    const lines = [
      "A.b+c-d_1:ann",
      "b:\t ann@far.test",
      "c: ann ",
      "d: a  b",
      "e:",
      "f:: g",
      "h: i\\",
      "j: k",
      "B: again",
    ];
    const { table } = tableWith(kind, `${lines.join("\n")}\nlast: ann`);
    await expectSameAsWholeParse(table);
  },
);
