import { networkInterfaces } from "node:os";
import { describe, expect, test } from "vitest";
import { openChannel } from "../support/channel.ts";
import { freePort } from "../support/daemons.ts";
import { always, Peer } from "../support/peer.ts";
import { Site } from "../support/site.ts";
import { startUnresponsiveServer } from "../support/unresponsive.ts";

const A = "a@far.test";
const bytes = (text) => Buffer.from(text).toString("latin1");

async function mxSite(zone, settings = {}, more = (_port) => ({})) {
  const site = await Site.create(({ peer }) => ({
    channels: { smtp: { program: "smtp", port: peer.port, ...settings } },
    ...more(peer.port),
  }));
  site.dns.zone = { "one.test": ["A 127.0.0.1"], "two.test": ["A 127.0.0.2"], ...zone };
  return site;
}

const send = async (site, address = A, more?) => (await openChannel(site)).send(address, more);

describe("connection and rate limits", () => {
  const names = ["a", "b", "c", "d"].map((name) => `${name}.test`);
  const zone = Object.fromEntries(names.map((name) => [name, ["MX 20 spare.test", "MX 10 one.test"]]));

  test("domains with the same MX share its connection limit, and delay no other mail", async () => {
    const site = await (await mxSite(zone, { concurrency: 2 })).start();
    const other = await Peer.start("127.0.0.2", site.peer.port);
    let release = () => {};
    const released = new Promise<void>((resolve) => (release = resolve));
    site.peer.script = (line) => (line === "." ? released : undefined);
    for (const name of [...names, ...names]) await site.send([`x@${name}`]);
    await site.send(["x@two.test"]);
    await other.wait();
    await expect.poll(() => site.peer.connections).toBe(2);
    release();
    await site.peer.wait(8);
    await expect
      .poll(() => [...site.peer.sockets].filter((each) => !each.closed).length, { timeout: 2000 })
      .toBeLessThanOrEqual(2);
    await expect.poll(() => site.logged("delivered")).toHaveLength(9);
    expect(site.logged("deferred")).toEqual([]);
  });

  test("mail over a rate limit waits with no attempt, until a reload lifts the limit", async () => {
    const site = await (await mxSite(zone, { destinations: { "one.test": { rate: "2/h" } } })).start();
    const other = await Peer.start("127.0.0.2", site.peer.port);
    for (const name of [...names, "two.test", "two.test", "two.test"]) await site.send([`x@${name}`]);
    await Promise.all([other.wait(3), site.peer.wait(2)]);
    await expect.poll(() => site.queue()).toMatchObject(Array(2).fill({ recipients: [{ attempts: 0 }] }));
    site.configure({ channels: { smtp: { program: "smtp", port: site.peer.port } } });
    await site.reload();
    await site.peer.wait(4);
  });

  test("all mail under a smart host's rate limit is delivered in the end", async () => {
    const site = await Site.start(({ peer }) => ({
      channels: { smtp: { program: "smtp", relay: `127.0.0.1:${peer.port}`, rate: "2/500ms" } },
    }));
    const began = performance.now();
    await Promise.all([...names, "e.test"].map((name) => site.send([`x@${name}`])));
    await site.peer.wait(5);
    expect(performance.now() - began).toBeGreaterThan(1000);
    await expect.poll(() => site.logged("delivered")).toHaveLength(5);
    expect(site.logged("deferred")).toEqual([]);
  });
});

