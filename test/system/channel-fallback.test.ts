// `fallbackChannel`: which mail moves to another channel, and which must not.

import { describe, expect, test } from "vitest";
import { authority, certificate, tlsa } from "../support/certificate.ts";
import { always, HANG_UP, Peer } from "../support/peer.ts";
import { jsonLines, Site } from "../support/site.ts";
import { startWeb } from "../support/web.ts";
import { database, STORES } from "../support/stores.ts";

const SLOW_RETRY = { first: "1h", max: "1h" };
const DOWN = always("CONNECT", HANG_UP);
const UP = () => undefined;

/** The channel `smtp` relays to the site's own peer, and falls back to `backup`. */
async function createSite({ smtp = {}, backup = {}, channels = {}, ...settings } = {}, files = {}) {
  const second = await Peer.start();
  const site = await Site.create(
    ({ peer }) => ({
      ...settings,
      channels: {
        smtp: { program: "smtp", relay: `127.0.0.1:${peer.port}`, fallbackChannel: "backup", ...smtp },
        backup: { program: "smtp", relay: `127.0.0.1:${second.port}`, ...backup },
        ...channels,
      },
    }),
    files,
  );
  return { site, first: site.peer, second };
}

describe.for(STORES)("with %s", (store) => {
  async function startSite(context, settings = {}) {
    const queue = store === "PostgreSQL" ? { url: (await database(context)).url, node: "oak" } : undefined;
    const created = await createSite({ queue, ...settings });
    await created.site.start();
    return created;
  }

  test("mail falls back under its own queue ID, and why shows both channels", async (context) => {
    const { site, first, second } = await startSite(context, { retry: SLOW_RETRY });
    first.script = DOWN;
    const id = await site.send(["a@far.test", "b@near.test"]);
    await site.drained();
    expect(second.recipients).toEqual(["a@far.test", "b@near.test"]);
    const [why] = jsonLines((await site.run(["why", id, "--json"])).stdout);
    expect(why.timeline.filter(({ address }) => address === "a@far.test")).toMatchObject([
      { kind: "deferred", channel: "smtp", text: expect.stringContaining("falling back to channel backup") },
      { kind: "delivered", channel: "backup" },
    ]);
  });

  test("while the destination is marked dead, mail falls back without trying it", async (context) => {
    const { site, first, second } = await startSite(context, { retry: SLOW_RETRY });
    first.script = DOWN;
    for (let count = 1; count <= 3; count++) {
      await site.send(["a@far.test"]);
      await second.wait(count);
    }
    await expect.poll(() => site.logged("resting")).toHaveLength(1);
    const { connections } = first;
    await Promise.all(Array.from({ length: 30 }, () => site.send(["a@far.test"])));
    await site.drained();
    expect([first.connections, second.received.length]).toEqual([connections, 33]);
  });

  test("with both down, mail goes by the first channel once that is back", async (context) => {
    const { site, first, second } = await startSite(context);
    first.script = DOWN;
    second.script = DOWN;
    await Promise.all(Array.from({ length: 8 }, () => site.send(["a@far.test"])));
    await expect.poll(() => site.logged("resting").some(({ channel }) => channel === "backup")).toBe(true);
    first.script = UP;
    await site.drained();
    expect([first.received.length, second.received.length]).toEqual([8, 0]);
  });

  test("mail that may have been delivered never falls back, even on a later attempt", async (context) => {
    const { site, first, second } = await startSite(context);
    first.script = (line) => {
      if (line !== ".") return undefined;
      first.script = DOWN;
      return HANG_UP;
    };
    await site.send(["a@far.test"]);
    expect(await site.deferred(5)).toContain("an earlier attempt may have delivered");
    expect(second.connections).toBe(0);
  });

  test("a chain ends at a command, and a paused fallback keeps the mail", async (context) => {
    const last = { program: "pipe", command: ["sh", "-c", "cat > piped"] };
    const settings = { retry: SLOW_RETRY, backup: { fallbackChannel: "last" }, channels: { last } };
    const { site, first, second } = await startSite(context, settings);
    first.script = DOWN;
    second.script = DOWN;
    await site.run(["queue", "pause", "--channel", "last"]);
    await site.send(["a@far.test"], "Subject: chained\r\n\r\n");
    await site.deferred(2);
    expect((await site.run(["queue", "list", "--channel", "last", "--json"])).stdout).toContain("a@far.test");
    expect(site.read("piped")).toBe("");
    await site.run(["queue", "resume", "--channel", "last"]);
    await site.drained();
    expect(site.read("piped")).toContain("Subject: chained");
  });
});

