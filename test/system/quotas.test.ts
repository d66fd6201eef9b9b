// Quotas against a running daemon: each source of mail, each action, exceptions, races and a cluster.

import { userInfo } from "node:os";
import { expect, test } from "vitest";
import { API, ApiClient, LETTER } from "../support/api-client.ts";
import { Cluster } from "../support/cluster.ts";
import { json, text } from "../support/operator.ts";
import { Site } from "../support/site.ts";
import { database } from "../support/stores.ts";

const FAR = "a@far.test";

/** Sends each message up to its final dot, and then all the dots at once. Resolves to the replies' codes. */
async function race(sites: Site[]) {
  const clients = await Promise.all(sites.map((site) => site.client()));
  for (const client of clients) {
    await client.begin([FAR], "ann@oak.test");
    client.write("Subject: s\r\n\r\nhello\r\n");
  }
  return (await Promise.all(clients.map((client) => client.say("."))))
    .map((reply) => reply.slice(0, 1))
    .sort();
}

test("concurrent sessions get exactly the quota, and the held excess outlives a restart", async () => {
  const site = await Site.start({ quotas: [{ per: "client", messages: "3/d", action: "hold" }] });
  expect(new Set(await race(Array(12).fill(site)))).toEqual(new Set(["2"]));
  await site.peer.wait(3);
  await site.stop();
  await site.start();
  const id = await site.send([FAR]);
  expect(await json(site, "held")).toMatchObject([
    { source: "client:127.0.0.1", messages: 10, causes: [{ by: "quota", action: "hold", isActive: true }] },
  ]);
  const why = (await text(site, "why", id)).replace(/\s+/g, " ");
  expect(why).toContain("client:127.0.0.1 is over its quota of messages=3/d");
  expect(why).toMatch(/mmdf\.yaml:\d+/);
  await site.run(["queue", "release", "--held-for", "client:127.0.0.1", "--yes"]);
  await site.peer.wait(13);
});

test("only accepted mail counts, and the recipients beyond a quota are deferred at RCPT", async () => {
  const site = await Site.start({
    quotas: [{ per: "client", recipients: "3/h", bytes: "3KB/h" }],
    contentChecks: { body: "regexp:{ { /pills/ REJECT } }" },
  });
  const client = await site.client();
  expect(await client.send([FAR, "b@far.test"], "\npills\n")).toMatch(/^5/);
  expect(await client.send([FAR], `\n${"x\n".repeat(2000)}`)).toMatch(
    /^4.. 4\.7\.1 .*bytes=3KB\/h; this one message/,
  );
  expect(await client.send([FAR, "b@far.test"])).toMatch(/^250/);
  expect(await client.offer(FAR)).toMatch(/^250/);
  expect(await client.say("RCPT TO:<b@far.test>")).toMatch(/^4.. 4\.7\.1 .*recipients=3\/h; try again/);
  expect(await (await site.client("127.0.0.9")).send(["bob"])).toMatch(/^250/);
  expect(await json(site, "held")).toMatchObject([{ messages: 0, causes: [{ action: "defer" }] }]);
  expect(await text(site, "held")).toMatch(/^client:127\.0\.0\.1: stopped since .*\n {2}Deferred: /);
});

test("a sender's quota covers its tags, has exceptions, and cannot be used up by an outsider", async () => {
  const quotas = [{ per: "sender", messages: "1/h", action: "reject", exceptions: "hash:limits" }];
  const site = await Site.start({ quotas }, { limits: "big.test 2/h\nfree@big.test unlimited\n" });
  async function codes(sender: string, from?: string) {
    const replies: string[] = [];
    for (const tag of ["", "+a", "+b"]) {
      const client = await site.client(from);
      const reply = await client.offer("bob", sender.replace("@", `${tag}@`));
      await client.say("RSET");
      replies.push(reply.startsWith("250") ? await client.send(["bob"], undefined, sender) : reply);
    }
    return replies.map((reply) => reply.slice(0, 1)).join("");
  }
  expect(await codes("ann@oak.test", "127.0.0.9")).toBe("255");
  expect(await codes("Ann@OAK.test")).toBe("255");
  expect(await codes("jo@big.test")).toBe("225");
  expect(await codes("free@big.test")).toBe("222");

  site.write({ limits: "big.test lots\n" });
  expect(await site.run(["check"])).toMatchObject({ status: 78 });
  await expect.poll(() => codes("free@big.test")).toBe("444");
});

