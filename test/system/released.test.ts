// State as each format left it. These files never change: every later version must deliver them.

import { cpSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import Sqlite from "better-sqlite3";
import { expect, test } from "vitest";
import { bodyOf, ROOT, Site } from "../support/site.ts";

test.each(readdirSync(join(ROOT, "test/released")))("%s is delivered whole", async (format) => {
  const site = await Site.create();
  const folder = join(ROOT, "test/released", format);
  cpSync(join(folder, "state"), site.path("state"), { recursive: true });
  new Sqlite(site.path("state/queue/queue.sqlite"))
    .exec(readFileSync(join(folder, "queue.sql"), "utf8"))
    .close();

  const listed = await site.queue();
  expect(listed.map((entry) => entry.queue_name).sort()).toEqual([
    "deferred",
    "deferred",
    "hold",
    "maildrop",
  ]);
  await site.start();
  await site.run(["queue", "release", listed.find((entry) => entry.queue_name === "hold").queue_id]);
  await site.run(["queue", "flush"]);
  await site.drained();
  expect(
    Object.fromEntries(site.peer.received.map(({ recipients, text }) => [recipients[0], bodyOf(text)])),
  ).toEqual({
    "a@far.test": "small\n",
    "b@far.test": "a line of a large message\n".repeat(2600),
    "c@far.test": "held\n",
    "d@far.test": "dropped\n",
  });
  expect(site.mail("bob")).toEqual([]);
});
