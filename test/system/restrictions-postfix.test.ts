// Generated restriction lists and access tables go to a real Postfix and to their import, which must answer alike.
// RESTRICTION_SEEDS=1-50 tries more seeds.

import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { crc32 } from "node:zlib";
import { expect, onTestFinished, test } from "vitest";
import { parse } from "yaml";
import { freePort, startPostfix } from "../support/daemons.ts";
import { Site } from "../support/site.ts";
import { Client } from "../support/wire.ts";
import { createRandom } from "../support/random.ts";

const LISTENERS = 12;
const PROBES_PER_LISTENER = 14;

const CLIENTS = ["127.0.0.1", "127.0.0.9", "127.0.1.5", "127.0.1.6", "127.2.0.1"];
const HELOS = [
  "mx.far.test",
  "a.spam.test",
  "laptop",
  "[127.0.0.9]",
  "[300.1.1.1]",
  "bad-.test",
  "127.0.0.9",
  "",
];
const SENDERS = [
  "eve@far.test",
  "Eve+x@Far.test",
  "x@a.spam.test",
  "eve@nodots",
  "",
  "ann@corp.test",
  "ghost@corp.test",
];
const RECIPIENTS = [
  "ann@corp.test",
  "ann+x@corp.test",
  "bob@corp.test",
  "ghost@corp.test",
  "jo@far.test",
  "jo@nodots",
];

const KEYS = {
  client: ["127.0.0.9", "127.0.1", "127.0.1.5", "127.2", "127", "unknown"],
  helo: ["mx.far.test", "far.test", ".far.test", "spam.test", ".spam.test", "laptop", "test"],
  sender: [
    "eve@far.test",
    "eve+x@far.test",
    "eve@",
    "eve+x@",
    "far.test",
    "spam.test",
    ".spam.test",
    "<>",
    "test",
  ],
  recipient: ["ann@corp.test", "ann+x@corp.test", "ann@", "corp.test", "far.test", "jo@", ".test"],
};
const PATTERNS = {
  client: ["/^127\\.0\\.1/", "/^unknown$/", "/\\.9$/"],
  helo: ["/spam/", "/^test$/", "/^\\[/"],
  sender: ["/^eve@/", "/^far\\.test$/", "/^<>$/", "/spam/"],
  recipient: ["/^ann@/", "/^corp/", "/far\\.test$/"],
};
const NETWORKS = ["127.0.1.5", "127.0.1.0/24", "127.0.0.8/29", "127.2.0.0/16"];
const ACTIONS = [
  "OK",
  "OK",
  "DUNNO",
  "dunno",
  "REJECT",
  "reject 5.1.1 no",
  "DEFER",
  "DEFER_IF_PERMIT",
  "DEFER_IF_REJECT 4.1.8 later",
  "550 no",
  "452 5.2.2 full",
  "553 5.1.7 who",
  "HOLD",
  "WARN",
  "INFO x",
  "PREPEND X-Mark: 1",
  "DISCARD",
  "1234",
  "permit",
  "strict",
  "reject_non_fqdn_sender, permit_mynetworks",
  "no_such_rule",
];
const RULES = [
  "permit_mynetworks",
  "permit_sasl_authenticated",
  "permit_auth_destination",
  "reject_unauth_destination",
  "reject_invalid_helo_hostname",
  "reject_non_fqdn_helo_hostname",
  "reject_non_fqdn_sender",
  "reject_non_fqdn_recipient",
  "reject_unlisted_recipient",
  "reject_unlisted_sender",
  "reject_unauth_pipelining",
  "reject_multi_recipient_bounce",
  "defer_if_reject",
  "strict",
  "lenient",
];
const RARE_RULES = ["permit", "reject", "defer", "defer_if_permit", "reject_plaintext_session"];

/** Its answer depends on the attributes, so that a wrong one shows. */
async function startPolicyServer(): Promise<number> {
  const used = /^(protocol_state|client_address|helo_name|sender|recipient|recipient_count)=/;
  const server = createServer((socket) => {
    let lines: string[] = [];
    socket.on("error", () => {});
    createInterface(socket).on("line", (line) => {
      if (used.test(line)) lines.push(line);
      if (line !== "") return;
      const sum = crc32(lines.sort().join());
      lines = [];
      socket.write(
        `action=${["DUNNO", "OK", "DEFER_IF_PERMIT grey", "REJECT", "DUNNO", "strict", "DUNNO"][sum % 7]}\n\n`,
      );
    });
  });
  onTestFinished(() => void server.close());
  await once(server.listen(0, "127.0.0.1"), "listening");
  return (server.address() as { port: number }).port;
}

