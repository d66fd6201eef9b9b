import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { certificate } from "../support/certificate.ts";
import { SystemSite } from "../support/machine.ts";
import { always, Peer } from "../support/peer.ts";
import { fieldsOf, jsonLines, ROOT, Site } from "../support/site.ts";

const A = "a@far.test";
const UNTRUSTED_IP = "127.0.0.9";

async function expectRoutes(settings, addresses, ...flags) {
  const site = await Site.create(
    { channels: { smtp: { program: "smtp" } }, ...settings },
    { aliases: "team: ann, bob\n" },
  );
  const answers = jsonLines(
    (await site.run(["route", "--json", ...flags, "--", ...Object.keys(addresses)])).stdout,
  );
  const found = answers.map(
    ({ verdict, recipients }) =>
      recipients.map((each) => `${each.channel} ${each.address}`).join("; ") || verdict,
  );
  expect(Object.fromEntries(Object.keys(addresses).map((address, index) => [address, found[index]]))).toEqual(
    addresses,
  );
  return answers;
}

async function replies(site, recipients) {
  const client = await site.client(UNTRUSTED_IP);
  await client.say("MAIL FROM:<s@far.test>");
  const all: string[] = [];
  for (const recipient of recipients) all.push(await client.say(`RCPT TO:<${recipient}>`));
  return all;
}
const codes = async (site, recipients) =>
  (await replies(site, recipients)).map((reply) => Number(reply.slice(0, 3)));

test.each([
  ["aliases-and-rewriting", 3],
  ["access-control", 2],
  ["milters", 3],
  ["sending-mail", 3],
])("every example in the guide %s passes mmdf check", async (guide, minExamples) => {
  const page = readFileSync(join(ROOT, `docs/guides/${guide}.md`), "utf8");
  const examples = [...page.matchAll(/```yaml\n([^]*?)```/g)];
  expect(examples.length).toBeGreaterThanOrEqual(minExamples);
  const site = await Site.create({}, { aliases: "" });
  for (const [, example] of examples) {
    site.write({ "mmdf.yaml": `hostname: oak.test\n${example}` });
    expect(await site.run(["check"]), example).toMatchObject({ status: 0 });
  }
});

describe("local mail", () => {
  test("is redirected to one address after alias expansion, and route says why", async () => {
    const expected = {
      ann: `smtp ${A}`,
      "www-data@oak.test": `smtp ${A}`,
      postmaster: `smtp ${A}`,
      bob: "local bob",
      team: `smtp ${A}; local bob`,
    };
    const [{ steps }] = await expectRoutes({ localMail: { to: A, except: "bob" } }, expected);
    expect(steps[0]).toMatchObject({ text: `local mail for ann: ${A}`, line: expect.any(Number) });
    await expectRoutes({ localMail: { to: "ann" } }, { bob: "local ann", ann: "local ann" });
    expect(
      await codes(await Site.start({ localMail: { to: A } }), ["ann@oak.test", "nobody@oak.test"]),
    ).toEqual([250, 550]);
  });

  test("goes to the relay for unqualified names, and to the hub for our own domain", async () => {
    const localMail = { to: "@hub.test", bareNamesTo: "@relay.test", except: ["ann"] };
    await expectRoutes(
      { localMail },
      { "bob+x": "smtp bob+x@relay.test", "bob@oak.test": "smtp bob@hub.test", "ann@oak.test": "local ann" },
    );
  });

  test("is never written to a mailbox on a null client, not even a bounce", async () => {
    const site = await Site.start({ domains: [] });
    site.peer.script = always(`RCPT TO:<${A}`, "550 no");
    await site.sendmail(["-fann", "bob", A]);
    await site.drained();
    expect([site.peer.recipients, site.mail("ann"), site.mail("bob")]).toEqual([
      ["ann@oak.test", "bob@oak.test"],
      [],
      [],
    ]);
  });
});

