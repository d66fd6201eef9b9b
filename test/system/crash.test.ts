// A kill at each step of docs/reliability.md: what it leaves, and what has arrived once the daemon is back.

import { mkdirSync, readdirSync, readFileSync, utimesSync } from "node:fs";
import { expect, test } from "vitest";
import {
  crashed,
  crashIn,
  doomed,
  entriesOf,
  LARGE,
  leftovers,
  LOG_SYNC,
  LOG_WRITE,
  SMALL,
} from "../support/crash.ts";
import { always } from "../support/peer.ts";
import { bodyOf, Site } from "../support/site.ts";

const FAR = "a@far.test";
const TEXT = `Subject: large\n\n${LARGE}`;
const [GO_ON, ACCEPTED] = ["^write socket.* 354 ", "^write socket.* 250 .*queued as"];
const TEXTS_SYNC = "^sync .*/texts$";

async function create() {
  const site = await Site.create({ channels: { list: { program: "list", domains: "lists" } } });
  site.write({
    aliases: `box: ${site.path("mail/box")}
program: "|cat >> piped"
team: members@lists
members: ${FAR}
team-request: ann\n`,
  });
  mkdirSync((site.env.TMPDIR = site.path("tmp")));
  site.peer.script = always("RCPT TO:<nobody", "550 5.1.1 no such user");
  return site;
}

/** Whatever has arrived anywhere: "whole", "notice", or the size of what is neither. */
async function recover(site: Site) {
  await site.start();
  await expect.poll(() => leftovers(site)).toEqual([]);
  await site.stop();
  const relayed = site.peer.received.map(({ text }) => text);
  const appended = ["mail/box", "piped"].flatMap((name) => entriesOf(site.read(name)));
  return [...relayed, ...appended, ...site.mail("bob"), ...site.mail("ann")].map((text) =>
    bodyOf(text) === LARGE ? "whole" : text.includes("Status: 5.1.1") ? "notice" : text.length,
  );
}

const [NONE, ONCE, TWICE] = [[], ["whole"], ["whole", "whole"]];

test.for([
  ["writing its draft", ["^write .*/draft-", "^write .*/draft-"], ["draft"], NONE],
  ["renaming its draft", ["^rename .*/draft-"], ["draft"], NONE],
  ["syncing the drop directory", ["^sync .*/drop$"], ["drop file"], ONCE],
] as const)("sendmail is killed %s", async ([, plan, leaves, arrives], context) => {
  const site = await create();
  await crashIn(context, site, [...plan], ["sendmail", FAR], TEXT);
  expect(leftovers(site)).toEqual(leaves);
  const monthAgo = new Date(Date.now() - 31 * 86_400_000);
  for (const name of readdirSync(site.path("state/drop")).filter((each) => each.startsWith("draft"))) {
    utimesSync(site.path("state/drop", name), monthAgo, monthAgo);
  }
  expect(await recover(site)).toEqual(arrives);
});

test.for([
  ["before its commit", [TEXTS_SYNC, LOG_WRITE], ["drop file", "text file"]],
  ["after its commit", [TEXTS_SYNC, LOG_SYNC], ["drop file", "text file", `waiting ${FAR}`]],
] as const)("pick-up is killed %s", async ([, plan, leaves], context) => {
  const site = await create();
  await site.sendmail([FAR], TEXT);
  await crashIn(context, site, [...plan], ["serve"]);
  expect(leftovers(site)).toEqual(leaves);
  expect(await recover(site)).toEqual(ONCE);
});

test("the very first start is killed while it makes the queue", async (context) => {
  const site = await create();
  await site.sendmail([FAR], TEXT);
  await crashIn(context, site, ["^write .*/queue.sqlite "], ["serve"]);
  expect(await recover(site)).toEqual(ONCE);
});

const LOCKED = "^link .*box.lock";
const INPUT = "^write .*/tmp/.*deleted";
const OFFERED = "^write socket.* MAIL FROM";