function generateSite(seed: number, policyPort: number) {
  const { below, pick, upTo } = createRandom(seed);
  const files: Record<string, string> = { known: "ann@corp.test x\nbob@corp.test x\n" };
  function tableRule(): string {
    const subject = pick(["client", "helo", "sender", "recipient"] as const);
    const type = pick(["texthash", "texthash", "regexp", subject === "client" ? "cidr" : "texthash"]);
    const keys = { texthash: KEYS[subject], regexp: PATTERNS[subject], cidr: NETWORKS }[type]!;
    const name = `table${Object.keys(files).length}`;
    files[name] = [...new Set(upTo(5, () => pick(keys)))].map((key) => `${key} ${pick(ACTIONS)}\n`).join("");
    return `check_${subject}_access ${type}:$config_directory/${name}`;
  }
  function rule(): string {
    const kind = below(20);
    const prefix = below(10) === 0 ? "warn_if_reject " : "";
    if (kind < 9) return prefix + tableRule();
    if (kind < 11) return `${prefix}check_policy_service inet:127.0.0.1:${policyPort}`;
    const word = pick(kind < 19 ? RULES : RARE_RULES);
    // After a mere warning, Postfix accepts an unknown address. mmdf never does.
    return word.includes("unlisted") ? word : prefix + word;
  }
  // Outside the sender list, Postfix applies reject_unlisted_sender only to the first recipient, and mmdf to all.
  const rules = (limit: number): string =>
    upTo(limit, rule)
      .filter((text) => text !== "reject_unlisted_sender")
      .join(", ");
  function listenerOptions(): Record<string, string> {
    // A bare `permit` before the guard is left out: Postfix would be an open relay, and mmdf is not.
    const beforeGuard = upTo(2, () => pick([tableRule, tableRule, () => "permit_mynetworks"])());
    const guarded = [
      ...beforeGuard,
      pick(["reject_unauth_destination", "defer_unauth_destination"]),
      rules(2),
    ].join(", ");
    const isOldStyle = below(4) === 0;
    return {
      smtpd_client_restrictions: rules(2),
      smtpd_helo_restrictions: rules(2),
      smtpd_sender_restrictions: upTo(3, rule).join(", "),
      smtpd_relay_restrictions: isOldStyle ? "" : guarded,
      smtpd_recipient_restrictions: isOldStyle ? guarded : rules(3),
      smtpd_data_restrictions: rules(1),
      smtpd_end_of_data_restrictions: rules(1),
      smtpd_delay_reject: pick(["yes", "yes", "yes", "no"]),
      smtpd_helo_required: pick(["no", "no", "yes"]),
      smtpd_reject_unlisted_sender: pick(["no", "no", "yes"]),
      smtpd_relay_before_recipient_restrictions: pick(["yes", "no"]),
      parent_domain_matches_subdomains: pick(["smtpd_access_maps", "smtpd_access_maps", "relay_domains"]),
      non_fqdn_reject_code: pick(["504", "550", "450"]),
    };
  }
  const probe = () => ({
    client: pick(CLIENTS),
    helo: pick(HELOS),
    sender: pick(SENDERS),
    recipients: [pick(RECIPIENTS), ...upTo(1, () => pick(RECIPIENTS))],
  });
  const listeners = Array.from({ length: LISTENERS }, () => ({
    options: listenerOptions(),
    probes: Array.from({ length: PROBES_PER_LISTENER }, probe),
  }));
  return { files, listeners };
}

