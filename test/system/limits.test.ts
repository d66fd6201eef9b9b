// At each limit and past it, with the daemon's heap capped.

import { expect, onTestFinished, test } from "vitest";
import { always } from "../support/peer.ts";
import { run, Site } from "../support/site.ts";
import { Client } from "../support/wire.ts";

async function capped(megabytes, settings = {}, files = {}) {
  const site = await Site.create(settings, files);
  site.env.NODE_OPTIONS = `--max-old-space-size=${megabytes}`;
  return site.start();
}

const numbered = (count, line) => Array.from({ length: count }, (_, index) => line(index)).join("");

test.each([
  ["one stranger", () => "127.0.1.1"],
  ["many strangers", (index) => `127.0.1.${1 + (index % 200)}`],
  ["one of our own", () => "127.0.0.1"],
])("1000 idle and dribbling clients of %s do not stop a real one", async (_, addressOf) => {
  const site = await capped(128);
  const idlers: Client[] = [];
  for (let index = 0; index < 1000; index++) idlers.push(await Client.dial(site.port, addressOf(index)));
  await Promise.all(idlers.map((each) => each.reply()));
  const dribble = setInterval(() => idlers.forEach((each, index) => index % 2 || each.write("x")), 200);
  onTestFinished(() => clearInterval(dribble));

  let client!: Client;
  await expect.poll(async () => (client = await Client.dial(site.port, "127.0.2.1")).reply()).toMatch(/^220/);
  expect(await client.send(["bob@oak.test"], undefined, "jo@far.test")).toMatch(/^250/);
  await site.waitForMail("bob");
});

test("a slow stranger makes room, and its half of a message is not kept", async () => {
  const site = await Site.start({ limits: { connections: 2 } });
  const [ours, stranger] = [await site.client(), await site.client("127.0.1.1")];
  await stranger.begin(["bob@oak.test"], "");
  stranger.write("Subject: half\r\n");
  // With every command, ours makes up for the time that has passed.
  const knock = async () => (
    await ours.say(`NOOP ${"x".repeat(9000)}`),
    (await Client.dial(site.port)).reply()
  );
  await expect.poll(knock).toMatch(/^220/);
  expect(await stranger.reply()).toMatch(/^421 4.4.2 .* others are waiting/);
  expect(await ours.send(["bob"])).toMatch(/^250/);
  expect(await site.waitForMail("bob")).toEqual([expect.stringContaining("Subject: hello")]);
  expect(site.logged("queued")).toHaveLength(1);
});

test("when all are at work, the new client is the one to wait", async () => {
  const site = await Site.start({ limits: { connections: 1 } });
  // On a machine that stalls for a second, the first may not count as busy.
  const second = async () => {
    const pair = [await Client.dial(site.port), await Client.dial(site.port)];
    const greetings = [await pair[0].reply(), await pair[1].reply()];
    for (const each of pair) each.socket.destroy();
    return greetings.join("\n");
  };
  await expect.poll(second).toMatch(/^220 .*\n421 4.3.2/);
});

test("a list of 50,000 is delivered", async () => {
  const list = numbered(50_000, (index) => `u${index}@far.test\n`);
  const site = await capped(256, { log: { level: "basic" } }, { aliases: "all: :include:list\n", list });
  await site.send(["all"]);
  const count = () => site.peer.received.reduce((sum, { recipients }) => sum + recipients.length, 0);
  await expect.poll(count, { timeout: 100_000 }).toBe(50_000);
  expect(new Set(site.peer.recipients).size).toBe(50_000);
});

test("past the limits on aliases, mail waits or is refused, and the rest flows", async () => {
  const chain = numbered(51, (index) => `a${index}: a${index + 1}\n`);
  const aliases = `${chain}a51: ann\nwide: :include:wide\ntall: :include:tall\nhuge: :include:huge\n`;
  const files = { aliases, wide: "a,".repeat(2e6), tall: "a\n".repeat(2e6), huge: "#".repeat(16_000_001) };
  const site = await capped(256, {}, files);
  const client = await site.client();
  expect(await client.offer("a1")).toMatch(/^550/);
  expect(await client.offer("a2")).toMatch(/^250/);
  for (const name of ["wide", "tall", "huge"]) expect(await client.offer(name)).toMatch(/^451 4.4.3/);
  await expect
    .poll(() => site.output)
    .toMatch(/wide: the list has more than 500000 members[^]*huge: it is larger than/);
});

test("an endless header, line or reply costs no memory, and loses nothing", async () => {
  const site = await capped(64, { limits: { messageSize: "100MB" } });
  const client = await site.client();
  expect(await client.send(["bob"], "A: b\n".repeat(400_000))).toMatch(/^552 5.3.4 the header is larger/);
  const line = `head -c $0 /dev/zero | tr '\\0' x | "$@"`;
  const send = (length) =>
    run(site.command(["sendmail", "bob"], ["sh", "-c", line, length]), { env: site.env });
  expect(await send("101000000")).toMatchObject({
    status: 69,
    stderr: expect.stringContaining("larger than the limit"),
  });
  expect(await send("80000000")).toMatchObject({ status: 0 });
  await expect.poll(() => site.logged("delivered")).toHaveLength(1);

  site.peer.script = always("RCPT", `${"550-no\r\n".repeat(200_000)}550 no`);
  await site.send(["jo@far.test"]);
  expect((await site.deferred()).length).toBeLessThanOrEqual(2000);
  site.peer.script = () => undefined;
  await site.peer.wait();
});
