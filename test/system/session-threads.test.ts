// When a daemon starts and ends session threads, and what becomes of their clients when one fails.

import { readdirSync } from "node:fs";
import { expect, test } from "vitest";
import {
  clientOnThread,
  connectCrowd,
  connectMany,
  connectUntil,
  makeBusy,
  movedCount,
  quit,
  startWithThread,
} from "../support/busy-site.ts";
import { certificate } from "../support/certificate.ts";
import { freePort } from "../support/daemons.ts";
import { SystemSite } from "../support/machine.ts";
import { ROOT, Site } from "../support/site.ts";
import { Client } from "../support/wire.ts";

const FAILED = "a session thread failed";
const STARTED = "test: thread started";
const FILTER = "export default () => ({ recipient: () => ({ action: 'reject', text: 'filtered' }) });";

test("threads are bounded by the cores, resume each other's TLS sessions, and end when they have no clients", async () => {
  const created = await Site.create({ tls: { key: "key", certificate: "cert" } }, certificate("oak.test"));
  const site = await makeBusy(created, 3).start();
  const clients: Client[] = [];
  async function connectSecurely(options) {
    const client = await site.client();
    clients.push(client);
    expect(await client.startTls(options)).toMatch(/^250/);
    return client.socket;
  }
  const session = (await connectSecurely({})).getSession();
  await expect
    .poll(async () => {
      for (let count = 0; count < 5; count++) await connectSecurely({ session });
      return new Set(site.logged("test: moved").map(({ threadId }) => threadId)).size;
    })
    .toBe(2);
  await connectMany(site, 60);
  expect(clients.slice(1).filter(({ socket }) => !socket.isSessionReused())).toEqual([]);

  const replies = await Promise.all(clients.map((client) => client.send(["jo@far.test"])));
  const ids = replies.map((reply) => /^250 .*queued as (\w+)$/.exec(reply)![1]);
  expect(new Set(ids).size).toBe(clients.length);
  await site.peer.wait(clients.length);

  for (const client of clients) await quit(client);
  await expect.poll(() => site.logged("test: thread ended").length).toBeGreaterThanOrEqual(2);
  expect(site.logged(FAILED)).toEqual([]);
  const before = movedCount(site);
  await connectCrowd(site);
  await connectUntil(site, () => movedCount(site) > before);
});

test("a few connections start no thread", async () => {
  const site = await makeBusy(await Site.create(), 8).start();
  await connectCrowd(site);
  await connectMany(site, 15);
  await site.stop();
  expect(site.logged(STARTED)).toEqual([]);
});

test("clients that come one at a time start no thread", async () => {
  const site = await makeBusy(await Site.create(), 8).start();
  await connectMany(site, 60);
  await site.stop();
  expect(site.logged(STARTED)).toEqual([]);
});

test("a daemon that is not busy starts no thread", async () => {
  const site = await makeBusy(await Site.create({}, { idle: "" }), 8).start();
  await connectCrowd(site);
  await connectMany(site, 60);
  await site.stop();
  expect(site.logged(STARTED)).toEqual([]);
});

test("a main thread with time to spare serves new clients while the session thread is busy", async () => {
  const site = await startWithThread(await Site.create());
  site.write({ idle: "" });
  const before = movedCount(site);
  await connectMany(site, 20);
  await site.stop();
  expect(movedCount(site)).toBe(before);
});

test("no thread starts until the machine has a core to spare", async () => {
  const site = await makeBusy(await Site.create({}, { "full-machine": "" }), 2).start();
  await connectCrowd(site);
  // The third sample begins a second measurement, so the first has been acted on.
  await connectUntil(site, () => site.logged("test: cores sampled").length >= 3);
  expect(site.logged(STARTED)).toEqual([]);
  site.write({ "spare-core": "" });
  await connectUntil(site, () => movedCount(site) > 0);
});

