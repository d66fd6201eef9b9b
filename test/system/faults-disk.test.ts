// Full disks, failing disks, and no descriptors. A disk is a small tmpfs that only the daemon has mounted.

import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { readdirSync, readFileSync, rmSync, statfsSync, writeFileSync } from "node:fs";
import { expect, onTestFinished, test } from "vitest";
import { needs, needsRoot } from "../support/needs.ts";
import { always } from "../support/peer.ts";
import { bodyOf, jsonLines, MMDF, run, Site } from "../support/site.ts";
import { Client } from "../support/wire.ts";

const A = "a@far.test";
const LARGE = `\n${"line\n".repeat(30_000)}`;

async function startWithSmallDisk(context, folder, settings = {}) {
  needsRoot(context);
  const site = await Site.create(settings, { [`${folder}/.keep`]: "" });
  const mount = 'mount -t tmpfs -o size=4m,nr_inodes=200 none "$0" && exec "$@"';
  await site.start(["unshare", "-m", "sh", "-c", mount, site.path(folder)]);
  const inside = (name) => `/proc/${site.daemon.pid}/root${site.path(folder, name)}`;
  function fill(leaving = 0) {
    const { bavail, bsize } = statfsSync(inside("."));
    expect(bavail * bsize).toBeLessThanOrEqual(4 << 20);
    writeFileSync(inside("filler"), Buffer.alloc(bavail * bsize - leaving), { flag: "a" });
  }
  return { site, inside, fill, empty: () => rmSync(inside("filler")) };
}

/** Makes a call fail in the running daemon, until the result is called. */
async function breakCall(site, calls) {
  const args = ["-f", "-o", "/dev/null", "-e", `trace=${calls}`, "-e", `inject=${calls}:error=EIO`];
  const strace = spawn("strace", [...args, "-p", site.daemon.pid]);
  onTestFinished(() => void strace.kill("SIGKILL"));
  expect(String((await once(strace.stderr, "data"))[0])).toContain("attached");
  return () => (strace.kill(), once(strace, "close"));
}

test("when something else fills the queue's disk, new mail is refused, old mail leaves, and all recovers", async (context) => {
  const { site, fill, empty } = await startWithSmallDisk(context, "state");
  const command = (...args) =>
    run(["nsenter", "-m", "-t", site.daemon.pid, MMDF, ...args], { env: site.env, input: "\nhello\n" });
  const sendmail = () => command("sendmail", A);
  site.peer.script = always("RCPT", "451 later");
  const client = await site.client();
  for (let count = 0; count < 5; count++) expect(await client.send([A])).toMatch(/^250/);
  fill();
  expect(await client.send([A], LARGE)).toMatch(/^452 4.3.1/);
  let accepted = 5;
  let reply = "";
  while ((reply = await client.send([A])).startsWith("250")) accepted++;
  expect(reply).toMatch(/^452 4.3.1/);

  site.peer.script = () => undefined;
  await expect.poll(() => site.logged("delivered")).toHaveLength(accepted);
  // The reserve has been given up for those outcomes, and is not for new mail.
  expect(await sendmail()).toMatchObject({ status: 75, stderr: expect.stringContaining("nearly full") });
  expect(await client.send([A])).toMatch(/^452 4.3.1/);
  expect(await command("status")).toMatchObject({
    status: 69,
    stdout: expect.stringContaining("nearly full"),
  });
  expect((await command("send-test", A)).status).toBe(74);

  empty();
  expect([await client.send([A]), (await sendmail()).status]).toEqual([expect.stringMatching(/^250/), 0]);
  await expect.poll(() => site.logged("delivered")).toHaveLength(accepted + 2);
  expect(site.peer.received).toHaveLength(accepted + 2);
  expect((await command("status")).status).toBe(0);
});

test("a disk with no inode left counts as full", async (context) => {
  const { site, inside } = await startWithSmallDisk(context, "state");
  await site.send([A]);
  await site.peer.wait(); // by now the daemon has made all its own files
  for (let left = statfsSync(inside(".")).ffree; left > 0; left--) writeFileSync(inside(`filler${left}`), "");
  const status = run(["nsenter", "-m", "-t", site.daemon.pid, MMDF, "status"], { env: site.env });
  expect(await status).toMatchObject({ status: 69, stdout: expect.stringContaining("nearly full") });
});

