// SIGKILL does not lose the page cache, so it cannot simulate a power loss. These tests trace the system
// calls instead, and check that each write is synced before anything relies on it.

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

/** Traces the daemon. Messages go one at a time, so that one message's sync cannot cover another's write. */
async function traceDaemon(site: Site, bodies: string[], wrapper: string[] = []) {
  let count = 0;
  const waitForDelivery = async () => {
    count++;
    await expect.poll(() => site.logged("delivered")).toHaveLength(count);
    await expect.poll(() => readdirSync(site.path("state/queue/texts"))).toEqual([]);
  };
  await site.start([...tracedTo(site.path("trace")), ...wrapper]);
  for (const body of bodies) {
    await site.send(["bob"], `\n${body}`);
    await waitForDelivery();
  }
  await site.sendmail(["bob"], `\n${LARGE}`);
  await waitForDelivery();
  process.kill(jsonLines(site.output).find(({ msg }) => msg === "started").pid, "SIGTERM");
  await once(site.daemon, "close");
  return parseTrace(site.read("trace"));
}

/** The paths of those syncs whose removal from the trace makes the audit fail. */
function findRequiredSyncs(site: Site, calls) {
  return calls
    .filter((sync) => isSync(sync) && audit(calls.filter((call) => call !== sync)).faults.length > 0)
    .map(({ path }) => relative(site.folder, path).replace(/(texts\/|tmp\/|draft-).*/, "$1*") || ".");
}

const WAL = "state/queue/queue.sqlite-wal";
/** These two syncs run at the same time, so either may begin first. */
const CONTENT_FILE = ["state/queue/texts", "state/queue/texts"];
const MAILDIR = ["mail/bob/tmp/*", "mail/bob/new"];

test.for(["maildir", "mbox", "mmdf"])(
  "mail from SMTP and sendmail is synced at each step on its way into %s",
  async (format, context) => {
    const site = await create(context, format);
    const calls = await traceDaemon(site, [SMALL, LARGE]);
    const { faults, promises } = audit(calls);
    expect(faults).toEqual([]);
    expect(Object.keys(promises).sort()).toEqual(
      ["250", "commit", "removal", format === "maildir" ? "rename" : "append"].sort(),
    );

    const needed = findRequiredSyncs(site, calls);
    const delivery = format === "maildir" ? MAILDIR : [WAL, "mail/bob"];
    // The small message comes first and creates the mailbox. The two large ones then need the same syncs.
    expect(needed).toEqual(expect.arrayContaining([WAL, "mail", ...delivery]));
    const large = [...CONTENT_FILE, WAL, ...delivery, WAL];
    const lastNeeded = needed.slice(-2 * large.length);
    expect(lastNeeded.map((path) => path.replace("texts/*", "texts"))).toEqual([...large, ...large]);
    expect(lastNeeded.filter((path) => path.endsWith("texts/*"))).toHaveLength(2);
  },
);

test("sendmail syncs its drop file and the directories that it creates", async (context) => {
  const site = await create(context);
  const { status } = await run([...tracedTo(site.path("trace")), MMDF, "sendmail", "bob"], { env: site.env });
  const calls = parseTrace(site.read("trace"));
  expect([status, audit(calls)]).toEqual([0, { faults: [], promises: { rename: 1, "exit 0": 1 } }]);
  expect(findRequiredSyncs(site, calls)).toEqual(["state", ".", "state/drop/draft-*", "state/drop"]);
});

test.for([
  ["sqlite-wal$", /^250 before the sync of .*sqlite-wal$/],
  ["/new$", /^commit before the sync of .*\/new$/],
] as const)("the audit detects a daemon that does not sync %s", async ([skipped, fault], context) => {
  const site = await create(context);
  site.write({ "crash.so": crashLibrary(context) });
  const wrapper = ["env", `LD_PRELOAD=${site.path("crash.so")}`, `SKIP_SYNC=${skipped}`];
  const { faults } = audit(await traceDaemon(site, [SMALL], wrapper));
  expect(faults).toContainEqual(expect.stringMatching(fault));
});
