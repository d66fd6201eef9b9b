// Generated messages go through generated header and body checks, in a real Postfix and in its import. Each reply and
// each copy must be the same. CHECK_SEEDS=1-50 tries more seeds.

import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { parse } from "yaml";
import { freePort, startPostfix } from "../support/daemons.ts";
import { Site } from "../support/site.ts";
import { Client } from "../support/wire.ts";
import { createRandom } from "../support/random.ts";

const LISTENERS = 8;
const MESSAGES_PER_LISTENER = 8;

const WORDS = ["red", "green", "blue", "plain", "plain", "caf\xe9", "caf\xc3\xa9"];
const PATTERNS = [
  "/^X-A: (red)/",
  "/^X-[AB]:(.*blue)/",
  "/^X-B: green\\n\\s(\\w+)/",
  "/^Subject: (caf.*)/",
  "/^Content-Type: (text)/",
  "/^Content-Description: (green)/",
  "/^MIME-Version: (1)/",
  "/^(green) /",
  "/^(blue)$/",
  "/^(caf[\\x80-\\xff]+) red/",
  "/^--(inner)--/",
];
const RECEIVED_RULES = [
  "/^Received:.*\\(Postfix\\) with ESMTP id/ IGNORE",
  "/^Received: from \\S+ \\(unknown \\[([\\d.]+)\\]\\)\\s+by (\\S+)/ REPLACE X-Client: $1 $2",
  "/^\\s*Received:[^\\n]*(\\n.*ESMTP)/ REPLACE X-Hidden: nobody$1",
];
const LINE_ACTIONS = [
  "IGNORE",
  "strip it",
  "PREPEND X-Before: $1",
  "PREPEND no header",
  "REPLACE X-New: $1",
  "REPLACE no header",
  "WARN",
  "INFO x",
  "DUNNO",
  "OK",
  "NONSENSE",
];
const MESSAGE_ACTIONS = [
  "REJECT",
  "REJECT 4.7.9 later",
  "REJECT 5.6.1 never",
  "HOLD",
  "DISCARD",
  "PASS",
  "REDIRECT moved@far.test",
  "REDIRECT nodomain",
  "BCC watch@far.test",
  "FILTER scan:",
];
const SENDERS = ["eve@far.test", "Eve+x@far.test", "jo@far.test", "jo@else.test", ""];
const RECIPIENTS = ["ann@corp.test", "ann+x@corp.test", "bob+y@corp.test", "cy@mx.postfix.test"];
const BCC_KEYS = [
  "eve@far.test",
  "eve+x@far.test",
  "@far.test",
  "ann@corp.test",
  "ann+x@corp.test",
  "@corp.test",
  "cy",
  "bob",
];

