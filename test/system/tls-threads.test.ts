// TLS connections behave the same on the main thread and on the threads that a busy daemon starts for them.

import { readFileSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { Duplex } from "node:stream";
import { connect as connectTls } from "node:tls";
import { describe, expect, test } from "vitest";
import { openFilesOf } from "../support/descriptors.ts";
import { authority, certificate } from "../support/certificate.ts";
import { freePort } from "../support/daemons.ts";
import { SystemSite } from "../support/machine.ts";
import { bodyOf, fieldsOf, ROOT, Site } from "../support/site.ts";
import { Client } from "../support/wire.ts";

const ca = authority();
const [oak, elm, printer] = ["oak.test", "elm.test", "printer.test"].map((name) =>
  certificate(name, { issuer: ca }),
);
const FILES = { "oak.pem": oak.key + oak.cert, "elm.pem": elm.key + elm.cert, "ca.pem": ca.cert };
const pair = (site, name) => ({ key: site.path(name), certificate: site.path(name) });

/** The first port has STARTTLS, and the second has `listener`. */
const settingsWith =
  ({ listener = {}, ...settings } = {}) =>
  (site) => ({
    tls: { ...pair(site, "oak.pem"), others: [pair(site, "elm.pem")] },
    listen: ["127.0.0.1:0", { address: "127.0.0.2:0", ...listener }],
    ...settings,
  });

const movedCount = (site) => site.logged("test: moved").length;
const dialSecond = (site, from = "127.0.0.1") => Client.dial(site.ports[1], from, "127.0.0.2");

async function secureClient(site, options = {}) {
  const client = await site.client();
  expect(await client.startTls(options)).toMatch(/^250/);
  return client;
}

async function quit(client) {
  expect(await client.say("QUIT")).toMatch(/^221/);
  expect(await client.reply()).toBe("");
  client.socket.end();
}

async function connectMany(site, count) {
  for (let made = 0; made < count; made++) await quit(await secureClient(site));
}

/** Makes TLS connections until the condition holds. */
async function connectUntil(site, condition) {
  await expect
    .poll(async () => {
      await connectMany(site, 10);
      return condition();
    })
    .toBe(true);
}

/** With one core, TLS stays on the main thread however busy that is. */
function makeBusy(site, cores) {
  site.write({ ...FILES, "busy.cjs": readFileSync(join(ROOT, "test/support/busy-daemon.cjs"), "utf8") });
  Object.assign(site.env, { NODE_OPTIONS: `--require ${site.path("busy.cjs")}`, TEST_CORES: String(cores) });
  return site;
}

async function startBusy(cores, settings = {}) {
  const site = await makeBusy(await Site.create(settingsWith(settings)), cores).start();
  if (cores > 1) await connectUntil(site, () => movedCount(site) > 0);
  return site;
}

const socketCount = ({ daemon }) => openFilesOf(daemon).filter((name) => name.startsWith("socket:")).length;

/** Writes until the server has stopped reading, and returns the number of bytes. It fails if that never happens. */
async function writeUntilBlocked(site, client, text) {
  const other = await secureClient(site);
  let written = 0;
  for (let blockedRounds = 0; blockedRounds < 30; blockedRounds++) {
    if (!client.socket.writableNeedDrain) {
      client.write(text);
      written += text.length;
      blockedRounds = 0;
    }
    // Each round trip of another client is a turn in which the server could have read more.
    await other.say("NOOP");
    expect(written).toBeLessThan(30e6);
  }
  return written;
}

describe.each([
  ["the main thread", 1],
  ["a TLS thread", 2],
])("on %s", (_, cores) => {
  /** Runs `check`, and confirms that its connections were served where they should be. */
  async function withSite(settings, check) {
    const site = await startBusy(cores, settings);
    const before = movedCount(site);
    await check(site);
    await expect.poll(() => movedCount(site) > before).toBe(cores > 1);
  }

  test("mail arrives intact, also in chunks and from a client that has closed its half", () =>
    withSite({}, async (site) => {
      const body = `.caf\xc3\xa9 \xff\x80\n${"0123456789".repeat(7)}\n`.repeat(20_000);
      const client = await secureClient(site);
      expect(await client.send(["ann"], `Subject: large\n\n${body}`)).toMatch(/^250/);
      client.socket.end("MAIL FROM:<ann>\r\nRCPT TO:<bob>\r\nBDAT 8 LAST\r\n\r\nlast\r\nQUIT\r\n");
      for (const code of ["250", "250", "250", "221", ""]) {
        expect((await client.reply()).slice(0, 3)).toBe(code);
      }
      const [large] = await site.waitForMail("ann");
      expect(bodyOf(large) === body).toBe(true);
      expect(fieldsOf(large, "Received")[0]).toMatch(/\[127.0.0.1\].* with ESMTPS id \w+ \(TLSv1.3 TLS_/);
      expect(bodyOf((await site.waitForMail("bob"))[0])).toBe("last\n");
    }));

  test("clear text that follows STARTTLS is never run as a command", () =>
    withSite({}, async (site) => {
      const client = await site.client();
      expect(await client.say("STARTTLS\r\nHELP")).toMatch(/^220/);
      await client.secure();
      expect(await client.say("NOOP")).toMatch(/^250 /);
      expect(await client.say("STARTTLS")).toMatch(/^503 /);
    }));

  test("a client gets the certificate for its name, and a renewed one without losing its session", () =>
    withSite({}, async (site) => {
      const nameFor = async (servername) =>
        (await secureClient(site, { servername })).socket.getPeerCertificate().subject.CN;
      expect([await nameFor("elm.test"), await nameFor("ash.test")]).toEqual(["elm.test", "oak.test"]);
      const earlier = await secureClient(site);
      const renewed = certificate("new.test");
      site.write({ "oak.pem": renewed.key + renewed.cert });
      expect(await site.reload()).toBe(true);
      expect(await nameFor("ash.test")).toBe("new.test");
      expect(await earlier.send(["ann"])).toMatch(/^250/);
    }));

  test("a client's certificate grants relaying, also in a resumed session, but not on another listener", () =>
    withSite(
      { networks: [], listener: { tls: "implicit", clientCertificates: { caFile: "ca.pem", relay: true } } },
      async (site) => {
        const relay = async (options) => {
          const client = await dialSecond(site);
          await client.secure(options);
          expect(await client.reply()).toMatch(/^220/);
          await client.say("EHLO client.test");
          return { code: (await client.offer("jo@far.test")).slice(0, 3), socket: client.socket };
        };
        const first = await relay(printer);
        const resumed = await relay({ session: first.socket.getSession() });
        const others = [await relay({}), await relay(certificate("printer.test"))];
        expect([first, resumed, ...others].map(({ code }) => code)).toEqual(["250", "250", "554", "554"]);
        expect(resumed.socket.isSessionReused()).toBe(true);
        for (const [options, code] of [
          [printer, "250"],
          [{}, "554"],
        ] as const) {
          const { socket } = await relay({ ...options, servername: "elm.test" });
          expect((await relay({ session: socket.getSession(), servername: "elm.test" })).code).toBe(code);
        }
        const elsewhere = await secureClient(site, { session: first.socket.getSession() });
        expect(elsewhere.socket.isSessionReused()).toBe(false);
      },
    ));

  test("a handshake may begin in the same packet as the PROXY header", () =>
    withSite({ listener: { tls: "implicit", proxies: "127.0.0.1" } }, async (site) => {
      const socket = connect({ host: "127.0.0.2", port: site.ports[1], localAddress: "127.0.0.1" });
      let header = "PROXY TCP4 192.0.2.7 127.0.0.1 4000 465\r\n";
      const proxy = new Duplex({
        read() {},
        write(chunk, _encoding, done) {
          socket.write(Buffer.concat([Buffer.from(header), chunk]), done);
          header = "";
        },
      });
      socket.on("data", (chunk) => proxy.push(chunk)).on("error", () => {});
      const client = new Client(connectTls({ socket: proxy, rejectUnauthorized: false }));
      expect(await client.reply()).toMatch(/^220/);
      await client.say("EHLO client.test");
      await client.send(["ann"]);
      expect(fieldsOf((await site.waitForMail("ann"))[0], "Received")[0]).toContain("[192.0.2.7]");
    }));

  test("improper pipelining is noticed, and a client that waits for its replies is not blamed", () =>
    withSite({}, async (site) => {
      const blamed = () => site.output.match(/improper command pipelining/g) ?? [];
      const patient = await secureClient(site);
      await patient.send(["ann"]);
      await site.waitForMail("ann");
      expect(blamed()).toEqual([]);
      await patient.say("EHLO client.test\r\nNOOP");
      await expect.poll(blamed).toHaveLength(1);
    }));

  test("failed handshakes are logged once, idle and slow clients are disconnected, and no socket stays open", () =>
    withSite({ limits: { idle: "1500ms" } }, async (site) => {
      const before = socketCount(site);
      const begin = async () => {
        const client = await site.client();
        expect(await client.say("STARTTLS")).toMatch(/^220/);
        return client;
      };
      await (await begin()).say("MAIL FROM:<ann@oak.test>");
      (await begin()).socket.end();
      await begin();
      (await secureClient(site)).socket.destroy();
      const silent = await secureClient(site);
      const slow = await secureClient(site);
      const timer = setInterval(() => slow.write("x"), 20);
      const replies = [await silent.reply(), await slow.reply()];
      clearInterval(timer);
      expect(replies).toEqual(["421 4.4.2 timeout exceeded", "421 4.4.2 timeout: data rate too low"]);
      for (const client of [silent, slow]) client.socket.end();
      await expect.poll(() => socketCount(site)).toBeLessThanOrEqual(before);
      await expect
        .poll(() => site.logged("a TLS handshake failed").map(({ reason }) => reason))
        .toEqual(["wrong version number", "the client closed the connection", "timed out"]);
    }));

  test("a client that does not read its replies is not read from, until it catches up", () =>
    withSite({ limits: { errors: 1e9 } }, async (site) => {
      const client = await secureClient(site);
      client.socket.pause();
      const command = `EHLO ${"x".repeat(200)}\r\n`;
      const written = await writeUntilBlocked(site, client, command.repeat(500));
      client.socket.resume();
      client.write("QUIT\r\n");
      let count = 0;
      while ((await client.reply()).startsWith("250")) count++;
      expect(count).toBe(written / command.length);
    }));

  test("a slow client is evicted to make room", () =>
    withSite({ limits: { connections: 3 } }, async (site) => {
      const slowest = await secureClient(site);
      await secureClient(site);
      await secureClient(site);
      await expect.poll(async () => (await Client.dial(site.port)).reply()).toMatch(/^220/);
      expect(await slowest.reply()).toMatch(/^421 4.4.2 data rate too low/);
      expect(await slowest.reply()).toBe("");
    }));

  test("at shutdown a message in progress is accepted, and every client gets its last reply", () =>
    withSite({}, async (site) => {
      const [idle, sending] = [await secureClient(site), await secureClient(site)];
      await sending.begin(["ann"], "bob");
      const stopped = site.stop();
      expect(await idle.reply()).toMatch(/^421 4.3.2/);
      expect(await sending.say("\r\nlate\r\n.")).toMatch(/^250/);
      expect(await sending.reply()).toMatch(/^421 4.3.2/);
      await stopped;
    }));
});

test("threads are bounded by the cores, resume each other's sessions, and end when they have no clients", async () => {
  const site = await makeBusy(await Site.create(settingsWith()), 3).start();
  const session = (await secureClient(site)).socket.getSession();
  const clients: Client[] = [];
  await expect
    .poll(async () => {
      for (let count = 0; count < 10; count++) clients.push(await secureClient(site, { session }));
      return new Set(site.logged("test: moved").map(({ threadId }) => threadId)).size;
    })
    .toBe(2);
  await connectMany(site, 60);
  clients.push(await secureClient(site, { session }));
  expect(clients.filter(({ socket }) => !socket.isSessionReused())).toEqual([]);
  for (const client of clients) await quit(client);
  await expect.poll(() => site.logged("test: thread ended")).toHaveLength(2);
  expect(site.logged("test: thread started")).toHaveLength(2);
  expect(site.logged("a TLS thread failed")).toEqual([]);
  const before = movedCount(site);
  await connectUntil(site, () => movedCount(site) > before);
});

test("clear text starts no thread, and nor do a few TLS sessions", async () => {
  const site = await makeBusy(await Site.create(settingsWith()), 8).start();
  for (let count = 0; count < 100; count++) await quit(await site.client());
  await connectMany(site, 20);
  await site.stop();
  expect(site.logged("test: thread started")).toEqual([]);
});

test("a daemon that is not busy starts no thread", async () => {
  const site = await makeBusy(await Site.create(settingsWith(), { idle: "" }), 8).start();
  await connectMany(site, 60);
  await site.stop();
  expect(site.logged("test: thread started")).toEqual([]);
});

test("a main thread with time to spare shares the handshakes with a busy TLS thread", async () => {
  const site = await startBusy(2);
  site.write({ idle: "" });
  const before = movedCount(site);
  await connectMany(site, 20);
  await site.stop();
  expect(movedCount(site) - before).toBe(10);
});

test("no thread starts until the machine has a core to spare", async () => {
  const site = await makeBusy(await Site.create(settingsWith(), { "full-machine": "" }), 2).start();
  // The third sample begins a second measurement, so the first has been acted on.
  await connectUntil(site, () => site.logged("test: cores sampled").length >= 3);
  expect(site.logged("test: thread started")).toEqual([]);
  site.write({ "spare-core": "" });
  await connectUntil(site, () => movedCount(site) > 0);
});

test("if a thread dies, its clients are disconnected, and the main thread serves the next ones", async () => {
  const site = await startBusy(2);
  const sending = await secureClient(site);
  await sending.begin(["bob"], "ann");
  sending.write("Subject: unfinished\r\n\r\n");
  site.write({ die: "" });
  // This client's descriptor never reaches the thread.
  const arriving = await site.client();
  expect(await arriving.say("STARTTLS")).toMatch(/^220/);
  expect([await sending.reply(), await arriving.reply()]).toEqual(["", ""]);
  await expect.poll(() => site.logged("a TLS thread failed")).toHaveLength(1);
  expect(await (await secureClient(site)).send(["ann"])).toMatch(/^250/);
  await site.drained();
  expect([site.mail("ann").length, site.mail("bob").length]).toEqual([1, 0]);
  await site.stop();
});

test("if a thread cannot start, no client notices, and it is not tried again at once", async () => {
  const site = makeBusy(await Site.create(settingsWith(), { "cannot-start": "" }), 2);
  await connectUntil(await site.start(), () => site.logged("a TLS thread failed").length > 0);
  await connectMany(site, 60);
  await site.stop();
  expect(site.logged("a TLS thread failed")).toMatchObject([{ reason: expect.stringMatching(/missing/) }]);
  expect(site.logged("test: thread started")).toHaveLength(1);
});

test("an embedded MTA uses a thread, which does not keep its program alive", async () => {
  const listen = [`127.0.0.1:${await freePort()}`];
  const site = makeBusy(await Site.create(settingsWith({ listen })), 2);
  const program = `
    const { openMta } = await import("mmdf");
    const mta = await openMta({ config: process.env.MMDF_CONFIG });
    process.once("SIGTERM", () => mta.close());
    console.log('${JSON.stringify({ msg: "started", listen })}');`;
  site.command = () => ["env", "-C", ROOT, process.execPath, "--input-type=module", "-e", program];
  await connectUntil(await site.start(), () => movedCount(site) > 0);
  const client = await secureClient(site);
  expect(await client.send(["ann"])).toMatch(/^250/);
  const stopped = site.stop();
  expect(await client.reply()).toMatch(/^421 4.3.2/);
  client.socket.end();
  await stopped;
});

test("in system mode, the daemon starts a thread without its privileges", async (context) => {
  const site = await makeBusy(await SystemSite.on(context, settingsWith()), 2).start();
  await connectUntil(site, () => movedCount(site) > 0);
  expect(await (await secureClient(site)).send(["ann"])).toMatch(/^250/);
  await site.waitForMail("ann");
  await site.stop();
});