test("a log whose disk has been full for long stops no mail, and goes on once there is room", async (context) => {
  const settings = { log: { channel: { file: "logs/channel.log" } }, retry: { first: "1h", max: "1h" } };
  const { site, inside, fill, empty } = await startWithSmallDisk(context, "logs", settings);
  fill();
  site.peer.script = always("RCPT", `451 ${"later ".repeat(80)}`);
  // More lines than the log keeps in memory.
  const crowd = Array.from({ length: 100 }, (_, number) => `a${number}@far.test`);
  for (let count = 0; count < 20; count++) await site.send(crowd);
  const untried = async () =>
    (await site.queue()).flatMap(({ recipients }) => recipients).filter((each) => !each.delay_reason);
  await expect.poll(untried).toEqual([]);
  for (let count = 1; count <= 6; count++) await site.send(["bob"]);
  await site.waitForMail("bob", 6);

  empty();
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
    const { site, inside, fill, empty } = await startWithSmallDisk(context, "mail", {
      channels,
      retry: { first: "1h", max: "1h" },
    });
    const stored = () =>
      (format === "mbox"
        ? ["bob"]
        : ["new", "tmp"].flatMap((each) =>
            readdirSync(inside(`bob/${each}`)).map((name) => `bob/${each}/${name}`),
          )
      )
        .map((name) => readFileSync(inside(name), "latin1"))
        .join("");
    await site.send(["bob"]);
    await expect.poll(() => site.logged("delivered")).toHaveLength(1);
    const before = stored();
    fill(40_960);
    await site.send(["bob"], LARGE);
    expect(await site.deferred()).toMatch(/no space/);
    expect(stored()).toBe(before);
    empty();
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
    site.peer.script = (line) => (line === "." ? held : undefined);
    let release;
    const held = new Promise((resolve) => (release = resolve));
    await site.send([A], "\nbefore\n");
    await expect.poll(() => site.peer.commands).toContain("DATA");

    const mend = await breakCall(site, calls);
    release();
    const clients = await Promise.all([1, 2, 3].map(() => site.client()));
    const replies = await Promise.all(
      clients.map((client, index) => client.send([A], index ? "\nduring\n" : LARGE)),
    );
    expect(replies).toEqual(clients.map(() => expect.stringMatching(/^451 4.3.0/)));
    await expect.poll(() => site.logged("cannot record an outcome yet")).toHaveLength(1);
    await mend();
    expect((await site.run(["status"])).stdout).toMatch(/^CRITICAL: mail is being refused: disk I\/O error/);

    await site.send([A], "\nafter\n");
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
    // strace counts for each thread.
    const env = { ...site.env, UV_THREADPOOL_SIZE: "1" };
    expect(await run([...strace, MMDF, "sendmail", A], { env, input: "\nhello\n" })).toMatchObject({
      status: 75,
      stderr: expect.stringContaining("i/o error"),
    });
    expect(readdirSync(site.path("state/drop")).filter((name) => !name.startsWith("complaint"))).toEqual([]);
  },
);

test("with no descriptor left mail waits, and moves when there are some again", async (context) => {
  needs(context, "prlimit", "util-linux");
  const site = await Site.start();
  const limit = (most) => execFileSync("prlimit", ["--pid", String(site.daemon.pid), `--nofile=${most}:`]);
  const client = await site.client();
  const second = await site.client();
  await site.send(["postmaster"]);
  await site.waitForMail("postmaster");
  await client.begin(["bob", A], "ann@oak.test");
  await second.begin(["bob"], "ann@oak.test");
  limit(3);
  expect(await client.say("\r\nsmall\r\n.")).toMatch(/^250/);
  expect(await second.say(`${LARGE.replaceAll("\n", "\r\n")}.`)).toMatch(/^451/);
  await site.deferred(2);
  const late = await Client.dial(site.port);
  await site.sendmail(["bob"]);
  expect(await site.reload()).toBe(false);

  limit(1024);
  late.socket.destroy();
  await site.send(["bob"], LARGE);
  await site.waitForMail("bob", 3);
  await site.drained();
  expect([site.mail("bob").length, site.peer.recipients, site.mail("ann"), await site.reload()]).toEqual([
    3,
    [A],
    [],
    true,
  ]);
});
