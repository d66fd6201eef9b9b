// Which processes and which changes start a thread to parse a table.

import { expect, test } from "vitest";
import { makeBusy } from "../support/busy-site.ts";
import { Site } from "../support/site.ts";
import { aliasLines } from "../support/table-lines.ts";

const THREAD_STARTED = "test: thread started";
const ALIASES = aliasLines(50_000);

async function createSite(cores, files = {}) {
  return makeBusy(await Site.create({}, { aliases: ALIASES, idle: "", ...files }), cores);
}

async function reloadAndDeliver(site, otherAliases) {
  site.write({ aliases: `${otherAliases}last: bob\n` });
  expect(await site.reload()).toBe(true);
  const count = site.mail("bob").length;
  await site.send(["last@oak.test"]);
  await site.waitForMail("bob", count + 1);
}

test("only a large change to a running daemon's table starts a thread", async () => {
  const site = await (await createSite(2)).start();
  await reloadAndDeliver(site, ALIASES);
  expect(site.logged(THREAD_STARTED)).toEqual([]);
  await reloadAndDeliver(site, ALIASES.toUpperCase());
  await site.stop();
  expect(site.logged(THREAD_STARTED)).toHaveLength(1);
  expect(site.logged("a problem has begun")).toEqual([]);
});

test("one core starts no thread", async () => {
  const site = await (await createSite(1)).start();
  await reloadAndDeliver(site, ALIASES.toUpperCase());
  await site.stop();
  expect(site.logged(THREAD_STARTED)).toEqual([]);
});

test("if the thread cannot start, the whole table is loaded all the same, and the log says why", async () => {
  const site = await (await createSite(2, { "cannot-start": "" })).start();
  await reloadAndDeliver(site, ALIASES.toUpperCase());
  await site.stop();
  expect(site.logged("a problem has begun")).toMatchObject([
    { kind: "table", reason: expect.stringMatching(/aliases.*missing/) },
  ]);
});

test("a command starts no thread", async () => {
  const site = await createSite(2);
  const { status, stdout, stderr } = await site.run(["route", "name49999"]);
  expect([status, stdout]).toEqual([0, expect.stringContaining("u49999@far.test")]);
  expect(stderr).not.toContain(THREAD_STARTED);
});
