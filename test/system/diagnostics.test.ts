// Errors and log lines that must name the true cause.

import { expect, test } from "vitest";
import { Machine, PACKAGE } from "../support/machine.ts";
import { MockMilter, packet } from "../support/milter.ts";
import { Site } from "../support/site.ts";

test.for([
  ["listen: [::]:25", "[::]:25 has a special meaning; put it in quotes"],
  ['listen: ["0.0.0.0:25", [::]:25]', "[::]:25 has a special meaning; put it in quotes"],
  [
    "channels:\n  smtp:\n    relay: [smtp.far.test]:587",
    "[smtp.far.test]:587 has a special meaning; put it in quotes",
  ],
  [
    "virtual:\n  shop.test:\n    *: bob",
    ":3: error: not valid YAML: text that begins with * has a special meaning; put it in quotes",
  ],
  ["virtual: { shop.test: { *: bob } }", "begins with * has a special meaning; put it in quotes"],
  ["senders:\n  *.oak.test : me@far.test", "begins with * has a special meaning; put it in quotes"],
  ["senders:\n  @oak.test: me@far.test", "begins with @ has a special meaning; put it in quotes"],
  ["state: s\nrelayhost = smtp.far.test", 'write "key: value"'],
  ["relayhost: smtp.far.test", "that is Postfix's name for channels.NAME.relay\n"],
  ["limits: { message_size_limit: 1000 }", "that is Postfix's name for limits.messageSize\n"],
  ["domains: oak.test, elm.test", '"oak.test, elm.test"; a list is written as [first, second]\n'],
  ["networks: 127.0.0.0/8 10.0.0.0/8", "; a list is written as [first, second]\n"],
  ["listen: 127.0.0.1:25, 127.0.0.1:587", "; a list is written as [first, second]\n"],
  ["hostname: oak.test, elm.test", 'not "oak.test, elm.test"\n'],
  ["smtp_header_checks: pcre:checks", "that is Postfix's name for channels.NAME.contentChecks.header\n"],
])("check explains %j", async ([text, message]) => {
  const site = new Site();
  site.write({ "mmdf.yaml": `${text}\n` });
  expect(await site.run(["check"])).toMatchObject({ status: 78, stdout: expect.stringContaining(message) });
});

test.for([
  [{ networks: "0.0.0.0/0" }, 78],
  [{ networks: ["0.0.0.0/1", "128.0.0.0/1"] }, 78],
  [{ listen: [{ address: "[::]:25", networks: "::ffff:0:0/96" }] }, 78],
  [{ networks: "::/0", listen: [{ address: "127.0.0.1:25", proxies: "127.0.0.1" }] }, 78],
  [{ networks: "0.0.0.0/0", openRelay: true }, 0],
  [{ networks: ["10.0.0.0/8", "fc00::/7"] }, 0],
] as const)("check of a public listener with %j exits %i", async ([settings, expected]) => {
  const site = await Site.create({ listen: "0.0.0.0:25", ...settings });
  const { status, stdout } = await site.run(["check"]);
  expect([status, stdout.includes("is an open relay")]).toEqual([expected, expected !== 0]);
});

test("main.cf given as the configuration is an error that names the import", async () => {
  const site = new Site();
  site.write({ "main.cf": "myhostname = oak.test\n" });
  expect(await site.run(["check", "--config", site.path("main.cf")])).toMatchObject({
    status: 78,
    stdout: expect.stringContaining('convert it with "mmdf config import postfix /'),
  });
});

test("config show translates the name of a Postfix parameter", async () => {
  const site = await Site.create({});
  expect(await site.run(["config", "show", "relayhost"])).toMatchObject({
    status: 64,
    stderr: expect.stringContaining("that is Postfix's name for channels.NAME.relay\n"),
  });
});

test("an open relay that fails check still starts", async () => {
  const site = await Site.start({
    networks: "0.0.0.0/0",
    listen: [{ address: "127.0.0.1:0", proxies: "127.0.0.9" }],
  });
  await expect.poll(() => site.output).toContain("is an open relay");
  expect((await site.run(["check"])).status).toBe(78);
});

test("check accepts a list that only some senders may use, and still finds its bad member", async () => {
  const smtp = { program: "smtp", policy: { out: "block" } };
  const site = await Site.create(
    { channels: { smtp } },
    { aliases: "board: a@far.test\nstaff: a@far.test, bbo\n" },
  );
  const { stdout } = await site.run(["check"]);
  expect(stdout.match(/alias \w+: .*/g), stdout).toEqual(["alias staff: bbo: no such user here"]);
});

test("filter test reads a message and rules whose lines end in CR", async () => {
  const site = await Site.create(
    {},
    {
      rules: "# mine\rsubject body destroy A\rsubject hi file A box\r",
      message: "From: jo@far.test\rSubject: hi\r\rbody\r",
    },
  );
  const { stdout } = await site.run([
    "filter",
    "test",
    "--json",
    "--file",
    site.path("rules"),
    site.path("message"),
  ]);
  expect(JSON.parse(stdout)).toMatchObject({
    sender: "jo@far.test",
    rules: [{ fires: false }, { fires: true }],
  });
});

test("a read-only file system is named as such", async (context) => {
  const machine = await Machine.create(context, { ownNetwork: true });
  machine.write({ "root/mmdf.yaml": "hostname: oak.test\nstate: /home/deep/state\n" });
  await machine.sh("mount -o remount,ro /home");
  for (const command of ["serve", "sendmail root"]) {
    const { stdout, stderr } = await machine.try(`${PACKAGE}/bin/mmdf --config /root/mmdf.yaml ${command}`);
    expect(stdout + stderr).toContain("read-only file system");
  }
});

test("the Postfix log has the stage and the codes of each reply", async () => {
  const milter = await MockMilter.start({
    M: (sender) => [sender.includes("spam") ? packet("y", "553 5.7.1 go away") : packet("c")],
  });
  const site = await Site.create({
    log: { authorization: { file: "rejects", format: "postfix" } },
    milters: milter.address,
  });
  const client = await (await site.start()).client("127.0.0.2");
  expect(await client.offer("a@far.test")).toMatch(/^554 5\.7\.1 /);
  const reply = await client.offer("ann", "spam@far.test");
  await expect
    .poll(() => site.read("rejects").match(/(?<=reject: ).*?(rejected|denied)/g))
    .toEqual([
      "RCPT from unknown[127.0.0.2]: 554 5.7.1 <a@far.test>: Relay access denied",
      `MAIL from unknown[127.0.0.2]: ${reply.slice(0, 9)} <spam@far.test>: Sender address rejected`,
    ]);
});