test("held prints each of its commands on a line of its own", async () => {
  const site = await Site.start({ ...API, quotas: [{ per: "apiKey", messages: "1/h", action: "hold" }] });
  const shop = await ApiClient.withNewKey(site);
  await shop.send();
  await shop.send();
  await expect
    .poll(async () => (await site.run(["held"])).stdout)
    .toMatch(/^ +To delete it: mmdf queue delete --held-for apiKey:shop$/m);
});

test("an API key over its quota gets 429, but its repeat of an accepted request does not", async () => {
  const site = await Site.start({ ...API, quotas: [{ per: "apiKey", messages: "1/h" }] });
  const shop = await ApiClient.withNewKey(site);
  const statuses: number[] = [];
  for (const key of ["a", "b", "a"]) {
    statuses.push((await shop.post(LETTER, { "Idempotency-Key": key })).status);
  }
  expect(statuses).toEqual([202, 429, 202]);
  expect((await (await ApiClient.withNewKey(site, "other")).post(LETTER)).status).toBe(202);
});

test("sendmail's excess waits without blocking other mail or bounces, and a bounce is not counted", async () => {
  const quotaWith = (action: string) => ({ quotas: [{ per: "sender", messages: "1/h", action }] });
  const site = await Site.create(quotaWith("defer"));
  for (const sender of ["ann", "ann", "ann", "bob"]) await site.sendmail(["-f", `${sender}@oak.test`, FAR]);
  await site.start();
  await site.peer.wait(2);
  await expect.poll(() => site.logged("cannot pick up; will try again")).toHaveLength(2);

  site.configure(quotaWith("reject"));
  await site.reload();
  for (const bounce of await site.waitForMail("ann", 2)) expect(bounce).toContain("over its quota");
  await site.drained();
  expect(site.peer.recipients).toHaveLength(2);
});

test("a local user is counted by uid, and named in exceptions and commands", async () => {
  const { username } = userInfo();
  const quotas = [
    { per: "user", messages: "1/d", action: "hold", exceptions: { [username]: "messages=2/d" } },
  ];
  const site = await Site.start({ quotas });
  for (const sender of ["a", "b", "c"]) await site.sendmail(["-f", sender, FAR]);
  expect(await text(site, "held")).toContain(`mmdf queue delete --held-for user:${username}`);
  expect(await json(site, "queue", "delete", "--held-for", `user:${username}`, "--yes")).toMatchObject([
    { messages: 1 },
  ]);
  expect((await site.run(["queue", "list", "--held-for", username])).status).toBe(64);
});

test("a malformed quota or exception is an error at its line", async () => {
  const site = await Site.create();
  for (const [settings, error] of [
    [{ quotas: [{ per: "login" }] }, "needs messages, recipients or bytes"],
    [{ quotas: [{ per: "login", messages: "100" }] }, "such as 100/h"],
    [
      { quotas: [{ per: "login", messages: "1/h", bytes: "1MB/h", exceptions: { ann: "5/h" } }] },
      "messages=1/h bytes=1MB/h",
    ],
    [{ floodGuard: { exceptions: { ann: "unlimited" } } }, "begins with login:"],
  ] as const) {
    site.configure(settings);
    const { status, stdout, stderr } = await site.run(["check"]);
    expect([status, stdout + stderr]).toEqual([78, expect.stringMatching(`mmdf.yaml:\\d+: .*${error}`)]);
  }
});

test("the nodes of a cluster share a quota", async (context) => {
  const { nodes } = await Cluster.start(await database(context), ["oak", "elm"], {
    quotas: [
      { per: "client", messages: "5/h" },
      { per: "sender", messages: "5/h", action: "hold" },
    ],
  });
  expect((await race(Array(6).fill(nodes).flat())).join("")).toBe("222224444444");
  const client = await nodes[1].client("127.0.0.9");
  expect(await client.send(["bob"])).toMatch(/^250/);
});