/** Gives the code and the enhanced status code of each reply, up to the one that ends the attempt. */
async function play(
  port: number,
  { client: from, helo, sender, recipients },
  host?: string,
): Promise<string> {
  const client = await Client.dial(port, from, host);
  const replies: string[] = [];
  async function step(name: string, reply: Promise<string>): Promise<boolean> {
    const text = await reply;
    const isAccepted = /^[23]/.test(text);
    replies.push(`${name} ${isAccepted ? "ok" : text.slice(0, name === "greeting" ? 1 : 9)}`);
    return isAccepted;
  }
  let goesOn = await step("greeting", client.reply());
  if (helo) goesOn &&= await step("EHLO", client.say(`EHLO ${helo}`));
  goesOn &&= await step("MAIL", client.say(`MAIL FROM:<${sender}>`));
  let hasRecipient = false;
  for (const recipient of goesOn ? recipients : []) {
    if (await step("RCPT", client.say(`RCPT TO:<${recipient}>`))) hasRecipient = true;
  }
  if (hasRecipient && (await step("DATA", client.say("DATA")))) {
    await step("end", client.say("Subject: x\r\n\r\nx\r\n."));
  }
  client.socket.destroy();
  return replies.join(", ");
}

const [firstSeed, lastSeed = firstSeed] = (process.env.RESTRICTION_SEEDS ?? "1-2").split("-").map(Number);
const seeds = Array.from({ length: lastSeed - firstSeed + 1 }, (_, index) => firstSeed + index);

test.for(seeds)(
  "imported restrictions answer as Postfix does, with seed %i",
  { timeout: 120_000 },
  async (seed, context) => {
    const { files, listeners } = generateSite(seed, await startPolicyServer());
    const site = await Site.create();
    const ports: number[] = [];
    while (ports.length < listeners.length) {
      const port = await freePort();
      if (!ports.includes(port)) ports.push(port);
    }
    const services = listeners.map(({ options }, index) => {
      const lines = Object.entries(options).map(([name, value]) => `  -o { ${name} = ${value} }\n`);
      return `127.0.0.1:${ports[index]} inet n - n - 1 smtpd\n${lines.join("")}`;
    });
    const postfix = await startPostfix(context, {
      relayPort: site.peer.port,
      files,
      services: services.join(""),
      settings: {
        relay_domains: "corp.test",
        relay_recipient_maps: "texthash:$config_directory/known",
        relay_transport: `smtp:[127.0.0.1]:${site.peer.port}`,
        recipient_delimiter: "+",
        smtpd_restriction_classes: "strict, lenient",
        strict: "reject_non_fqdn_helo_hostname, reject_non_fqdn_sender",
        lenient: "permit_mynetworks, warn_if_reject strict",
        smtpd_error_sleep_time: "0",
        smtpd_client_event_limit_exceptions: "static:all",
        in_flow_delay: "0",
        notify_classes: "",
      },
    });

    const imported = site.path("imported.yaml");
    expect(
      (await site.run(["config", "import", "postfix", join(postfix.folder, "etc"), "--output", imported]))
        .status,
    ).toBe(0);
    const config = parse(readFileSync(imported, "utf8"));
    // Postfix has these ports, so each of our listeners gets another IP address.
    const listen = ports.map((port, index) => ({
      ...config.listen.find(({ address }) => address === `127.0.0.1:${port}`),
      address: `127.0.3.${index + 1}:${port}`,
    }));
    const own = {
      user: undefined,
      state: "state",
      accounts: ["postmaster"],
      dns: { servers: [site.dns.address] },
    };
    site.write({ "mmdf.yaml": JSON.stringify({ ...config, ...own, listen }) });
    await site.start();

    const differences: object[] = [];
    const seen = new Set<string>();
    for (const [index, { options, probes }] of listeners.entries()) {
      for (const probe of probes) {
        const wanted = await play(ports[index], probe);
        const got = await play(ports[index], probe, `127.0.3.${index + 1}`);
        seen.add(wanted);
        if (got === wanted) continue;
        const lists = Object.entries(options).map(([name, value]) =>
          `${name}=${value}`.replace(/^smtpd_|\$config_directory\//g, ""),
        );
        const tables = (lists.join().match(/table\d+/g) ?? []).map(
          (name) => `${name}: ${files[name].replaceAll("\n", "; ")}`,
        );
        differences.push({
          probe: JSON.stringify(probe),
          wanted,
          got,
          lists: lists.join(" | "),
          tables: tables.join(" | "),
        });
        break;
      }
    }
    expect(differences).toEqual([]);
    expect(seen.size).toBeGreaterThan(10);
  },
);
