// `mmdf plan --log` on the log that a real Postfix writes, with the import of that Postfix's configuration.

import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { expect, onTestFinished, test } from "vitest";
import { parse } from "yaml";
import { freePort, startPostfix } from "../support/daemons.ts";
import { PATH } from "../support/needs.ts";
import { offerMessage, readPlan } from "../support/plan.ts";
import { run, Site } from "../support/site.ts";
import { Client } from "../support/wire.ts";

const OUTSIDER = "127.0.0.9";

/** Speaks just enough of Dovecot's protocol for Postfix to turn SMTP AUTH on. XCLIENT then names the user. */
async function startSaslServer(): Promise<number> {
  const server = createServer((socket) => {
    socket.on("error", () => {}).write("VERSION\t1\t1\nMECH\tPLAIN\tplaintext\nSPID\t1\nCUID\t1\nDONE\n");
  });
  onTestFinished(() => void server.close());
  await once(server.listen(0, "127.0.0.1"), "listening");
  return (server.address() as { port: number }).port;
}

test.for(["no", "yes"])(
  "the import treats mail as Postfix did, with long queue IDs: %s",
  async (longIds, context) => {
    const site = await Site.create();
    const [submission, filtered, reinjection] = [await freePort(), await freePort(), await freePort()];
    const postfix = await startPostfix(context, {
      settings: {
        enable_long_queue_ids: longIds,
        mydestination: "corp.test",
        myorigin: "corp.test",
        default_transport: "smtp",
        relayhost: `[127.0.0.1]:${site.peer.port}`,
        recipient_delimiter: "+",
        alias_maps: "hash:$config_directory/aliases",
        mail_spool_directory: "$virtual_mailbox_base/",
        virtual_alias_maps: "texthash:$config_directory/virtual",
        virtual_mailbox_maps: "inline:{ann@postfix.test=box/, bob@postfix.test=box/}",
        recipient_bcc_maps: "inline:{bob@postfix.test=copy@far.test}",
        header_checks: "regexp:$config_directory/headers",
        smtpd_helo_restrictions: "reject_non_fqdn_helo_hostname",
        smtpd_sender_restrictions: "check_sender_access texthash:$config_directory/senders",
        smtpd_error_sleep_time: 0,
      },
      files: {
        aliases: 'team: nobody, jo@far.test, "|cat >/dev/null"\n',
        virtual: "sales@postfix.test ann@postfix.test, rep@far.test\n",
        senders: "spam.test REJECT no\nheld.test HOLD\ngone.test DISCARD\n",
        headers: "/^Subject: pills/ REJECT no pills\n",
      },
      services: `127.0.0.1:${submission} inet n - n - - smtpd
  -o syslog_name=postfix/submission -o smtpd_authorized_xclient_hosts=127.0.0.1 
  -o smtpd_sasl_auth_enable=yes -o smtpd_sasl_type=dovecot -o smtpd_sasl_path=inet:127.0.0.1:${await startSaslServer()}
127.0.0.1:${filtered} inet n - n - - smtpd
  -o syslog_name=postfix/${filtered} -o content_filter=scan:[127.0.0.1]:${reinjection}
  -o receive_override_options=no_address_mappings
127.0.0.1:${reinjection} inet n - n - - smtpd
  -o content_filter= -o myhostname=after.postfix.test -o smtpd_authorized_xforward_hosts=127.0.0.1
scan unix - - n - - smtp -o smtp_send_xforward_command=yes
`,
    });
    const etc = join(postfix.folder, "etc");
    execFileSync("postalias", ["-c", etc, join(etc, "aliases")], { env: { PATH } });
    async function offer(
      port: number,
      from: string,
      sender: string,
      to: string[],
      commands: string[] = [],
      text?: string,
    ) {
      const client = await Client.greeted(port, from);
      for (const command of ["EHLO mx.far.test", ...commands]) await client.say(command);
      await offerMessage(client, sender, to, text);
      client.socket.destroy();
    }
    const { port } = postfix;
    await Promise.all([
      offer(port, OUTSIDER, "eve@far.test", ["sales@postfix.test", "bob@postfix.test"]),
      offer(port, OUTSIDER, "eve@far.test", ["team@corp.test"]),
      offer(port, OUTSIDER, "eve@far.test", ["ghost@postfix.test"]),
      offer(port, OUTSIDER, "eve@far.test", ["denied@far.test"]),
      offer(port, OUTSIDER, "eve@far.test", ["ann@postfix.test"], ["HELO laptop"]),
      offer(port, OUTSIDER, "eve@far.test", ["ann@postfix.test"], [], "Subject: pills"),
      ...["spam", "held", "gone"].map((name) =>
        offer(port, OUTSIDER, `x@${name}.test`, [`ann+${name}@postfix.test`]),
      ),
      offer(port, "127.0.0.1", "ann@postfix.test", ['"odd> name"@far.test']),
      offer(filtered, OUTSIDER, "eve@far.test", ["sales+scan@postfix.test"]),
      offer(
        submission,
        "127.0.0.1",
        "ann@postfix.test",
        ["login@far.test"],
        ["XCLIENT ADDR=192.0.2.7 NAME=laptop.far.test LOGIN=ann", "EHLO laptop.far.test"],
      ),
      run(["/usr/sbin/sendmail", "-C", etc, "-f", "ann@postfix.test", "missing"], {
        input: "\nhello\n",
        env: { PATH },
      }),
    ]);
    // If pickup misses sendmail's signal, it looks again after 60 seconds. The pattern shows the log if this fails.
    await expect.poll(() => postfix.log(), { timeout: 75_000 }).toMatch(/(?:: removed\n[^]*?){9}/);
    const log = postfix.log();
    expect(log.match(/: removed/g)).toHaveLength(9);

    await site.run(["config", "import", "postfix", etc, "--output", site.path("imported.yaml")]);
    const imported = parse(readFileSync(site.path("imported.yaml"), "utf8"));
    async function plan(
      changes: object,
      files: Record<string, string | Buffer>,
      flags: string[] = [],
      input = "",
    ) {
      const config = { ...imported, state: "state", dns: { servers: [site.dns.address] }, ...changes };
      site.write({ "new.yaml": JSON.stringify(config, null, 2), ...files });
      const logs = input ? ["-"] : Object.keys(files).map((name) => site.path(name));
      const listener = `submission=127.0.0.1:${submission}`;
      const result = await site.run(
        ["plan", site.path("new.yaml"), "--json", "--listener", listener, ...flags, "--log", ...logs],
        input,
      );
      return readPlan(result);
    }

    const same = await plan({}, { "mail.log": log });
    expect(same, same.stdout + log).toMatchObject({ fates: [], status: 0 });
    expect(same.stderr).toContain("Replayed 14 messages with 16 recipients");
    expect(same.stderr).toMatch(/\n {2}HELO rules \(.*new.yaml:\d+\)/);
    expect(same.stderr).toContain("may be due to header and body checks: 1 recipient");
    if (longIds === "yes") return;

    // Each of these is a way in which an import could be wrong.
    const smtp = { ...imported.channels.smtp, relay: "127.0.0.1:1" };
    const moved = await plan({ channels: { ...imported.channels, smtp } }, { "mail.log": log });
    expect(moved.changed.map(({ address }) => address).sort()).toEqual([
      '"odd> name"@far.test',
      "copy@far.test",
      "login@far.test",
      "sales+scan@postfix.test",
      "sales@postfix.test",
      "team@corp.test",
    ]);
    const listen = imported.listen.map((entry) => entry.address ?? entry);
    const bare = await plan({ listen, restrictions: undefined, logins: undefined }, { "mail.log": log });
    expect(bare.fates, bare.stderr).toEqual(
      expect.arrayContaining([
        "ann+gone@postfix.test discard accept",
        "ann+held@postfix.test hold accept",
        "ann+spam@postfix.test reject accept",
        "ann@postfix.test reject accept",
        "login@far.test accept reject",
        "sales+scan@postfix.test accept accept",
      ]),
    );

    const records = [...log.matchAll(/^\w+ +\d+ \S+ (\S+) (\S+)\[(\d+)\]: (.*)$/gm)];
    const format = (write: (...fields: string[]) => string) =>
      records.map(([, ...fields]) => `${write(...fields)}\n`);
    const rsyslog = format(
      (host, tag, pid, text) => `2027-01-02T10:00:00.123456+01:00 ${host} ${tag}[${pid}]: ${text}`,
    );
    const journal = format((host, tag, pid, text) =>
      JSON.stringify({ _HOSTNAME: host, SYSLOG_IDENTIFIER: tag, _PID: pid, MESSAGE: text }),
    );
    const second = format(
      (host, tag, pid, text) => `<22>1 2027-01-02T10:00:00Z ${host} out-${tag} ${pid} - - ${text}`,
    );
    const rotated = {
      "mail.log": rsyslog.slice(70).join(""),
      "mail.log.1": rsyslog.slice(35, 70).join(""),
      "mail.log.2.gz": gzipSync(rsyslog.slice(0, 35).join("")),
    };
    const both = { "both.log": `-- Boot 1 --\n${log}${second.join("")}` };
    for (const result of [
      await plan({}, rotated),
      await plan({}, {}, [], journal.join("")),
      await plan({}, both, ["--instance", "out-postfix"]),
    ]) {
      expect(result).toEqual(same);
    }
    const truncated = await plan({}, { "mail.log": log.replace(/; from=<x@spam.test>.*/, "") });
    expect(truncated).toMatchObject({
      status: 0,
      stderr: expect.stringContaining("does not name the recipients: 1"),
    });
    expect(await plan({}, both)).toMatchObject({ status: 64, stderr: expect.stringContaining("--instance") });
    expect(await plan({}, { "cut.gz": gzipSync(log).subarray(0, 200) })).toMatchObject({ status: 65 });
    expect(await plan({}, { notes: "hello\n" })).toMatchObject({
      status: 65,
      stderr: expect.stringContaining("notes"),
    });
  },
);