test("a server's rejection of a recipient never falls back, even one that backs off the destination", async () => {
  const { site, first, second } = await createSite({
    smtp: { replies: [{ matches: "slow", action: "backoff" }] },
  });
  const replies = {
    "RCPT TO:<a@": "450 greylisted",
    "RCPT TO:<b@": "550 5.1.1 unknown",
    "RCPT TO:<c@": "451 slow",
  };
  first.script = (line) => replies[line.slice(0, 11)];
  await site.start();
  for (const name of ["a", "b"]) await site.send([`${name}@far.test`], undefined, "ann@oak.test");
  await site.waitForMail("ann");
  await site.run(["queue", "delete", "--all", "--yes"]);
  await site.send(["c@far.test"]);
  await expect.poll(() => site.logged("resting").length).toBeGreaterThan(1);
  expect(second.connections).toBe(0);
});

test.for([
  { smtp: "required", backup: "published", outcome: "needs TLS" },
  { smtp: "verified", backup: "required", outcome: "needs verified TLS" },
  { smtp: "required", backup: "required", outcome: "falling back to channel backup" },
])("tls: $smtp with a fallback of tls: $backup gives '$outcome'", async ({ smtp, backup, outcome }) => {
  const { site, first, second } = await createSite({
    retry: SLOW_RETRY,
    smtp: { tls: smtp },
    backup: { tls: backup },
  });
  first.script = DOWN;
  second.tls = certificate("backup.test");
  await (await site.start()).send(["a@far.test"]);
  await site.deferred();
  expect(JSON.stringify(site.logged("deferred")[0])).toContain(outcome);
  if (smtp === backup) expect(await second.wait()).toMatchObject([{ secure: true }]);
  else {
    expect((await site.run(["queue", "list", "--channel", "smtp", "--json"])).stdout).toContain("a@far.test");
  }
});

test.for([
  { published: "nothing", backup: "published", note: "falling back to channel backup" },
  { published: "DANE", backup: "required", note: "needs verified TLS" },
  { published: "DANE", backup: "verified", note: "falling back to channel backup" },
  { published: "DANE", tls: "dane", backup: "verified", note: "the recipient's own servers" },
  { published: "a failed lookup", backup: "required", note: "needs verified TLS" },
  { published: "MTA-STS", backup: "required", note: "needs verified TLS" },
])("a blocked MX host that publishes $published, with a fallback of $backup", async (given, context) => {
  const ca = authority();
  const blocked = await Peer.start();
  blocked.script = DOWN;
  const smtp = {
    program: "smtp",
    port: blocked.port,
    tls: given.tls,
    caFile: "ca.pem",
    fallbackChannel: "backup",
  };
  const site = await Site.create(
    ({ peer, dns }) => ({
      dns: { servers: [dns.address], dnssec: true },
      retry: SLOW_RETRY,
      channels: { smtp, backup: { program: "smtp", relay: `127.0.0.1:${peer.port}`, tls: given.backup } },
    }),
    { "ca.pem": ca.cert },
  );
  site.dns.signed = /far/;
  site.dns.zone = { "far.test": ["MX 10 mx.far.test"], "mx.far.test": ["A 127.0.0.1"] };
  if (given.published === "DANE") site.dns.zone[`_${blocked.port}._tcp.mx.far.test`] = [tlsa("3 1 1", ca)];
  if (given.published === "a failed lookup") site.dns.zone["far.test"] = "SERVFAIL";
  if (given.published === "MTA-STS") {
    context.skip(process.getuid?.() !== 0, "needs root, for port 443");
    const web = await startWeb(certificate("mta-sts.far.test", { issuer: ca }), 443);
    const policy = "version: STSv1\nmode: enforce\nmx: mx.far.test\nmax_age: 86400\n";
    web.answer = (_, response) => response.setHeader("content-type", "text/plain").end(policy);
    site.dns.zone["_mta-sts.far.test"] = ["TXT v=STSv1; id=one"];
    site.dns.zone["mta-sts.far.test"] = [`A ${web.address}`];
  }
  await (await site.start()).send(["a@far.test"]);
  await site.deferred();
  expect(site.logged("deferred")[0].reason).toContain(given.note);
});