describe("virtual domains", () => {
  const virtual = {
    "shop.test": { info: "ann", sales: ["team", A], "*": "bob" },
    "club.test": { info: "bob", ping: "pong@club.test", pong: "ping@club.test" },
    "old.test": "@oak.test",
    "oak.test": { bob: ["bob@oak.test", A], "*": "postmaster" },
  };

  test("have their own names", async () => {
    await expectRoutes(
      { virtual },
      {
        "Info+x@Shop.test": "local ann+x",
        "info@club.test": "local bob",
        "sales@shop.test": `local ann; local bob; smtp ${A}`,
        "any@shop.test": "local bob",
        "ann@club.test": "USER",
        "ping@club.test": "USER",
        "postmaster@club.test": "local postmaster",
        "ann@old.test": "local ann",
        "bob@oak.test": `local bob; smtp ${A}`,
        "ann@oak.test": "local ann",
        "any@oak.test": "local postmaster",
      },
    );
  });

  test("give an untrusted client no way to relay or to reach a file", async () => {
    const site = await Site.start({ virtual: { ...virtual, "oak.test": {}, "away.test": "@far.test" } });
    const attempts = [
      "sales@shop.test",
      "u%far.test@shop.test",
      "far.test!u@old.test",
      '"u@far.test"@away.test',
      "ann|sh@old.test",
      "ann/file@old.test",
    ];
    expect(await codes(site, attempts)).toEqual([250, 554, 554, 554, 554, 554]);
  });
});

test("mail for a relocated user is rejected with the new address", async () => {
  const site = await Site.start({
    moved: { jo: "jo@new.test", "x@shop.test": "y@new.test" },
    virtual: { "shop.test": "bob" },
  });
  expect(await replies(site, ["Jo+tag@oak.test", "x@shop.test", "jo@shop.test"])).toEqual([
    "551 5.1.6 <Jo+tag@oak.test>: this user has moved; please write to jo@new.test",
    expect.stringMatching(/^551 .*y@new.test$/),
    expect.stringMatching(/^250/),
  ]);
  await site.sendmail(["-fann", "jo"]);
  expect((await site.waitForMail("ann"))[0]).toContain("jo@new.test");
});

