// Sessions on different threads share one set of limits, tables, logs and problems, and one queue.

import { readdirSync } from "node:fs";
import { expect, test } from "vitest";
import { clientOnMainThread, clientOnThread, movedCount, startWithThread } from "../support/busy-site.ts";
import { certificate } from "../support/certificate.ts";
import { MockMilter, packet } from "../support/milter.ts";
import { json } from "../support/operator.ts";
import { always } from "../support/peer.ts";
import { bodyOf, fieldsOf, jsonLines, Site } from "../support/site.ts";
import { database, STORES } from "../support/stores.ts";
import { Client } from "../support/wire.ts";

const STRANGER = "127.0.0.9";
const LARGE_BODY = `.caf\xc3\xa9 \xff\n${"0123456789".repeat(7)}\n`.repeat(5000);

const start = async (settings = {}, files = {}) => startWithThread(await Site.create(settings, files));
const onBoth = async (site, from?) => [
  await clientOnMainThread(site, from),
  await clientOnThread(site, from),
];
const codeOf = (reply) => reply.slice(0, 3);

test("the limits on a client's connections and messages count all threads together", async () => {
  const site = await start({ limits: { clientConnections: 2, clientMessageRate: 3 } });
  const [onMain, onThread] = await onBoth(site, STRANGER);
  expect(await (await Client.dial(site.port, STRANGER)).reply()).toMatch(/^421 4.7.0 too many connections/);
  const replies = [];
  for (const client of [onMain, onThread, onThread, onMain, onThread]) {
    replies.push(await client.offer("ann"));
  }
  expect(replies.map(codeOf)).toEqual(["250", "250", "250", "450", "450"]);
  onThread.socket.destroy();
  await expect.poll(async () => (await Client.dial(site.port, STRANGER)).reply()).toMatch(/^220/);
});

test("a thread rejects an early talker, unless that client has passed the test on the main thread", async () => {
  const site = await start({ restrictions: { connect: ["permit_mynetworks", "reject_early_talker 1s"] } });
  await clientOnMainThread(site, STRANGER);
  async function talkEarly(from) {
    const client = await Client.dial(site.port, from);
    await client.say("EHLO early.test");
    await client.reply();
    return codeOf(await client.offer("ann"));
  }
  const before = movedCount(site);
  expect([await talkEarly(STRANGER), await talkEarly("127.0.0.8")]).toEqual(["250", "550"]);
  await expect.poll(() => movedCount(site)).toBe(before + 2);
});

test("failed logins count together, and removing a user ends a session on a thread", async () => {
  const settings = { tls: { key: "key", certificate: "cert" }, logins: { file: "passwords" } };
  const site = await start({ ...settings, limits: { loginFailures: 1 } }, certificate("oak.test"));
  await site.run(["user", "add", "ann"], "secret\n");
  const [guesser, nextGuesser] = await onBoth(site, STRANGER);
  const user = await clientOnThread(site, "127.0.0.8");
  for (const client of [guesser, nextGuesser, user]) await client.startTls();
  expect(await guesser.logIn("ann", "guess")).toMatch(/^535/);
  expect(await nextGuesser.logIn("ann", "secret")).toMatch(/^421 4.7.0/);
  expect(await user.logIn("ann", "secret")).toMatch(/^235/);
  expect(await user.offer("jo@far.test", "ann@oak.test")).toMatch(/^250/);
  expect((await site.run(["user", "remove", "ann"])).status).toBe(0);
  expect(await user.offer("jo@far.test", "ann@oak.test")).toMatch(/^421 4.7.0 credentials have changed/);
});

test.for(STORES)(
  "a quota admits exactly its number from sessions on both threads: %s",
  async (store, context) => {
    const queue = store === "PostgreSQL" ? { url: (await database(context)).url, node: "oak" } : undefined;
    const site = await start({ queue, quotas: [{ per: "client", messages: "5/d", action: "defer" }] });
    const clients: Client[] = [];
    for (let pair = 0; pair < 6; pair++) clients.push(...(await onBoth(site)));
    for (const client of clients) await client.begin(["jo@far.test"], "ann@oak.test");
    const text = `Subject: large\r\n\r\n${"a line\r\n".repeat(20_000)}.`;
    const replies = await Promise.all(clients.map((client) => client.say(text)));
    expect(replies.filter((reply) => reply.startsWith("250"))).toHaveLength(5);
    expect(replies.filter((reply) => /^4.. 4.7.1 .*over its quota/.test(reply))).toHaveLength(7);
    await site.peer.wait(5);
  },
);

test("a session thread records that a quota has been exceeded at RCPT", async () => {
  const site = await start({ quotas: [{ per: "client", recipients: "1/d", action: "defer" }] });
  const clients = [await clientOnThread(site), await clientOnThread(site), await clientOnThread(site)];
  expect(await clients[0].send(["ann"])).toMatch(/^250/);
  for (const reply of await Promise.all(clients.map((client) => client.offer("bob")))) {
    expect(reply).toMatch(/^4.. 4.7.1 .*over its quota/);
  }
  expect(await json(site, "held")).toMatchObject([{ source: "client:127.0.0.1", causes: [{ by: "quota" }] }]);
});

test("an idempotency key queues one message, whichever threads its repeats come to", async () => {
  const site = await start();
  const clients = [...(await onBoth(site)), await clientOnThread(site)];
  const text = "Idempotency-Key: once\n\nhello\n";
  const replies = await Promise.all(clients.map((client) => client.send(["ann"], text)));
  expect(new Set(replies)).toEqual(new Set([expect.stringMatching(/^250/)]));
  expect(await clients[2].send(["bob"], text)).toMatch(/^5.. 5.6.0 .*different message/);
  await site.drained();
  expect(site.mail("ann")).toHaveLength(1);
});