test("no client of a session thread avoids a site filter that a reload adds", async () => {
  const site = await startWithThread(await Site.create({}, { "filter.mjs": FILTER }));
  const earlier = await clientOnThread(site);
  site.configure({ filters: [{ package: "./filter.mjs" }] });
  expect((await site.run(["reload"])).status).toBe(0);
  expect(await earlier.reply()).toMatch(/^421 4.3.2/);
  const before = movedCount(site);
  await connectMany(site, 60);
  expect(await (await site.client()).offer("ann")).toMatch(/^5.*filtered/);
  await site.stop();
  expect([movedCount(site), site.logged(STARTED).length, site.logged(FAILED)]).toEqual([before, 1, []]);
});

test("if a thread dies, its clients are disconnected, nothing of their mail stays, and the main thread goes on", async () => {
  const site = await startWithThread(await Site.create());
  const contentFiles = () => readdirSync(site.path("state/queue/texts"));
  const sending = await clientOnThread(site);
  await sending.begin(["bob"], "ann");
  sending.write(`Subject: unfinished\r\n\r\n${"a line\r\n".repeat(50_000)}`);
  await expect.poll(contentFiles).toHaveLength(1);
  site.write({ die: "" });
  // This client's descriptor never reaches the thread.
  const arriving = await Client.dial(site.port);
  expect([await sending.reply(), await arriving.reply()]).toEqual(["", ""]);
  await expect.poll(() => site.logged(FAILED)).toHaveLength(1);
  await expect.poll(contentFiles).toEqual([]);
  await site.send(["ann"]);
  await site.drained();
  expect([site.mail("ann").length, site.mail("bob").length]).toEqual([1, 0]);
  await site.stop();
});

test("a thread that hangs gets no new clients, and is ended", async () => {
  const site = await startWithThread(await Site.create());
  const stuck = await clientOnThread(site);
  site.write({ hang: "" });
  const greetings: string[] = [];
  await expect
    .poll(
      async () => {
        void (await Client.dial(site.port)).reply().then((greeting) => greetings.push(greeting));
        return greetings;
      },
      { interval: 250 },
    )
    .toContainEqual(expect.stringMatching(/^220/));
  expect(site.logged(FAILED)).toEqual([]);
  expect(await stuck.reply()).toBe("");
  await expect.poll(() => site.logged(FAILED)).toMatchObject([{ reason: "it has stopped answering" }]);
  await site.stop();
});

test.for([
  ["cannot-start", /missing/],
  ["upgraded", /upgraded since it started/],
] as const)(
  "no client notices a thread that is of no use, and none is tried again at once: %s",
  async ([flag, why]) => {
    const site = await makeBusy(await Site.create(), 2).start();
    site.write({ [flag]: "" });
    await connectCrowd(site);
    await connectUntil(site, () => site.logged(FAILED).length > 0);
    await connectMany(site, 60);
    await site.stop();
    expect(site.logged(FAILED)).toMatchObject([{ reason: expect.stringMatching(why) }]);
    expect([site.logged(STARTED).length, movedCount(site)]).toEqual([1, 0]);
  },
);

test("an embedded MTA uses a thread, and its program ends when it is closed", async () => {
  const listen = [`127.0.0.1:${await freePort()}`];
  const site = await Site.create({ listen });
  const program = `
    const { openMta } = await import("mmdf");
    const mta = await openMta({ config: process.env.MMDF_CONFIG });
    process.once("SIGTERM", () => mta.close());
    console.log('${JSON.stringify({ msg: "started", listen })}');`;
  site.command = () => ["env", "-C", ROOT, process.execPath, "--input-type=module", "-e", program];
  const client = await clientOnThread(await startWithThread(site));
  expect(await client.send(["ann"])).toMatch(/^250/);
  const stopped = site.stop();
  expect(await client.reply()).toMatch(/^421 4.3.2/);
  await stopped;
});

test("in system mode, a thread starts without privileges, and finds the system's users", async (context) => {
  const site = await startWithThread(await SystemSite.on(context));
  const client = await clientOnThread(site);
  expect(await client.offer("stranger")).toMatch(/^550 5.1.1/);
  await client.say("RSET");
  expect(await client.send(["ann"])).toMatch(/^250/);
  await site.waitForMail("ann");
  await site.stop();
});
