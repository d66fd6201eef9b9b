// Full disks, failing disks, and running out of file descriptors.
// A disk is a small tmpfs that only the daemon has mounted.

import { execFileSync } from "node:child_process";
import { readdirSync, readFileSync, rmSync, statfsSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { injectIoErrors } from "../support/io-errors.ts";
import { needs, needsRoot } from "../support/needs.ts";
import { always } from "../support/peer.ts";
import { bodyOf, jsonLines, MMDF, run, Site } from "../support/site.ts";
import { Client } from "../support/wire.ts";

const REMOTE = "a@far.test";
const LARGE = `\n${"line\n".repeat(30_000)}`;

/**
 * Runs `action` while the daemon is stopped, so that free space cannot change between measuring and
 * filling it.
 */
async function whileFrozen(site, action) {
  const threads = `/proc/${site.daemon.pid}/task`;
  const isStopped = (thread) => readFileSync(`${threads}/${thread}/stat`, "utf8").includes(") T ");
  site.daemon.kill("SIGSTOP");
  try {
    // A thread finishes its current system call before it stops.
    await expect.poll(() => readdirSync(threads).every(isStopped)).toBe(true);
    action();
  } finally {
    site.daemon.kill("SIGCONT");
  }
}

async function startWithSmallDisk(context, folder, settings = {}) {
  needsRoot(context);
  const site = await Site.create(settings, { [`${folder}/.keep`]: "" });
  const mount = 'mount -t tmpfs -o size=4m,nr_inodes=200 none "$0" && exec "$@"';
  await site.start(["unshare", "-m", "sh", "-c", mount, site.path(folder)]);
  const inside = (name) => `/proc/${site.daemon.pid}/root${site.path(folder, name)}`;
  function fill(freeBytes = 0) {
    return whileFrozen(site, () => {
      const { bavail, bsize } = statfsSync(inside("."));
      expect(bavail * bsize).toBeLessThanOrEqual(4 << 20);
      writeFileSync(inside("filler"), Buffer.alloc(bavail * bsize - freeBytes), { flag: "a" });
    });
  }
  return { site, inside, fill, freeSpace: () => rmSync(inside("filler")) };
}

test("when something else fills the queue's disk, new mail is deferred, queued mail is delivered, and the daemon recovers", async (context) => {
  const { site, fill, freeSpace } = await startWithSmallDisk(context, "state");
  const command = (...args) =>
    run(["nsenter", "-m", "-t", site.daemon.pid, MMDF, ...args], { env: site.env, input: "\nhello\n" });
  const sendmail = () => command("sendmail", REMOTE);
  site.peer.script = always("RCPT", "451 later");
  const client = await site.client();
  for (let count = 0; count < 5; count++) expect(await client.send([REMOTE])).toMatch(/^250/);
  await fill();
  expect(await client.send([REMOTE], LARGE)).toMatch(/^452 4.3.1/);
  let accepted = 5;
  let reply = await client.send([REMOTE]);
  while (reply.startsWith("250")) {
    accepted++;
    reply = await client.send([REMOTE]);
  }
  expect(reply).toMatch(/^452 4.3.1/);

  site.peer.script = () => undefined;
  await expect.poll(() => site.logged("delivered")).toHaveLength(accepted);
  // The queue released its reserve to record those deliveries. New mail may not use that space.
  expect(await sendmail()).toMatchObject({ status: 75, stderr: expect.stringContaining("nearly full") });
  expect(await client.send([REMOTE])).toMatch(/^452 4.3.1/);
  expect(await command("status")).toMatchObject({
    status: 69,
    stdout: expect.stringContaining("nearly full"),
  });
  expect((await command("send-test", REMOTE)).status).toBe(74);

  freeSpace();
  expect([await client.send([REMOTE]), (await sendmail()).status]).toEqual([
    expect.stringMatching(/^250/),
    0,
  ]);
  await expect.poll(() => site.logged("delivered")).toHaveLength(accepted + 2);
  expect(site.peer.received).toHaveLength(accepted + 2);
  expect((await command("status")).status).toBe(0);
});

test("a disk with no inode left counts as full", async (context) => {
  const { site, inside } = await startWithSmallDisk(context, "state");
  await site.send([REMOTE]);
  // After one delivery the daemon has created all its own files.
  await expect.poll(() => site.logged("delivered")).toHaveLength(1);
  await whileFrozen(site, () => {
    const freeInodes = statfsSync(inside(".")).ffree;
    for (let number = 0; number < freeInodes; number++) writeFileSync(inside(`filler${number}`), "");
  });
  const status = run(["nsenter", "-m", "-t", site.daemon.pid, MMDF, "status"], { env: site.env });
  expect(await status).toMatchObject({ status: 69, stdout: expect.stringContaining("nearly full") });
});

test("a full log disk stops no mail, and logging resumes once there is free space", async (context) => {
  const settings = { log: { channel: { file: "logs/channel.log" } }, retry: { first: "1h", max: "1h" } };
  const { site, inside, fill, freeSpace } = await startWithSmallDisk(context, "logs", settings);
  await fill();
  site.peer.script = always("RCPT", `451 ${"later ".repeat(80)}`);
  // These deferrals make more lines than the log buffers in memory.
  const manyRecipients = Array.from({ length: 100 }, (_, number) => `a${number}@far.test`);
  for (let count = 0; count < 20; count++) await site.send(manyRecipients);
  const untried = async () =>
    (await site.queue()).flatMap(({ recipients }) => recipients).filter((each) => !each.delay_reason);
  await expect.poll(untried).toEqual([]);
  for (let count = 1; count <= 6; count++) await site.send(["bob"]);
  await site.waitForMail("bob", 6);

  freeSpace();
  await site.send(["bob"]);
  await site.waitForMail("bob", 7);
  const id = await site.send(["bob"]);
  await expect
    .poll(() => jsonLines(readFileSync(inside("channel.log"), "utf8")).at(-1))
    .toMatchObject({ id });
});

test.for(["maildir", "mbox"])(
  "a full disk under a %s defers, and leaves no part of the message",
  async (format, context) => {
    const channels = { local: { program: "local", format, path: "mail/{user}" } };
    const { site, inside, fill, freeSpace } = await startWithSmallDisk(context, "mail", {
      channels,
      retry: { first: "1h", max: "1h" },
    });
    function stored() {
      const filesIn = (folder) => readdirSync(inside(folder)).map((name) => `${folder}/${name}`);
      const files = format === "mbox" ? ["bob"] : ["bob/new", "bob/tmp"].flatMap(filesIn);
      return files.map((name) => readFileSync(inside(name), "latin1")).join("");
    }
    await site.send(["bob"]);
    await expect.poll(() => site.logged("delivered")).toHaveLength(1);
    const before = stored();
    await fill(40_960);
    await site.send(["bob"], LARGE);
    expect(await site.deferred()).toMatch(/no space/);
    expect(stored()).toBe(before);
    freeSpace();
    await site.run(["queue", "flush"]);
    await expect.poll(() => site.logged("delivered")).toHaveLength(2);
    expect(stored().match(/^line$/gm)).toHaveLength(30_000);
  },
);

test.for(["fsync,fdatasync", "pwrite64"])(
  "while %s fails nothing is acknowledged, and nothing is sent twice",
  async (calls, context) => {
    needs(context, "strace");
    needsRoot(context);
    const site = await Site.start();
    let release;
    const held = new Promise((resolve) => (release = resolve));
    site.peer.script = (line) => (line === "." ? held : undefined);
    await site.send([REMOTE], "\nbefore\n");
    await expect.poll(() => site.peer.commands).toContain("DATA");

    const endFault = await injectIoErrors(site, calls);
    release();
    const clients = await Promise.all([1, 2, 3].map(() => site.client()));
    const replies = await Promise.all(
      clients.map((client, index) => client.send([REMOTE], index ? "\nduring\n" : LARGE)),
    );
    expect(replies).toEqual(clients.map(() => expect.stringMatching(/^451 4.3.0/)));
    await expect.poll(() => site.logged("cannot record an outcome yet")).toHaveLength(1);
    await endFault();
    expect((await site.run(["status"])).stdout).toMatch(/^CRITICAL: mail is being refused: disk I\/O error/);

    await site.send([REMOTE], "\nafter\n");
    expect((await site.run(["status"])).status).toBe(0);
    await site.drained();
    await site.kill();
    await (await site.start()).drained();
    expect(site.peer.received.map(({ text }) => bodyOf(text))).toEqual(["before\n", "after\n"]);
    expect(readdirSync(site.path("state/queue/texts"))).toEqual([]);
    expect((await site.run(["queue", "verify"])).status).toBe(0);
  },
);

test.for([1, 2])(
  "sendmail exits with 75 and leaves no mail if its sync number %i fails",
  async (number, context) => {
    needs(context, "strace");
    const site = await Site.start();
    await site.stop();
    const strace = [
      "strace",
      "-f",
      "-o",
      "/dev/null",
      "-e",
      "trace=fsync",
      "-e",
      `inject=fsync:error=EIO:when=${number}`,
    ];
    // strace counts calls per thread, so all syncs must come from one thread.
    const env = { ...site.env, UV_THREADPOOL_SIZE: "1" };
    expect(await run([...strace, MMDF, "sendmail", REMOTE], { env, input: "\nhello\n" })).toMatchObject({
      status: 75,
      stderr: expect.stringContaining("i/o error"),
    });
    expect(readdirSync(site.path("state/drop")).filter((name) => !name.startsWith("complaint"))).toEqual([]);
  },
);

test("mail is deferred while the daemon is out of file descriptors, and is delivered afterwards", async (context) => {
  needs(context, "prlimit", "util-linux");
  const site = await Site.start();
  const limitDescriptors = (max) =>
    execFileSync("prlimit", ["--pid", String(site.daemon.pid), `--nofile=${max}:`]);
  const client = await site.client();
  const second = await site.client();
  await site.send(["postmaster"]);
  await site.waitForMail("postmaster");
  // That delivery needs descriptors until it is logged.
  await expect.poll(() => site.logged("delivered")).toHaveLength(1);
  await client.begin(["bob", REMOTE], "ann@oak.test");
  await second.begin(["bob"], "ann@oak.test");
  limitDescriptors(3);
  expect(await client.say("\r\nsmall\r\n.")).toMatch(/^250/);
  expect(await second.say(`${LARGE.replaceAll("\n", "\r\n")}.`)).toMatch(/^451/);
  await site.deferred(2);
  const late = await Client.dial(site.port);
  await site.sendmail(["bob"]);
  expect(await site.reload()).toBe(false);

  limitDescriptors(1024);
  late.socket.destroy();
  await site.send(["bob"], LARGE);
  await site.waitForMail("bob", 3);
  await site.drained();
  expect(site.mail("bob")).toHaveLength(3);
  expect(site.peer.recipients).toEqual([REMOTE]);
  expect(site.mail("ann")).toEqual([]);
  expect(await site.reload()).toBe(true);
});