test("a session on a thread sees edited tables, a failed one and a reload, and its rejections are recorded", async () => {
  const settings = { networks: ["./networks"], notices: { didYouMean: true } };
  const site = await start(settings, { aliases: "support: bob\n", networks: "127.0.0.1\n" });
  const [local, stranger] = [await clientOnThread(site), await clientOnThread(site, STRANGER)];
  expect(await local.offer("suport", "ann@oak.test")).toMatch(/^550 .*did you mean support\?/);
  expect(await stranger.offer("jo@far.test")).toMatch(/^554/);
  await expect.poll(async () => (await site.run(["why", "jo@far.test"])).stdout).toContain(STRANGER);

  site.write({ aliases: "sales: ann\n", networks: `127.0.0.1 ${STRANGER}\n` });
  expect([await stranger.offer("jo@far.test"), await local.offer("sales")].map(codeOf)).toEqual([
    "250",
    "250",
  ]);

  site.configure({ ...settings, accounts: ["ann", "cy", "postmaster"] });
  expect((await site.run(["reload"])).status).toBe(0);
  expect([await local.offer("cy"), await local.offer("bob")].map(codeOf)).toEqual(["250", "550"]);

  site.write({ aliases: "" });
  expect(await local.offer("sales")).toMatch(/^451/);
});

test("a pattern file that is being rewritten when a thread starts defers mail, and lets none pass", async () => {
  const rules = "/^Subject: spam/ REJECT no spam\n";
  const site = await Site.create({ contentChecks: { header: ["regexp:checks"] } }, { checks: rules });
  await startWithThread(site);
  site.write({ checks: "" });
  const client = await clientOnThread(site);
  expect(await client.send(["ann"], "Subject: spam\n\n")).toMatch(/^451/);
  site.write({ checks: rules });
  expect(await client.send(["ann"], "Subject: spam\n\n")).toMatch(/^550 .*no spam/);
});

test("DNS checks, a milter and a callout work on a thread, for a message that is spooled", async () => {
  const milter = await MockMilter.start({ E: [packet("h", "X-Scanned", "yes"), packet("a")] });
  const site = await start(({ peer }) => ({
    senderChecks: true,
    blockLists: ["bl.test"],
    milters: [milter.address],
    channels: {
      inside: {
        program: "smtp",
        domains: "corp.test",
        inbound: true,
        relay: `127.0.0.1:${peer.port}`,
        verifyRecipients: true,
      },
    },
  }));
  site.dns.zone = { "elm.test": [`TXT v=spf1 ip4:${STRANGER} -all`], "8.0.0.127.bl.test": ["A 127.0.0.2"] };
  site.peer.script = always("RCPT", "550 5.1.1 no such user");
  expect(await (await clientOnThread(site, "127.0.0.8")).offer("ann")).toMatch(/^554 .*bl.test/);
  const client = await clientOnThread(site, STRANGER);
  expect(await client.offer("zed@corp.test")).toMatch(/^550 .*undeliverable/);
  await client.say("RSET");
  expect(await client.send(["ann"], `From: eve@elm.test\n\n${LARGE_BODY}`, "eve@elm.test")).toMatch(/^250/);
  const [message] = await site.waitForMail("ann");
  expect(bodyOf(message) === LARGE_BODY).toBe(true);
  expect(fieldsOf(message, "Authentication-Results")[0]).toContain("spf=pass");
  expect(fieldsOf(message, "X-Scanned")).toEqual(["yes"]);
  await expect.poll(() => readdirSync(site.path("state/queue/texts"))).toEqual([]);
});

test("a milter that fails on a thread shows in status, until it works again", async () => {
  const milter = await MockMilter.start({ E: (_data, socket) => (socket.destroy(), []) });
  const site = await start({ milters: [milter.address] });
  const problems = async () => jsonLines((await site.run(["status", "--json"])).stdout)[0].problems;
  expect(await (await clientOnThread(site)).send(["ann"])).toMatch(/^451/);
  expect(await problems()).toEqual([expect.stringMatching(/^the milter .* has failed/)]);
  milter.answers.E = [packet("a")];
  expect(await (await clientOnThread(site)).send(["ann"])).toMatch(/^250/);
  await expect.poll(problems).toEqual([]);
});

test("a large message that is too large, or is broken off, leaves no file and keeps its session in step", async () => {
  const site = await start({ limits: { messageSize: 200_000 } });
  const contentFiles = () => readdirSync(site.path("state/queue/texts"));
  const client = await clientOnThread(site);
  expect(await client.send(["ann"], `\n${LARGE_BODY}`)).toMatch(/^552 5.3.4/);
  await client.begin(["ann"], "bob");
  client.write(`\r\n${"a line\r\n".repeat(20_000)}`);
  await expect.poll(contentFiles).toHaveLength(1);
  client.socket.destroy();
  await expect.poll(() => site.logged("lost connection")).toMatchObject([{ stage: "DATA" }]);
  await expect.poll(contentFiles).toEqual([]);
  expect([site.logged("cannot queue"), site.mail("ann")]).toEqual([[], []]);
});

test("a moderated post and its request to the moderator are queued together from a thread", async () => {
  const team = { members: "./team", posters: ["boss@far.test"], moderators: ["bob@oak.test"] };
  const site = await start({ lists: { team } }, { team: "jo@far.test\n" });
  const client = await clientOnThread(site, STRANGER);
  expect(await client.send(["team"], "From: eve@far.test\nSubject: news\n\nhello\n", "eve@far.test")).toMatch(
    /^250/,
  );
  expect((await site.waitForMail("bob"))[0]).toContain("eve@far.test");
  await expect.poll(() => site.queue()).toMatchObject([{ queue_name: "hold" }]);
});