// Each leaves the message's text file, besides what is listed.
const STEPS: [step: string, to: string, plan: string[], leaves: string[], arrives: string[]][] = [
  ["body file", FAR, ["^write .*/texts/"], [], NONE],
  ["commit, half written", FAR, [TEXTS_SYNC, LOG_WRITE, LOG_WRITE, LOG_WRITE], [], NONE],
  ["commit, written", FAR, [GO_ON, LOG_SYNC], [`waiting ${FAR}`], ONCE],
  ["lease", FAR, [OFFERED], [`waiting ${FAR}`], ONCE],
  ["relay, in the text", FAR, ["^write socket.* Received:", "^write socket"], [`waiting ${FAR}`], ONCE],
  ["relay, outcome", FAR, ["^write socket.* Received:", LOG_WRITE], [`waiting ${FAR}`], TWICE],
  ["clean-up", FAR, ["^unlink .*/texts/"], [], ONCE],
  ["Maildir, write", "bob", ["^write .*/bob/tmp/"], ["tmp file", "waiting bob"], ONCE],
  ["Maildir, rename", "bob", ["^rename .*/bob/tmp/"], ["tmp file", "waiting bob"], ONCE],
  ["Maildir, outcome", "bob", ["^sync .*/bob/new$", LOG_WRITE], ["waiting bob"], TWICE],
  ["mbox, lock", "box", [LOCKED], ["lock draft", "waiting box"], ONCE],
  ["mbox, checkpoint", "box", [LOCKED, LOG_SYNC], ["lock", "waiting box"], ONCE],
  ["mbox, write", "box", ["^write .*/box ", "^write .*/box "], ["lock", "waiting box"], ONCE],
  ["mbox, sync", "box", ["^sync .*/box$"], ["lock", "waiting box"], ONCE],
  ["mbox, outcome", "box", ["^unlink .*box.lock$", LOG_WRITE], ["waiting box"], ONCE],
  ["command, input", "program", [INPUT], ["waiting program"], ONCE],
  ["command, outcome", "program", [INPUT, LOG_WRITE], ["waiting program"], TWICE],
  [
    "notice, before",
    "nobody@far.test",
    [OFFERED, LOG_SYNC, LOG_WRITE],
    ["reporting nobody@far.test", "text file"],
    ["notice"],
  ],
  [
    "notice, after",
    "nobody@far.test",
    [OFFERED, LOG_SYNC, LOG_SYNC],
    ["text file", "waiting ann@oak.test"],
    ["notice"],
  ],
  ["forward, before", "team", [ACCEPTED, TEXTS_SYNC, LOG_WRITE], ["text file", "waiting team"], ONCE],
  ["forward, after", "team", [ACCEPTED, TEXTS_SYNC, LOG_SYNC], ["text file", "waiting members"], ONCE],
];

test.for(STEPS)("the daemon is killed at: %s", async ([step, to, plan, leaves, arrives], context) => {
  const site = await create();
  await site.start(doomed(context, site, plan));
  const reply = await (await site.client()).send([to], TEXT);
  await crashed(site);
  expect(reply.slice(0, 3)).toBe(/^(body|commit)/.test(step) ? "" : "250");
  expect(leftovers(site)).toEqual([...leaves, "text file"].sort((a, b) => a.localeCompare(b)));
  expect(await recover(site)).toEqual(arrives);
});

test("a command dies with the daemon, and so do its children", async () => {
  const site = await Site.start({}, { aliases: 'slow: "|sleep 100 & echo $$ $! > pids; wait"' });
  await site.send(["slow"], `\n${SMALL}`);
  await expect.poll(() => site.read("pids")).toMatch(/\n$/);
  function isAlive(pid) {
    try {
      return !readFileSync(`/proc/${pid}/stat`, "utf8").includes(") Z");
    } catch {
      return false;
    }
  }
  const living = () => site.read("pids").trim().split(" ").filter(isAlive);
  expect(living()).toHaveLength(2);
  await site.kill();
  await expect.poll(living).toEqual([]);
});