describe("address rewriting on outgoing mail", () => {
  async function relayAndInspect(settings, sender, header) {
    const site = await Site.start(settings);
    await site.sendmail(["-f", sender, A, "bob"], `${header}\nX-Kept:  ann@oak.test\n\nFrom: ann@oak.test\n`);
    const [{ sender: envelope, text }] = await site.peer.wait();
    expect(text).toMatch(/X-Kept: {2}ann@oak.test\r\n[^]*\r\nFrom: ann@oak.test\r\n$/);
    expect(site.peer.commands[1]).toContain(`SIZE=${text.length}`);
    return { site, seen: [envelope, ...["From", "Reply-To", "To"].flatMap((name) => fieldsOf(text, name))] };
  }

  test("a forced sender is in the envelope and From, but not in local copies, bounces or untrusted clients' mail", async () => {
    const { site, seen } = await relayAndInspect(
      { senders: "me@isp.test" },
      "ann",
      'From: "Shop, The" <web@any.test>\nReply-To: c@any.test',
    );
    expect(seen).toEqual(["me@isp.test", '"Shop, The" <me@isp.test>', "c@any.test"]);
    expect(fieldsOf((await site.waitForMail("bob"))[0], "Return-Path")).toEqual(["<ann@oak.test>"]);
    expect((await site.run(["route", "--from", "ann", A])).stdout).toMatch(
      /the sender ann@oak.test is rewritten to me@isp.test {2}\(.*mmdf.yaml:\d+\)/,
    );

    site.write({ aliases: `away: ${A}\n` });
    await (await site.client(UNTRUSTED_IP)).send(["away@oak.test"], "From: s@far.test\n\n", "s@far.test");
    expect((await site.peer.wait(2))[1]).toMatchObject({
      sender: "s@far.test",
      text: expect.stringContaining("From: s@far.test"),
    });
    site.peer.script = always("RCPT", "550 no");
    await site.sendmail(["-fann", A]);
    await site.waitForMail("ann");
  });

  test.each([
    ["ann", "ops@corp.test"],
    ["ann@other.test", "ann@corp.test"],
    ["bob@a.b.test", "bob@sub.test"],
    ["bob", "rest@corp.test"],
  ])("the most specific entry of senders rewrites %s", async (sender, expected) => {
    const senders = {
      ann: "ops@corp.test",
      "@other.test": "@corp.test",
      "@.b.test": "@sub.test",
      "*": "rest@corp.test",
    };
    expect((await relayAndInspect({ senders }, sender, `From: ${sender}`)).seen).toEqual([
      expected,
      expected,
    ]);
  });

  test("masquerading hides the host, but not for root, and in recipients only on request", async () => {
    const masquerade = { as: "corp.test", exposed: ["root"] };
    const header = "From: Ann <ann>\nReply-To: root, x@pc.corp.test\nTo: bob, y@far.test";
    expect((await relayAndInspect({ masquerade }, "ann", header)).seen).toEqual([
      "ann@corp.test",
      "Ann <ann@corp.test>",
      "root@oak.test, x@corp.test",
      "bob@oak.test, y@far.test",
    ]);
    const { seen } = await relayAndInspect(
      { masquerade: { ...masquerade, recipients: true } },
      "root",
      header,
    );
    expect([seen[0], seen[3]]).toEqual(["root@oak.test", "bob@corp.test, y@far.test"]);
  });

  test("a user's public name maps in both directions", async () => {
    const users = {
      ann: { address: "Ann.Example@oak.test" },
      carol: { address: "C.Doe@oak.test", maildrop: "carol@imap.test" },
    };
    expect((await relayAndInspect({ users }, "ann", "From: ann")).seen).toEqual([
      "Ann.Example@oak.test",
      "Ann.Example@oak.test",
    ]);
    await expectRoutes(
      { users },
      {
        "ann.example@oak.test": "local ann",
        "c.doe@oak.test": "smtp carol@imap.test",
        carol: "smtp carol@imap.test",
      },
    );
  });

  test("rename rewrites a domain in the envelope and in headers", async () => {
    const site = await Site.start({ rename: { elm: "elm.test" } });
    await site.sendmail(["-t", "-fs@elm"], "To: U <u@ELM>, bob\n\n");
    const [{ sender, recipients, text }] = await site.peer.wait();
    expect([sender, recipients, fieldsOf(text, "To")]).toEqual([
      "s@elm.test",
      ["u@elm.test"],
      ["U <u@elm.test>, bob@oak.test"],
    ]);
    expect(fieldsOf((await site.waitForMail("bob"))[0], "To")).toEqual(["U <u@elm.test>, bob@oak.test"]);
  });
});

