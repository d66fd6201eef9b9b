// Sends mixed mail through a scratch instance while killing it at random, and then accounts for every message.
// The last two fifths of the messages are sent with no kills, to show whether memory or descriptors leak.
// usage: npm run soak [MESSAGES [KILLS]]

import { spawn } from "node:child_process";
import { randomBytes, randomInt } from "node:crypto";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import * as fs from "node:fs";
import { connect, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";

const [MESSAGES = 200_000, KILLS = 120] = process.argv.slice(2).map(Number);
const MESSAGES_WITH_KILLS = Math.floor(MESSAGES * 0.6);
/** This many keep the daemon busy enough to use its writer thread. */
const CLIENTS = 64;
const STALL_TIMEOUT_MS = 120_000;
const MMDF = fileURLToPath(new URL("../bin/mmdf", import.meta.url));
/** A daemon that is about to be killed does not live long enough to start session threads, unless this is preloaded. */
const SEEM_BUSY = fileURLToPath(new URL("../test/support/busy-daemon.cjs", import.meta.url));

const folder = fs.mkdtempSync(join(tmpdir(), "mmdf-soak-"));
const inFolder = (...parts) => join(folder, ...parts);
const listFiles = (path) => (fs.existsSync(inFolder(path)) ? fs.readdirSync(inFolder(path)) : []);
const env = { PATH: process.env.PATH, HOME: folder, MMDF_CONFIG: inFolder("mmdf.yaml") };

// The mail. Everything about a message is derived from its number. The moduli share no factor, so every
// combination occurs.

const RECIPIENT_BY_KIND = {
  relayed: "a@far.test",
  maildir: "ann@oak.test",
  mbox: "box@oak.test",
  deferred: "later@far.test",
  bounced: "nobody@far.test",
  forwarded: "team@oak.test",
};
const SHARES = { relayed: 8, maildir: 4, mbox: 2, deferred: 2, bounced: 2, forwarded: 2 };
const KINDS = Object.entries(SHARES).flatMap(([kind, share]) => Array(share).fill(kind));
const kindOf = (number) => KINDS[number % KINDS.length];

function submissionMethodOf(number) {
  if (number % 401 === 0) return "sendmail";
  return number % 7 === 0 ? "drop file" : "SMTP";
}

const bodyOf = (number) => `${`line of ${number} `.padEnd(63, "x")}\n`.repeat(number % 51 ? 30 : 2400);
const contentOf = (number) => `Subject: soak ${number}\n\n${bodyOf(number)}`;
const senderOf = (number) => `s${number}@far.test`;

const acknowledged = new Uint8Array(MESSAGES);
const copies = new Uint8Array(MESSAGES);
const faults = [];
let arrivals = 0;

/** Counts a delivered message, which must be intact and of an expected kind. `text` has LF line ends. */
function recordArrival(text, expectedKinds) {
  const number = Number(/^Subject: soak (\d+)$/m.exec(text)?.[1]);
  const isWhole = expectedKinds.includes("bounced")
    ? text.includes("Status: 5.1.1")
    : text.slice(text.indexOf("\n\n") + 2) === bodyOf(number);
  if (isWhole && expectedKinds.includes(kindOf(number))) copies[number]++;
  else {
    faults.push(
      `torn or astray among the ${expectedKinds.join(", ")}: ${JSON.stringify(text.slice(0, 400))}`,
    );
  }
  arrivals++;
}

// The destinations: a relay host, a Maildir and an mbox.

const deferredOnce = new Set();

function serveRelayClient(socket) {
  let unread = "";
  let sender = "";
  let hasRecipient = false;
  let inData = false;
  function answer(line) {
    if (line.startsWith("EHLO")) return "250-far.test\r\n250 PIPELINING";
    if (line.startsWith("MAIL")) {
      sender = /<(.*?)>/.exec(line)[1];
      hasRecipient = false;
    }
    if (line.includes(RECIPIENT_BY_KIND.bounced)) return "550 5.1.1 no such user";
    if (line.includes(RECIPIENT_BY_KIND.deferred) && !deferredOnce.has(sender)) {
      deferredOnce.add(sender);
      return "451 4.2.0 later";
    }
    if (line.startsWith("RCPT")) hasRecipient = true;
    inData = line === "DATA" && hasRecipient;
    if (line === "DATA") return inData ? "354 go on" : "554 no recipients";
    return line === "QUIT" ? "221 bye" : "250 ok";
  }
  socket.setEncoding("latin1").write("220 far.test\r\n");
  socket.on("error", () => {});
  socket.on("data", (chunk) => {
    unread += chunk;
    let replies = "";
    for (;;) {
      const terminator = inData ? "\r\n.\r\n" : "\r\n";
      const end = unread.indexOf(terminator);
      if (end < 0) break;
      const part = unread.slice(0, end);
      unread = unread.slice(end + terminator.length);
      if (inData) {
        const expectedKinds = sender === "" ? ["bounced"] : ["relayed", "deferred", "forwarded"];
        recordArrival(`${part.replaceAll("\r\n", "\n")}\n`, expectedKinds);
        inData = false;
        replies += "250 taken\r\n";
      } else replies += `${answer(part)}\r\n`;
    }
    if (replies) socket.write(replies);
  });
}

function readMaildir() {
  for (const name of listFiles("mail/ann/new")) {
    recordArrival(fs.readFileSync(inFolder("mail/ann/new", name), "latin1"), ["maildir"]);
    fs.rmSync(inFolder("mail/ann/new", name));
  }
}

async function readMbox() {
  let entry = "";
  for await (const line of createInterface(fs.createReadStream(inFolder("mail/box"), "latin1"))) {
    if (line.startsWith("From ") && entry) recordArrival(entry.slice(0, -1), ["mbox"]);
    entry = `${line.startsWith("From ") ? "" : entry}${line}\n`;
  }
  recordArrival(entry.slice(0, -1), ["mbox"]);
}

// The daemon.

let daemon;
/** Resolves to the daemon's port once it is listening. */
let listening;
let kills = 0;
let connectionsOnThreads = 0;

function start() {
  const preload = randomInt(4) === 0 ? [] : ["--require", SEEM_BUSY];
  const child = spawn(process.execPath, [...preload, MMDF, "serve"], {
    env: { ...env, TEST_CORES: "3" },
    stdio: ["ignore", "pipe", "pipe"],
  });
  daemon = child;
  child.on("exit", (status, signal) => {
    if (!child.killed) finish(`the daemon ended by itself (${status ?? signal})`);
  });
  return new Promise((resolve) => {
    for (const output of [child.stdout, child.stderr]) {
      createInterface(output).on("line", (line) => {
        if (line.includes('"started"')) resolve(Number(JSON.parse(line).listen[0].split(":")[1]));
        else if (line.includes('"test: moved"')) connectionsOnThreads++;
        else if (isUnexpectedLogLine(line)) faults.push(`logged: ${line}`);
      });
    }
  });
}

async function kill() {
  daemon.kill("SIGKILL");
  await once(daemon, "exit");
  kills++;
}

async function crash() {
  await kill();
  // One time in five, kill it again in the middle of its recovery.
  if (randomInt(5) === 0) await Promise.race([start(), sleep(randomInt(200, 900))]).then(kill);
  return start();
}

// The senders.

async function connectToDaemon() {
  const socket = connect({ host: "127.0.0.1", port: await listening, noDelay: true });
  socket.on("error", () => {});
  const input = createInterface(socket).on("error", () => {});
  socket.on("close", () => input.close());
  const lines = input[Symbol.asyncIterator]();
  /** Sends `text`, and throws unless the replies have these codes. */
  return async function exchange(text, ...codes) {
    socket.write(text);
    while (codes.length > 0) {
      const { value = "" } = await lines.next();
      const isContinuation = value[3] === "-";
      if (isContinuation) continue;
      if (value.startsWith(codes.shift())) continue;
      socket.destroy();
      if (value !== "") faults.push(`refused: ${value}`);
      throw new Error(value);
    }
  };
}

/**
 * Writes a drop file as sendmail does. Running sendmail for all of these would only measure Node's start-up.
 */
function writeDropFile(number) {
  const token = randomBytes(10).toString("hex");
  const recipients = [{ address: RECIPIENT_BY_KIND[kindOf(number)] }];
  const envelope = JSON.stringify({ format: 1, token, sender: senderOf(number), options: {}, recipients });
  const temporary = inFolder("state/drop", `draft-${token}`);
  fs.writeFileSync(temporary, `${envelope}\n${contentOf(number).replaceAll("\n", "\r\n")}`);
  fs.renameSync(temporary, inFolder("state/drop", `soak-${token}`));
}

async function runMmdf(args, input = "") {
  const child = spawn(process.execPath, [MMDF, ...args], { env, stdio: ["pipe", "pipe", 2] });
  child.stdin.end(input);
  const [output, [status]] = await Promise.all([child.stdout.toArray(), once(child, "close")]);
  if (status !== 0) finish(`${args.join(" ")} ended with status ${status}`);
  return Buffer.concat(output).toString();
}

let sent = 0;
/**
 * Counts the times that a message's final dot got no reply. The sender then tries again, and any duplicate
 * is caused by SMTP itself and not by mmdf.
 */
const unanswered = new Uint8Array(MESSAGES);

/** Sends one message over SMTP, reconnecting until it is accepted. `client.exchange` is the open session, if any. */
async function sendOverSmtp(client, number) {
  const from = senderOf(number);
  const to = RECIPIENT_BY_KIND[kindOf(number)];
  let isAccepted = false;
  while (!isAccepted) {
    try {
      if (!client.exchange) {
        client.exchange = await connectToDaemon();
        await client.exchange("", "220");
        await client.exchange("EHLO client.test\r\n", "250");
      }
      await client.exchange(`MAIL FROM:<${from}>\r\nRCPT TO:<${to}>\r\nDATA\r\n`, "250", "250", "354");
      unanswered[number]++;
      await client.exchange(`${contentOf(number).replaceAll("\n", "\r\n")}.\r\n`, "250");
      unanswered[number]--;
      isAccepted = true;
      if (randomInt(50) === 0) {
        await client.exchange("QUIT\r\n", "221");
        client.exchange = undefined;
      }
    } catch {
      client.exchange = undefined;
    }
  }
}

async function runSender() {
  const client = { exchange: undefined };
  while (sent < MESSAGES) {
    const number = sent++;
    const method = submissionMethodOf(number);
    if (method === "SMTP") await sendOverSmtp(client, number);
    else if (method === "drop file") writeDropFile(number);
    else {
      await runMmdf(
        ["sendmail", "-f", senderOf(number), RECIPIENT_BY_KIND[kindOf(number)]],
        contentOf(number),
      );
    }
    acknowledged[number] = 1;
  }
}

// The run.

const startedAt = Date.now();
const printRow = (...cells) => console.log(cells.map((cell) => String(cell).padStart(12)).join(""));

/** Polls `condition`, and fails the run if no message is sent or arrives for STALL_TIMEOUT_MS. */
async function waitUntil(condition) {
  let progress = sent + arrivals;
  let progressAt = Date.now();
  while (!(await condition())) {
    if (progress !== sent + arrivals) {
      progress = sent + arrivals;
      progressAt = Date.now();
    } else if (Date.now() - progressAt > STALL_TIMEOUT_MS) {
      finish("nothing moves");
    }
    await sleep(20);
  }
}

async function killAtRandom() {
  const moments = Array.from({ length: KILLS }, () => randomInt(MESSAGES_WITH_KILLS)).sort((a, b) => a - b);
  for (const moment of moments) {
    await waitUntil(() => sent >= moment);
    await sleep(randomInt(100));
    listening = crash();
    await listening;
  }
}

async function reportResourceUse() {
  printRow("seconds", "sent", "kills", "resident MB", "descriptors");
  for (let step = 1; step <= 25; step++) {
    await waitUntil(() => sent >= (MESSAGES * step) / 25);
    do await listening;
    while (daemon.killed);
    const resident = /VmRSS:\s*(\d+)/.exec(fs.readFileSync(`/proc/${daemon.pid}/status`, "utf8"))[1];
    const descriptors = fs.readdirSync(`/proc/${daemon.pid}/fd`).length;
    printRow(
      Math.round((Date.now() - startedAt) / 1000),
      sent,
      kills,
      Math.round(resident / 1024),
      descriptors,
    );
  }
}

/**
 * True for an error or a line that is not JSON. One error is expected: the daemon logs a delivery that was
 * in flight during two kills in a row.
 */
function isUnexpectedLogLine(line) {
  return (
    /"level":"(error|fatal)"|thread failed|^[^{]/.test(line) &&
    !line.includes('"in flight when the daemon ended"')
  );
}

function accountForMessages() {
  const table = {};
  for (let number = 0; number < MESSAGES; number++) {
    const kind = kindOf(number);
    table[kind] ??= { acknowledged: 0, lost: 0, "sent again": 0, repeats: 0 };
    const counts = table[kind];
    counts.acknowledged += acknowledged[number];
    counts.lost += Number(copies[number] < acknowledged[number]);
    counts["sent again"] += unanswered[number];
    counts.repeats += Math.max(copies[number] - 1 - unanswered[number], 0);
  }
  console.table(table);
  console.log(`At least ${connectionsOnThreads} connections were served by session threads.`);
  if (Object.values(table).some(({ lost }) => lost > 0)) faults.push("mail was lost");
  if (table.mbox.repeats > 0) faults.push("the mbox has repeats");
  const remainingFiles = ["state/drop", "state/queue/texts", "mail/ann/tmp", "mail"].flatMap(listFiles);
  for (const name of remainingFiles) {
    if (name !== "ann" && name !== "box") faults.push(`a stray file: ${name}`);
  }
}

function finish(fault) {
  if (fault) faults.push(fault);
  daemon.kill("SIGKILL");
  for (const line of faults.slice(0, 20)) console.error(line);
  const run = `${sent} messages, ${kills} kills, ${Math.round((Date.now() - startedAt) / 1000)} s`;
  console.log(faults.length > 0 ? `FAILED: ${run}. All is kept in ${folder}.` : `Passed: ${run}.`);
  if (faults.length === 0) fs.rmSync(folder, { recursive: true, maxRetries: 5 });
  process.exit(faults.length > 0 ? 1 : 0);
}

const server = createServer({ noDelay: true }, serveRelayClient).listen(0, "127.0.0.1");
const dns = createSocket("udp4").bind(0, "127.0.0.1");
// Each query is echoed with the flags of an NXDOMAIN answer.
dns.on("message", (query, { port }) => dns.send(query.fill("8183", 2, 4, "hex"), port, "127.0.0.1"));
await Promise.all([once(server, "listening"), once(dns, "listening")]);

const config = {
  hostname: "oak.test",
  state: "state",
  accounts: ["ann", "postmaster"],
  aliases: "aliases",
  listen: ["127.0.0.1:0"],
  networks: ["127.0.0.1/32"],
  dns: { servers: [`127.0.0.1:${dns.address().port}`] },
  retry: { first: "1s", max: "2s" },
  history: { messages: 20_000 }, // so that pruning happens throughout the run
  channels: {
    local: { program: "local", path: "mail/{user}" },
    list: { program: "list", domains: "list-processor" },
    smtp: { program: "smtp", relay: `127.0.0.1:${server.address().port}` },
  },
};
fs.writeFileSync(env.MMDF_CONFIG, JSON.stringify(config));
fs.writeFileSync(
  inFolder("aliases"),
  `box: ${inFolder("mail/box")}\nteam: team-outbound@list-processor\nteam-outbound: b@far.test\nteam-request: postmaster\n`,
);
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => finish("interrupted"));

listening = start();
await listening;
setInterval(readMaildir, 500);
await Promise.all([killAtRandom(), reportResourceUse(), ...Array.from({ length: CLIENTS }, runSender)]);
let mboxSize = 0;
await waitUntil(async () => {
  const before = arrivals;
  await sleep(1000);
  // The mbox is read only at the end, so until then its growth counts as an arrival.
  const { size } = fs.statSync(inFolder("mail/box"));
  if (size !== mboxSize) arrivals++;
  mboxSize = size;
  return arrivals === before && (await runMmdf(["queue", "list", "--json"])) === "";
});
daemon.kill("SIGTERM");
await once(daemon, "exit");
readMaildir();
await readMbox();
accountForMessages();
finish();