function generateSite(seed: number) {
  const { below, pick, upTo } = createRandom(seed);

  const files: Record<string, string> = {};
  function table(type: string, lines: string[]): string {
    const name = `table${Object.keys(files).length}`;
    files[name] = `${lines.join("\n")}\n`;
    return `${type}:$config_directory/${name}`;
  }
  function checks(actions = [...LINE_ACTIONS, ...LINE_ACTIONS, ...MESSAGE_ACTIONS]): string {
    const rules = PATTERNS.filter(() => below(2) === 0).map((pattern) => `${pattern} ${pick(actions)}`);
    return table("pcre", [...rules, ...upTo(1, () => pick(RECEIVED_RULES))]);
  }
  function copies(prefix: string): string {
    const keys = new Set(upTo(5, () => pick(BCC_KEYS)));
    return table(
      "texthash",
      [...keys].map((key, index) => `${key} ${prefix}${index}@far.test`),
    );
  }
  const options = (): Record<string, () => string> => ({
    header_checks: checks,
    mime_header_checks: () => pick([checks, () => ""])(),
    nested_header_checks: () => pick([checks, () => ""])(),
    body_checks: checks,
    body_checks_size_limit: () => pick(["0", "15", "30"]),
    disable_mime_input_processing: () => pick(["yes", "no", "no"]),
    sender_bcc_maps: () => copies("s"),
    recipient_bcc_maps: () => copies("r"),
    always_bcc: () => pick(["all@far.test", ""]),
  });
  const someOptions = (): Record<string, string> =>
    Object.fromEntries(
      Object.entries(options())
        .filter(() => below(3) === 0)
        .map(([name, make]) => [name, make()]),
    );

  const header = (): string =>
    pick(["X-A:", "X-B:", "X-B:", "Subject:", "Content-Description:"]) +
    ` ${pick(WORDS)}${pick(["", "", `\n\t${pick(WORDS)}`])}\n`;
  const text = (): string =>
    upTo(5, () => pick([pick(WORDS), `${pick(WORDS)} ${pick(WORDS)}`, "", "X-A: red"]) + "\n").join("");
  function entity(boundaries: string[]): string {
    const [boundary, ...others] = boundaries;
    const headers = upTo(3, header).join("");
    const kind = boundary ? below(5) : 0;
    if (kind === 0) return `${headers}${pick(["", "Content-Type: text/plain\n"])}\n${text()}`;
    if (kind === 1) return `${headers}Content-Type: message/rfc822\n\n${entity(others)}`;
    const type = pick(["multipart/mixed", "Multipart/Mixed (note)", "multipart/digest"]);
    const parameter = pick([` boundary=${boundary}`, `\n boundary="${boundary}"`]);
    const parts = upTo(3, () => `--${boundary}\n${entity(others)}`).join("");
    const end = pick([`--${boundary}--\n`, `--${boundary}--\n`, ""]);
    return `${headers}Content-Type: ${type};${parameter}\n\n${text()}${parts}${end}${text()}`;
  }
  let count = 0;
  const message = () => {
    const id = `m${count++}`;
    return {
      id,
      sender: pick(SENDERS),
      recipients: [...new Set([pick(RECIPIENTS), pick(RECIPIENTS)])],
      text: `X-Id: ${id}\nMIME-Version: 1.0\n${entity(["outer", "inner", "deep"])}last\n`,
    };
  };
  const shared = {
    ...someOptions(),
    header_checks: checks(),
    smtp_header_checks: checks(["IGNORE", "DUNNO", "PREPEND X-Out: $1"]),
  };
  const listeners = Array.from({ length: LISTENERS }, () => ({
    cleanup: someOptions(),
    overrides: pick(["", "", "", "", "no_header_body_checks", "no_address_mappings"]),
    messages: Array.from({ length: MESSAGES_PER_LISTENER }, message),
  }));
  return { files, shared, listeners };
}

/** Takes what the peer has received, and describes the copies of each message. */
function takeCopies(site: Site): Record<string, object> {
  const copies: Record<string, { to: string[]; texts: string[] }> = {};
  for (const { recipients, text } of site.peer.received.splice(0)) {
    const copy = (copies[/^X-Id: (\w+)/m.exec(text)?.[1] ?? ""] ??= { to: [], texts: [] });
    copy.to = [...new Set([...copy.to, ...recipients])].sort();
    // Postfix's SMTP client sends a bare LF if the text of a PREPEND has several lines.
    const lines = text.replace(/\r?\n/g, "\r\n");
    copy.texts = [...new Set([...copy.texts, lines.replace(/^Received:.*\r\n(\t.*\r\n)*/m, "Received\r\n")])];
  }
  return copies;
}

const [firstSeed, lastSeed = firstSeed] = (process.env.CHECK_SEEDS ?? "1-2").split("-").map(Number);
const seeds = Array.from({ length: lastSeed - firstSeed + 1 }, (_, index) => firstSeed + index);