describe("relaying", () => {
  const channels = {
    partner: { program: "smtp", domains: ["p.test"], relay: "vpn.test" },
    billing: { program: "smtp", senders: ["bob", "@pay.test"], relay: "other.test" },
    gate: { program: "uucp", domains: ".bitnet", relay: "fir" },
    rest: { program: "pipe", command: ["cat"] },
  };

  test("a channel is chosen by domain, then by sender, and any channel can be the default", async () => {
    const settings = { channels: { ...channels, smtp: undefined }, domains: ["oak.test", "also.test"] };
    await expectRoutes(
      settings,
      { [A]: `billing ${A}`, "u@p.test": "partner u@p.test", "ann@also.test": "local ann" },
      "--from",
      "bob",
    );
    await expectRoutes(settings, { [A]: `billing ${A}` }, "--from", "x@PAY.test");
    await expectRoutes(
      settings,
      { [A]: `rest ${A}`, "u@vm.BITNET": "gate u@vm.BITNET" },
      "--from",
      "bob@far.test",
    );
  });

  test("a fallback is used once every MX has failed, and not for a domain that does not exist", async () => {
    const site = await Site.start(({ peer }) => ({
      channels: { smtp: { program: "smtp", port: peer.port, fallback: `127.0.0.2:${peer.port}` } },
    }));
    const fallback = await Peer.start("127.0.0.2", site.peer.port);
    site.dns.zone = {
      "up.test": ["A 127.0.0.1"],
      "down.test": ["MX 1 a.test", "MX 2 b.test"],
      "a.test": ["A 127.0.0.3"],
      "b.test": ["A 127.0.0.4"],
      "sick.test": "SERVFAIL",
    };
    expect((await site.run(["route", A])).stdout).toContain("fallback relay hosts: 127.0.0.2:");
    await site.send(["u@up.test", "u@down.test", "u@sick.test", "u@none.test"]);
    await site.drained();
    expect([site.peer.recipients, fallback.recipients, site.mail("ann").length]).toEqual([
      ["u@up.test"],
      ["u@down.test", "u@sick.test"],
      1,
    ]);
  });

  test("a gateway accepts its domains' mail from any client, but no source-routed address", async () => {
    const site = await Site.start({
      channels: { inside: { program: "smtp", domains: "corp.test", inbound: true } },
    });
    expect(
      await codes(site, [
        "u@corp.test",
        "u%far.test@corp.test",
        "far.test!u@corp.test",
        '"u@far.test"@corp.test',
        A,
      ]),
    ).toEqual([250, 554, 554, 554, 554]);
  });

  test("the password is sent only over verified TLS, and a failed SMTP AUTH defers", async () => {
    const trusted = certificate("hub.test");
    const login = { user: "me", passwordFile: "password" };
    const site = await Site.create(
      ({ peer }) => ({ channels: { smtp: { program: "smtp", relay: `hub.test:${peer.port}`, login } } }),
      { "ca.pem": trusted.cert, password: " s#cret \r\n" },
    );
    site.dns.zone = { "hub.test": ["A 127.0.0.1"] };
    site.env.NODE_EXTRA_CA_CERTS = site.path("ca.pem");
    const logins = () => site.peer.commands.filter((line) => line.startsWith("AUTH"));
    Object.assign(site.peer, { extensions: ["AUTH PLAIN"], script: always("STARTTLS", "502 none here") });
    await (await site.start()).send([A]);
    expect(await site.deferred()).toContain("502 none here");
    Object.assign(site.peer, { tls: certificate("hub.test"), script: always("AUTH", "535 5.7.8 wrong") });
    await expect.poll(() => site.deferred()).toContain("cannot start TLS");
    expect(logins()).toEqual([]);

    site.peer.tls = trusted;
    await expect.poll(() => site.deferred()).toContain("said: 535 5.7.8 wrong");
    site.peer.script = always("AUTH", "235 welcome");
    await site.peer.wait();
    expect(atob(logins()[0].slice(11))).toBe("\0me\0 s#cret ");
    await site.drained();
    await expect.poll(() => site.logged("delivered")).toHaveLength(1);
    expect(site.output).not.toContain("s#cret");
    expect(site.mail("ann")).toEqual([]);
  });
});

test("an onDemand channel's mail waits for a flush, and the listing says so", async () => {
  const site = await Site.start(({ peer }) => ({
    channels: { smtp: { program: "smtp", relay: `127.0.0.1:${peer.port}`, onDemand: true } },
  }));
  await site.send([A, "bob"]);
  await site.waitForMail("bob");
  await expect
    .poll(() => site.queue())
    .toMatchObject([
      { recipients: [{ address: A, attempts: 0, delay_reason: expect.stringContaining("queue flush") }] },
    ]);
  await site.run(["queue", "flush"]);
  await site.peer.wait();
});

test("MAIL is deferred with 452 while disk space is short", async () => {
  const site = await Site.start({ limits: { freeSpace: "900000GB" } });
  expect(await (await site.client()).say("MAIL FROM:<>")).toMatch(/^452 4.3.1/);
  site.configure({ limits: { freeSpace: "1KB" } });
  await site.reload();
  await site.send(["bob"]);
});

test("MAIL is deferred with 451 while the load average is too high", async (context) => {
  const site = await SystemSite.on(context, { limits: { load: 8 } });
  await site.machine.sh("echo 9.00 1.00 1.00 1/1 1 > /run/loadavg; mount --bind /run/loadavg /proc/loadavg");
  const client = await (await site.start()).client();
  expect(await client.say("MAIL FROM:<>")).toMatch(/^451 4.3.2/);
  site.machine.write({ "run/loadavg": "7.00 1.00 1.00 1/1 1\n" });
  expect(await client.say("MAIL FROM:<>")).toMatch(/^250/);
});
