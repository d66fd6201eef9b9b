// A busy daemon commits on its writer thread. These tests make it busy, and then make the disk or the daemon fail.

import { readFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import { join } from "node:path";
import { beforeEach, expect, test } from "vitest";
import { openFilesOf } from "../support/descriptors.ts";
import { injectIoErrors } from "../support/io-errors.ts";
import { needs, needsRoot } from "../support/needs.ts";
import { fieldsOf, ROOT, Site } from "../support/site.ts";

const CLIENTS = 80;
const MESSAGES_PER_WRITE = 5;

beforeEach((context) => context.skip(availableParallelism() < 2, "needs two cores"));

/** Each connection to the database has the WAL open once. */
const countConnections = ({ daemon }) =>
  openFilesOf(daemon).filter((name) => name.endsWith("queue.sqlite-wal")).length;

/** Sends until the daemon hangs up. The clients do not wait for each reply, so they keep the daemon busy. */
async function startSending(site) {
  const sent = { accepted: [] as string[], deferred: 0 };
  // All connect first, because a test may end the daemon before it has had time to greet the last of them.
  const clients = await Promise.all(Array.from({ length: CLIENTS }, () => site.client()));
  async function send(client, number) {
    for (let next = 0; ;) {
      const subjects = Array.from({ length: MESSAGES_PER_WRITE }, () => `${number}.${next++}`);
      const envelope = "MAIL FROM:<jo@far.test>\r\nRCPT TO:<bob@oak.test>\r\nDATA\r\n";
      client.write(subjects.map((subject) => `${envelope}Subject: ${subject}\r\n\r\n.\r\n`).join(""));
      for (const subject of subjects) {
        let reply = "";
        for (let count = 0; count < 4; count++) reply = await client.reply();
        if (reply.startsWith("250")) sent.accepted.push(subject);
        else if (reply.startsWith("451")) sent.deferred++;
        else return;
      }
    }
  }
  return { sent, ended: Promise.all(clients.map(send)) };
}

async function startBusyDaemon() {
  const site = await Site.start({ limits: { errors: 1_000_000 } });
  expect(countConnections(site)).toBe(1);
  const { sent, ended } = await startSending(site);
  await expect.poll(() => countConnections(site)).toBe(2);
  const acceptedBefore = sent.accepted.length;
  await expect.poll(() => sent.accepted.length).toBeGreaterThan(acceptedBefore + 200);
  return { site, sent, ended };
}

async function deliveredAfterRestart(site) {
  await (await site.start()).drained();
  expect((await site.run(["queue", "verify"])).status).toBe(0);
  return site.mail("bob").map((message) => fieldsOf(message, "Subject")[0]);
}

test("a crash under load loses no accepted mail", async () => {
  const { site, sent, ended } = await startBusyDaemon();
  await site.kill();
  await ended;
  const delivered = new Set(await deliveredAfterRestart(site));
  expect(sent.accepted.filter((subject) => !delivered.has(subject))).toEqual([]);
});

test("a stop under load loses nothing and repeats nothing", async () => {
  const { site, sent, ended } = await startBusyDaemon();
  await site.stop();
  await ended;
  expect(site.output).not.toMatch(/"level":"(error|fatal)"/);
  expect((await deliveredAfterRestart(site)).sort()).toEqual(sent.accepted.toSorted());
});

test("no mail is accepted while syncs fail", async (context) => {
  needs(context, "strace");
  needsRoot(context);
  const { site, sent, ended } = await startBusyDaemon();
  const endFault = await injectIoErrors(site, "fsync,fdatasync");
  // By now the replies to all the commits from before the fault have been read.
  await expect.poll(() => sent.deferred).toBeGreaterThan(10 * CLIENTS);
  const acceptedBefore = sent.accepted.length;
  await expect.poll(() => sent.deferred).toBeGreaterThan(30 * CLIENTS);
  expect(sent.accepted).toHaveLength(acceptedBefore);

  await endFault();
  await expect.poll(() => sent.accepted.length).toBeGreaterThan(acceptedBefore);
  await site.stop();
  await ended;
});

test("a thread that cannot start is logged, and is only a warning, because mail still flows", async () => {
  const preload = readFileSync(join(ROOT, "test/support/busy-daemon.cjs"), "utf8");
  const site = await Site.create({}, { "busy.cjs": preload, "cannot-start": "" });
  await site.start(["env", `NODE_OPTIONS=--require ${site.path("busy.cjs")}`, "TEST_CORES=2"]);
  const { sent, ended } = await startSending(site);
  await expect
    .poll(() => site.logged("a problem has begun"))
    .toMatchObject([{ kind: "queue", reason: expect.stringMatching(/writer thread cannot start.*missing/) }]);
  const acceptedBefore = sent.accepted.length;
  await expect.poll(() => sent.accepted.length).toBeGreaterThan(acceptedBefore);
  expect(await site.run(["status"])).toMatchObject({
    status: 75,
    stdout: expect.stringContaining("writer thread cannot start"),
  });
  expect(sent.deferred).toBe(0);
  await site.stop();
  await ended;
});