test.for(seeds)(
  "imported checks and blind copies work as in Postfix, with seed %i",
  { timeout: 120_000 },
  async (seed, context) => {
    const { files, shared, listeners } = generateSite(seed);
    const site = await Site.create();
    const ports = new Set<number>();
    while (ports.size < listeners.length) ports.add(await freePort());
    const services = [...ports].map((port, index) => {
      const { cleanup, overrides } = listeners[index];
      const options = Object.entries(cleanup).map(([name, value]) => ` -o ${name}=${value}`);
      return `127.0.0.1:${port} inet n - n - 1 smtpd -o cleanup_service_name=clean${index} -o receive_override_options=${overrides}
clean${index} unix n - n - 0 cleanup${options.join("")}\n`;
    });
    const relay = `[127.0.0.1]:${site.peer.port}`;
    const postfix = await startPostfix(context, {
      files,
      services: `${services.join("")}scan unix - - n - - smtp -o smtp_header_checks=$scan_mark\n`,
      settings: {
        ...shared,
        scan_mark: "regexp:{{/^X-Id:/ PREPEND X-Scanned: yes}}",
        default_transport: "smtp",
        relayhost: relay,
        default_filter_nexthop: relay,
        recipient_delimiter: "+",
        local_header_rewrite_clients: "",
        smtputf8_enable: "no",
        disable_mime_output_conversion: "yes",
        in_flow_delay: "0",
      },
    });

    const imported = site.path("imported.yaml");
    const importArguments = [
      "config",
      "import",
      "postfix",
      join(postfix.folder, "etc"),
      "--output",
      imported,
    ];
    expect((await site.run(importArguments)).status).toBe(0);
    const config = parse(readFileSync(imported, "utf8"));
    const listen = [...ports].map((port) => {
      const own = config.listen.find(({ address }) => address === `127.0.0.1:${port}`);
      return { ...own, address: `127.0.3.1:${port}` };
    });
    const own = {
      user: undefined,
      state: "state",
      accounts: ["postmaster"],
      dns: { servers: [site.dns.address] },
    };
    site.write({ "mmdf.yaml": JSON.stringify({ ...config, ...own, listen }) });
    await site.start();

    async function sendAll(host: string): Promise<Record<string, string>> {
      const replies: Record<string, string> = {};
      for (const [index, port] of [...ports].entries()) {
        const client = await Client.dial(port, "127.0.0.1", host);
        await client.reply();
        await client.say("EHLO client.test");
        for (const { id, sender, recipients, text } of listeners[index].messages) {
          // With these headers, mmdf has none to add for a trusted client.
          const complete = `From: a@far.test\nDate: Fri, 1 Jan 2027 00:00:00 +0000\nMessage-ID: <${id}@far.test>\n${text}`;
          replies[id] = (await client.send(recipients, complete, sender)).replace(/^250.*/, "250");
        }
        client.socket.destroy();
      }
      return replies;
    }
    const inPostfixQueue = (name: string): string[] =>
      readdirSync(join(postfix.folder, "spool", name), { recursive: true, encoding: "utf8" }).filter(
        (file) => file.length > 5,
      );

    const wantedReplies = await sendAll("127.0.0.1");
    await expect.poll(() => ["incoming", "active", "deferred"].flatMap(inPostfixQueue)).toEqual([]);
    const wanted = takeCopies(site);
    const replies = await sendAll("127.0.3.1");
    await expect
      .poll(async () => (await site.queue()).filter(({ queue_name }) => queue_name !== "hold"))
      .toEqual([]);
    const got = takeCopies(site);
    for (const { cleanup, overrides, messages } of listeners) {
      const settings = JSON.stringify({ ...shared, ...cleanup, overrides }).replace(
        /\$config_directory\/(\w+)/g,
        (_, name) => `\n${files[name]}`,
      );
      for (const { id, text } of messages) {
        expect([replies[id], got[id]], `${settings}\n${text}`).toEqual([wantedReplies[id], wanted[id]]);
      }
    }
    expect(await site.queue()).toHaveLength(inPostfixQueue("hold").length);
    expect(Object.keys(wanted).length).toBeGreaterThan(10);
  },
);
