// npm run soak [MESSAGES [KILLS]]: puts mixed mail through a scratch instance while killing it at random,
// then accounts for every message. The last two fifths run with no kill, to show whether anything leaks.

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
const CALM_FROM = Math.floor(MESSAGES * 0.6);
const CLIENTS = 16;
const STALLED_AFTER = 120_000;
const MMDF = fileURLToPath(new URL("../bin/mmdf", import.meta.url));

const folder = fs.mkdtempSync(join(tmpdir(), "mmdf-soak-"));
const at = (...parts) => join(folder, ...parts);
const list = (path) => (fs.existsSync(at(path)) ? fs.readdirSync(at(path)) : []);
const env = { PATH: process.env.PATH, HOME: folder, MMDF_CONFIG: at("mmdf.yaml") };

// The mail. All about a message follows from its number; the moduli share no factor, so all mixtures occur.

const TO = {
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
const doorOf = (number) => (number % 401 === 0 ? "sendmail" : number % 7 === 0 ? "drop file" : "SMTP");
const bodyOf = (number) => `${`line of ${number} `.padEnd(63, "x")}\n`.repeat(number % 51 ? 30 : 2400);
const textOf = (number) => `Subject: soak ${number}\n\n${bodyOf(number)}`;
const senderOf = (number) => `s${number}@far.test`;

const acknowledged = new Uint8Array(MESSAGES);
const copies = new Uint8Array(MESSAGES);
const faults = [];
let arrivals = 0;

/** `text` has LF line ends. */
function arrived(text, places) {
  const number = Number(/^Subject: soak (\d+)$/m.exec(text)?.[1]);
  const isWhole = places.includes("bounced")
    ? text.includes("Status: 5.1.1")
    : text.slice(text.indexOf("\n\n") + 2) === bodyOf(number);
  if (isWhole && places.includes(kindOf(number))) copies[number]++;
  else faults.push(`torn or astray among the ${places.join(", ")}: ${JSON.stringify(text.slice(0, 400))}`);
  arrivals++;
}

// Where it goes: a relay, a Maildir and an mbox.

const deferredOnce = new Set();

function relay(socket) {
  let [unread, sender, isTaken, inText] = ["", "", false, false];
  function answer(line) {
    if (line.startsWith("EHLO")) return "250-far.test\r\n250 PIPELINING";
    if (line.startsWith("MAIL")) [sender, isTaken] = [/<(.*?)>/.exec(line)[1], false];
    if (line.includes(TO.bounced)) return "550 5.1.1 no such user";
    if (line.includes(TO.deferred) && !deferredOnce.has(sender)) {
      deferredOnce.add(sender);
      return "451 4.2.0 later";
    }
    if (line.startsWith("RCPT")) isTaken = true;
    inText = line === "DATA" && isTaken;
    if (line === "DATA") return inText ? "354 go on" : "554 no recipients";
    return line === "QUIT" ? "221 bye" : "250 ok";
  }
  socket.setEncoding("latin1").write("220 far.test\r\n");
  socket.on("error", () => {});
  socket.on("data", (chunk) => {
    unread += chunk;
    let replies = "";
    for (let end; (end = unread.indexOf(inText ? "\r\n.\r\n" : "\r\n")) >= 0;) {
      const part = unread.slice(0, end);
      unread = unread.slice(end + (inText ? 5 : 2));
      if (inText) {
        const places = sender === "" ? ["bounced"] : ["relayed", "deferred", "forwarded"];
        arrived(`${part.replaceAll("\r\n", "\n")}\n`, places);
        inText = false;
        replies += "250 taken\r\n";
      } else replies += `${answer(part)}\r\n`;
    }
    if (replies) socket.write(replies);
  });
}

function readMaildir() {
  for (const name of list("mail/ann/new")) {
    arrived(fs.readFileSync(at("mail/ann/new", name), "latin1"), ["maildir"]);
    fs.rmSync(at("mail/ann/new", name));
  }
}

async function readMbox() {
  let entry = "";
  for await (const line of createInterface(fs.createReadStream(at("mail/box"), "latin1"))) {
    if (line.startsWith("From ") && entry) arrived(entry.slice(0, -1), ["mbox"]);
    entry = `${line.startsWith("From ") ? "" : entry}${line}\n`;
  }
  arrived(entry.slice(0, -1), ["mbox"]);
}

// The daemon.

let daemon;
/** Resolves to its port once it is listening. */
let listening;
let kills = 0;

function start() {
  const child = spawn(process.execPath, [MMDF, "serve"], { env, stdio: ["ignore", "pipe", "pipe"] });
  daemon = child;
  child.on("exit", (status, signal) => {
    if (!child.killed) finish(`the daemon ended by itself (${status ?? signal})`);
  });
  return new Promise((resolve) => {
    for (const output of [child.stdout, child.stderr]) {
      createInterface(output).on("line", (line) => {
        if (line.includes('"started"')) resolve(Number(JSON.parse(line).listen[0].split(":")[1]));
        else if (isComplaint(line)) faults.push(`logged: ${line}`);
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
  // Now and then again, in the middle of its recovery.
  if (randomInt(5) === 0) await Promise.race([start(), sleep(randomInt(200, 900))]).then(kill);
  return start();
}

// The senders.

async function dial() {
  const socket = connect({ host: "127.0.0.1", port: await listening, noDelay: true });
  socket.on("error", () => {});
  const input = createInterface(socket).on("error", () => {});
  socket.on("close", () => input.close());
  const lines = input[Symbol.asyncIterator]();
  /** Sends, and throws unless these replies come. */
  return async function say(text, ...codes) {
    socket.write(text);
    while (codes.length > 0) {
      const { value = "" } = await lines.next();
      if (value[3] === "-" || value.startsWith(codes.shift())) continue;
      socket.destroy();
      if (value !== "") faults.push(`refused: ${value}`);
      throw new Error(value);
    }
  };
}

/** As sendmail writes it. Running sendmail for all of these would measure only Node's start. */
function drop(number) {
  const token = randomBytes(10).toString("hex");
  const recipients = [{ address: TO[kindOf(number)] }];
  const envelope = JSON.stringify({ format: 1, token, sender: senderOf(number), options: {}, recipients });
  const draft = at("state/drop", `draft-${token}`);
  fs.writeFileSync(draft, `${envelope}\n${textOf(number).replaceAll("\n", "\r\n")}`);
  fs.renameSync(draft, at("state/drop", `soak-${token}`));
}

async function command(args, input = "") {
  const child = spawn(process.execPath, [MMDF, ...args], { env, stdio: ["pipe", "pipe", 2] });
  child.stdin.end(input);
  const [output, [status]] = await Promise.all([child.stdout.toArray(), once(child, "close")]);
  if (status !== 0) finish(`${args.join(" ")} ended with status ${status}`);
  return Buffer.concat(output).toString();
}

let sent = 0;
/** Messages whose final dot had no answer. Their senders try again, which is a repeat of SMTP's making. */
const unanswered = new Uint8Array(MESSAGES);

async function send() {
  let say;
  while (sent < MESSAGES) {
    const number = sent++;
    const [from, to] = [senderOf(number), TO[kindOf(number)]];
    if (doorOf(number) === "drop file") drop(number);
    if (doorOf(number) === "sendmail") await command(["sendmail", "-f", from, to], textOf(number));
    for (let isDone = doorOf(number) !== "SMTP"; !isDone;) {
      try {
        if (!say) {
          say = await dial();
          await say("", "220");
          await say("EHLO client.test\r\n", "250");
        }
        await say(`MAIL FROM:<${from}>\r\nRCPT TO:<${to}>\r\nDATA\r\n`, "250", "250", "354");
        unanswered[number]++;
        await say(`${textOf(number).replaceAll("\n", "\r\n")}.\r\n`, "250");
        unanswered[number]--;
        isDone = true;
        if (randomInt(50) > 0) continue;
        await say("QUIT\r\n", "221");
        say = undefined;
      } catch {
        say = undefined;
      }
    }
    acknowledged[number] = 1;
  }
}

// The run.

const startedAt = Date.now();
const row = (...cells) => console.log(cells.map((cell) => String(cell).padStart(12)).join(""));

async function until(condition) {
  for (let last = sent + arrivals, since = Date.now(); !(await condition()); await sleep(20)) {
    if (last !== sent + arrivals) [last, since] = [sent + arrivals, Date.now()];
    else if (Date.now() - since > STALLED_AFTER) finish("nothing moves");
  }
}

async function killAtRandom() {
  const moments = Array.from({ length: KILLS }, () => randomInt(CALM_FROM)).sort((a, b) => a - b);
  for (const moment of moments) {
    await until(() => sent >= moment);
    await sleep(randomInt(100));
    await (listening = crash());
  }
}

async function measure() {
  row("seconds", "sent", "kills", "resident MB", "descriptors");
  for (let step = 1; step <= 25; step++) {
    await until(() => sent >= (MESSAGES * step) / 25);
    do await listening;
    while (daemon.killed);
    const resident = /VmRSS:\s*(\d+)/.exec(fs.readFileSync(`/proc/${daemon.pid}/status`, "utf8"))[1];
    const descriptors = fs.readdirSync(`/proc/${daemon.pid}/fd`).length;
    row(Math.round((Date.now() - startedAt) / 1000), sent, kills, Math.round(resident / 1024), descriptors);
  }
}

/** A delivery that two kills in a row have hit is logged as an error, and rightly. */
function isComplaint(line) {
  return /"level":"(error|fatal)"|^[^{]/.test(line) && !line.includes('"in flight when the daemon ended"');
}

function account() {
  const table = {};
  for (let number = 0; number < MESSAGES; number++) {
    const kind = kindOf(number);
    const counts = (table[kind] ??= { acknowledged: 0, lost: 0, "sent again": 0, repeats: 0 });
    counts.acknowledged += acknowledged[number];
    counts.lost += Number(copies[number] < acknowledged[number]);
    counts["sent again"] += unanswered[number];
    counts.repeats += Math.max(copies[number] - 1 - unanswered[number], 0);
  }
  console.table(table);
  if (Object.values(table).some(({ lost }) => lost > 0)) faults.push("mail was lost");
  if (table.mbox.repeats > 0) faults.push("the mbox has repeats");
  const left = ["state/drop", "state/queue/texts", "mail/ann/tmp", "mail"].flatMap(list);
  for (const name of left) if (name !== "ann" && name !== "box") faults.push(`a stray file: ${name}`);
}

function finish(fault) {
  if (fault) faults.push(fault);
  daemon.kill("SIGKILL");
  for (const each of faults.slice(0, 20)) console.error(each);
  const run = `${sent} messages, ${kills} kills, ${Math.round((Date.now() - startedAt) / 1000)} s`;
  console.log(faults.length > 0 ? `FAILED: ${run}. All is kept in ${folder}.` : `Passed: ${run}.`);
  if (faults.length === 0) fs.rmSync(folder, { recursive: true, maxRetries: 5 });
  process.exit(faults.length > 0 ? 1 : 0);
}

const server = createServer({ noDelay: true }, relay).listen(0, "127.0.0.1");
const dns = createSocket("udp4").bind(0, "127.0.0.1");
// Each query goes back as an answer: no such name.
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
  history: { messages: 20_000 }, // so that it is pruned all along
  channels: {
    local: { program: "local", path: "mail/{user}" },
    list: { program: "list", domains: "list-processor" },
    smtp: { program: "smtp", relay: `127.0.0.1:${server.address().port}` },
  },
};
fs.writeFileSync(env.MMDF_CONFIG, JSON.stringify(config));
fs.writeFileSync(
  at("aliases"),
  `box: ${at("mail/box")}\nteam: team-outbound@list-processor\nteam-outbound: b@far.test\nteam-request: postmaster\n`,
);
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => finish("interrupted"));

await (listening = start());
setInterval(readMaildir, 500);
await Promise.all([killAtRandom(), measure(), ...Array.from({ length: CLIENTS }, send)]);
let mboxSize = 0;
await until(async () => {
  const before = arrivals;
  await sleep(1000);
  // The mbox is read last of all, so its growth has to stand for its arrivals.
  const { size } = fs.statSync(at("mail/box"));
  if (size !== mboxSize) arrivals++;
  mboxSize = size;
  return arrivals === before && (await command(["queue", "list", "--json"])) === "";
});
daemon.kill("SIGTERM");
await once(daemon, "exit");
readMaildir();
await readMbox();
account();
finish();
