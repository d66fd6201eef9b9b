// SIGKILL spares the page cache, so the order of writes, syncs and promises is checked from a trace.

import { once } from "node:events";
import { readdirSync } from "node:fs";
import { relative } from "node:path";
import { expect, test } from "vitest";
import { crashLibrary, LARGE, SMALL } from "../support/crash.ts";
import { needs } from "../support/needs.ts";
import { jsonLines, MMDF, run, Site } from "../support/site.ts";
import { audit, isSync, parseTrace, tracedTo } from "../support/trace.ts";

function create(context, format = "maildir") {
  needs(context, "strace");
  return Site.create({ channels: { local: { program: "local", format, path: "mail/{user}" } } });
}

/** One message at a time, so that no sync can stand in for another. */
async function traceDaemon(site: Site, bodies: string[], wrapper: string[] = []) {
  let count = 0;
  const done = async () => {
    count++;
    await expect.poll(() => site.logged("delivered")).toHaveLength(count);
    await expect.poll(() => readdirSync(site.path("state/queue/texts"))).toEqual([]);
  };
  await site.start([...tracedTo(site.path("trace")), ...wrapper]);
  for (const body of bodies) {
    await site.send(["bob"], `\n${body}`);
    await done();
  }
  await site.sendmail(["bob"], `\n${LARGE}`);
  await done();
  process.kill(jsonLines(site.output).find(({ msg }) => msg === "started").pid, "SIGTERM");
  await once(site.daemon, "close");
  return parseTrace(site.read("trace"));
}

/** The paths of the syncs that, each taken out alone, make the audit fail. */
function indispensable(site: Site, calls) {
  return calls
    .filter((sync) => isSync(sync) && audit(calls.filter((call) => call !== sync)).faults.length > 0)
    .map(({ path }) => relative(site.folder, path).replace(/(texts\/|tmp\/|draft-).*/, "$1*") || ".");
}

const LOG = "state/queue/queue.sqlite-wal";
const TEXT = ["state/queue/texts/*", "state/queue/texts"];
const MAILDIR = ["mail/bob/tmp/*", "mail/bob/new"];

test.for(["maildir", "mbox", "mmdf"])("SMTP and pick-up, into %s", async (format, context) => {
  const site = await create(context, format);
  const calls = await traceDaemon(site, [SMALL, LARGE]);
  const { faults, promises } = audit(calls);
  expect(faults).toEqual([]);
  expect(Object.keys(promises).sort()).toEqual(
    ["250", "commit", "removal", format === "maildir" ? "rename" : "append"].sort(),
  );

  const needed = indispensable(site, calls);
  const delivery = format === "maildir" ? MAILDIR : [LOG, "mail/bob"];
  // The small message's commit; then, after its mailbox has been made, the large one and the dropped one.
  expect(needed).toEqual(expect.arrayContaining([LOG, "mail", ...delivery]));
  const large = [...TEXT, LOG, ...delivery, LOG];
  expect(needed.slice(-2 * large.length)).toEqual([...large, ...large]);
});

test("sendmail, with no state directory yet", async (context) => {
  const site = await create(context);
  const { status } = await run([...tracedTo(site.path("trace")), MMDF, "sendmail", "bob"], { env: site.env });
  const calls = parseTrace(site.read("trace"));
  expect([status, audit(calls)]).toEqual([0, { faults: [], promises: { rename: 1, "exit 0": 1 } }]);
  expect(indispensable(site, calls)).toEqual(["state", ".", "state/drop/draft-*", "state/drop"]);
});

test.for([
  ["sqlite-wal$", /^250 before the sync of .*sqlite-wal$/],
  ["/new$", /^commit before the sync of .*\/new$/],
] as const)("a daemon that does not sync %s is found out", async ([skipped, fault], context) => {
  const site = await create(context);
  site.write({ "crash.so": crashLibrary(context) });
  const wrapper = ["env", `LD_PRELOAD=${site.path("crash.so")}`, `SKIP_SYNC=${skipped}`];
  const { faults } = audit(await traceDaemon(site, [SMALL], wrapper));
  expect(faults).toContainEqual(expect.stringMatching(fault));
});
