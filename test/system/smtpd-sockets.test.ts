// A client's socket and its TLS behave the same on the main thread and on a session thread.

import { connect } from "node:net";
import { Duplex } from "node:stream";
import { connect as connectTls } from "node:tls";
import { describe, expect, test } from "vitest";
import { openFilesOf } from "../support/descriptors.ts";
import { authority, certificate } from "../support/certificate.ts";
import { connectCrowd, connectUntil, CROWD_SIZE, makeBusy, movedCount } from "../support/busy-site.ts";
import { bodyOf, fieldsOf, Site } from "../support/site.ts";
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

const dialSecond = (site, from = "127.0.0.1") => Client.dial(site.ports[1], from, "127.0.0.2");

async function secureClient(site, options = {}) {
  const client = await site.client();
  expect(await client.startTls(options)).toMatch(/^250/);
  return client;
}

async function startBusy(cores, settings) {
  const site = await makeBusy(await Site.create(settingsWith(settings), FILES), cores).start();
  await connectCrowd(site);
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
  ["a session thread", 2],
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
    withSite({ limits: { connections: CROWD_SIZE + 3 } }, async (site) => {
      const slowest = await secureClient(site);
      await secureClient(site);
      await secureClient(site);
      // The clients of the crowd have been silent for longer, so they go first.
      for (let count = 0; count <= CROWD_SIZE; count++) {
        await expect.poll(async () => (await Client.dial(site.port)).reply()).toMatch(/^220/);
      }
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