test("a message with REQUIRETLS never falls back", async () => {
  const { key, cert } = certificate("oak.test");
  const settings = { tls: { key: "key", certificate: "cert" }, backup: { tls: "verified" } };
  const { site, first } = await createSite(settings, { key, cert });
  first.script = DOWN;
  const client = await (await site.start()).client();
  await client.say("STARTTLS");
  await client.secure();
  for (const line of [
    "EHLO client.test",
    "MAIL FROM:<ann@oak.test> REQUIRETLS",
    "RCPT TO:<a@far.test>",
    "DATA",
    "\r\n.",
  ]) {
    await client.say(line);
  }
  expect(await site.deferred()).toContain("the message has REQUIRETLS");
});

test("mail never falls back past a content filter", async () => {
  const { site, first } = await createSite({
    contentFilter: "smtp",
    channels: { out: { program: "discard" } },
  });
  first.script = DOWN;
  await (await site.start()).send(["a@far.test"]);
  expect(await site.deferred()).toContain("must pass the content filter");
});

test("send-test with no daemon follows the fallback, and route names it", async () => {
  const { site, first, second } = await createSite({ retry: SLOW_RETRY });
  first.script = DOWN;
  expect(await site.run(["send-test", "a@far.test"])).toMatchObject({ status: 0 });
  expect(second.recipients).toEqual(["a@far.test"]);
  expect((await site.run(["route", "a@far.test"])).stdout).toMatch(
    /falls back to channel backup .*mmdf\.yaml:\d+/,
  );
});

test.for([
  [{ backup: { fallbackChannel: "smtp" } }, "the channels form a loop: smtp, backup, smtp"],
  [{ backup: { fallbackChannel: "backup" } }, "the channels form a loop: backup, backup"],
  [{ backup: { fallbackChannel: "smpt" } }, 'there is no channel "smpt"; did you mean'],
  [{ backup: { fallbackChannel: "local" } }, "takes only the addresses that are routed to it"],
  [{ backup: { policy: { out: "block" } } }, "would bypass"],
] as const)("check rejects %j", async ([settings, error]) => {
  const { site } = await createSite(settings);
  expect(await site.run(["check"])).toMatchObject({ status: 78, stdout: expect.stringContaining(error) });
});

test("check explains why a fallback is not the default route, and its advice works", async () => {
  const { site } = await createSite({ smtp: { domains: "partner.test" } });
  const { stdout, stderr } = await site.run(["check"]);
  expect(stdout + stderr).toMatch(/no default route.*channel backup takes only .* add a channel/);

  const fixed = await createSite({
    smtp: { domains: "partner.test" },
    channels: { rest: { program: "smtp" } },
  });
  const check = await fixed.site.run(["check"]);
  expect(check.stdout + check.stderr).not.toContain("no default route");
  expect((await fixed.site.run(["route", "jo@far.test"])).stdout).toContain("jo@far.test: channel rest");
});