describe("the choice of IP address", () => {
  const both = { "far.test": ["A 127.0.0.1", "AAAA ::1"] };
  const needsIpv6 = (context) =>
    context.skip(!networkInterfaces().lo?.some(({ address }) => address === "::1"), "needs IPv6 on loopback");

  test("IPv6 is tried first unless the source address rules it out, and IPv4 is the fallback", async (context) => {
    needsIpv6(context);
    const site = await mxSite(both);
    const six = await Peer.start("::1", site.peer.port);
    expect((await send(site)).text).toContain("[::1]");
    six.script = always("CONNECT", "554 not over IPv6");
    expect(await send(site)).toMatchObject({
      kind: "delivered",
      text: expect.stringContaining("[127.0.0.1]"),
    });

    site.configure({
      channels: { smtp: { program: "smtp", port: six.port, source: "127.0.0.9", hello: "out.test" } },
    });
    await send(site);
    expect([six.connections, [...site.peer.sockets].at(-1)?.remoteAddress]).toEqual([2, "127.0.0.9"]);
    expect(site.peer.commands).toContain("EHLO out.test");
    site.dns.zone["far.test"] = ["AAAA ::1"];
    expect(await send(site)).toMatchObject({
      kind: "deferred",
      text: expect.stringContaining("reached from 127.0.0.9"),
    });
  });

  test("an IP address that never answers delays delivery only briefly", async (context) => {
    needsIpv6(context);
    const site = await mxSite(both);
    await startUnresponsiveServer("::1", site.peer.port);
    const began = performance.now();
    expect((await send(site)).kind).toBe("delivered");
    expect(performance.now() - began).toSatisfy((took) => took > 200 && took < 10_000);
  });

  test.for([
    ["127.0.0.2", A, ["MX 10 two.test", "MX 20 one.test"], "5.4.6"],
    ["127.0.0.2", A, ["MX 10 one.test", "MX 10 two.test"], "5.4.6"],
    ["127.0.0.2", A, ["A 127.0.0.2"], "5.4.6"],
    ["127.0.0.2", "a@[127.0.0.2]", [], "5.4.6"],
    ["0.0.0.0", A, ["MX 10 one.test"], "5.4.6"],
    ["[::]", A, ["MX 10 one.test"], "2.0.0"],
    ["127.0.0.2", A, ["MX 10 one.test", "MX 20 two.test"], "2.0.0"],
  ])(
    "when we listen on %s, mail for %s with the records %j gets status %s",
    async ([host, address, records, status]) => {
      const site = await mxSite({ "far.test": records }, {}, (port) => ({
        listen: [`${String(host)}:${port}`],
      }));
      expect((await send(site, address)).status).toBe(status);
    },
  );

  test("the daemon bounces mail that would loop back to itself", async () => {
    const port = await freePort();
    const site = await mxSite({ "far.test": ["MX 10 one.test"] }, { port }, () => ({
      listen: [`127.0.0.1:${port}`],
    }));
    await (await site.start()).send([A]);
    expect((await site.waitForMail("ann"))[0]).toContain("loops back to myself");
  });

  test("a loop is detected on a port that the configuration does not name", async () => {
    const site = await Site.start();
    site.dns.zone = { "far.test": ["A 127.0.0.1"] };
    site.configure({ channels: { smtp: { program: "smtp", port: site.port } } });
    await site.reload();
    await site.send([A]);
    expect((await site.waitForMail("ann"))[0]).toContain("loops back to myself");
  });

  test("with directIfBestMx, the domain's own address is tried", async () => {
    const site = await mxSite({ "far.test": ["MX 10 oak.test", "A 127.0.0.1"] }, { directIfBestMx: true });
    expect((await send(site)).kind).toBe("delivered");
    site.dns.zone["far.test"] = ["MX 10 oak.test"];
    expect((await send(site)).status).toBe("5.4.6");
  });
});

describe("international mail", () => {
  const zone = { "xn--bcher-kva.test": ["A 127.0.0.1"] };
  const envelope = (site) => site.peer.commands.filter((line) => /^(MAIL|RCPT)/.test(line));
  const message = { sender: "ann@ö.test", header: "Subject: schön", options: { smtpUtf8: true } };

  test("a server without SMTPUTF8 gets A-labels, and only a non-ASCII local part bounces", async () => {
    const site = await mxSite(zone);
    site.peer.extensions = ["DSN"];
    await send(site, "a@Bücher.test", { ...message, originalRecipient: "utf-8;zoë+1\\x{5C}@oak.test" });
    expect(envelope(site)).toEqual([
      "MAIL FROM:<ann@xn--nda.test>",
      "RCPT TO:<a@xn--bcher-kva.test> ORCPT=utf-8;zo\\x{EB}\\x{2B}1\\x{5C}@oak.test",
    ]);
    expect(site.peer.received[0].text).toContain(bytes("schön"));
    expect((await send(site, "zoë@bücher.test")).status).toBe("5.6.7");
  });

  test("a server with SMTPUTF8 gets addresses unchanged, and is told of UTF-8 in headers", async () => {
    const site = await mxSite(zone);
    site.peer.extensions = ["SMTPUTF8"];
    await send(site, "zoë@bücher.test");
    await send(site, "a@one.test", { ...message, sender: "" });
    expect(envelope(site)).toEqual(
      [
        "MAIL FROM:<ann@oak.test> SMTPUTF8",
        "RCPT TO:<zoë@bücher.test>",
        "MAIL FROM:<> SMTPUTF8",
        "RCPT TO:<a@one.test>",
      ].map(bytes),
    );
  });

  test("a bounce for a non-ASCII address uses message/global-delivery-status", async () => {
    const site = await Site.start();
    await site.sendmail(["-fann", "zoë@far.test"], bytes("To: zoë@far.test\n\nhello\n"));
    const [bounce] = await site.waitForMail("ann");
    expect(bounce).toContain(
      "Content-Type: message/global-delivery-status\nContent-Transfer-Encoding: 8bit\n\n",
    );
    expect(bounce).toContain(bytes("Final-Recipient: utf-8; zoë@far.test\n"));
    expect(bounce).toContain("Content-Type: message/global\n");
  });
});