test("non-breaking spaces are read, and damaged lines are counted", async () => {
  const site = await Site.create();
  const logOf = (id: string) =>
    [
      `pickup[1]: ${id}: uid=0 from=<ann>`,
      `qmgr[2]: ${id}: from=<ann@oak.test>, size=1, nrcpt=1 (queue active)`,
      `local[3]: ${id}: to=<bob@oak.test>, relay=local, delay=0, dsn=2.0.0, status=sent (delivered to maildir)`,
      `qmgr[2]: ${id}: removed`,
    ]
      .map((line) => `Jan  2 10:00:00 mx postfix/${line}\n`)
      .join("");
  function plan(second: string) {
    site.write({ "mail.log": logOf("AAAAAA") + second });
    return site.run(["plan", site.path("mmdf.yaml"), "--log", site.path("mail.log")]);
  }
  const log = logOf("BBBBBB");
  expect(await plan(log.replaceAll(" ", "\u00a0"))).toMatchObject({
    status: 0,
    stdout: expect.stringContaining("Replayed 2 messages"),
  });
  for (const damaged of [
    log.replace(/ dsn=.*/, ""),
    log.replace(", relay", ",\trelay"),
    log.replace("local[3]:", "local[3"),
  ]) {
    expect(await plan(damaged)).toMatchObject({
      status: 75,
      stdout: expect.stringMatching(/Could not read 1 line .*mail\.log:7,/),
    });
  }
});

test("a long log, with mail that never ends and changes that never repeat, needs little memory", async () => {
  const site = await Site.create();
  const count = 60_000;
  const lines = Array.from({ length: count }, (_, index) => {
    const start = `Jan  2 10:00:00 mx postfix/qmgr[1]: ${(0x100000 + index).toString(16).toUpperCase()}:`;
    const delivery = `to=<u${index}@oak.test>, relay=local, delay=0, dsn=4.2.2, status=deferred (full)`;
    return `${start} from=<>, size=1\n${start.replace("qmgr", "local")} ${delivery}\n`;
  });
  site.write({ "mail.log": lines.join("") });
  const command = site.command(["plan", site.path("mmdf.yaml"), "--log", site.path("mail.log")]);
  const { stdout, stderr } = await run(command, {
    env: { ...site.env, NODE_OPTIONS: "--max-old-space-size=100" },
  });
  expect(stdout.slice(-200), stderr).toContain(`${count} would be treated differently`);
  expect(stdout.match(/^u\d+@/gm)).toHaveLength(count);
});
