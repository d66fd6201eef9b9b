// The http channel with the other features: system mode, PostgreSQL, DKIM, fallback, the redirect, check and doctor.

import PostalMime from "postal-mime";
import { expect, test } from "vitest";
import { replyWith, startApi } from "../support/api.ts";
import { authority, certificate } from "../support/certificate.ts";
import { dkimpy, needsDkimpy, RSA } from "../support/dkim.ts";
import { httpSite } from "../support/http-site.ts";
import { PACKAGE, SystemSite } from "../support/machine.ts";
import { always, HANG_UP } from "../support/peer.ts";
import { jsonLines, Site } from "../support/site.ts";
import { database } from "../support/stores.ts";
import { startUnresponsiveServer } from "../support/unresponsive.ts";

const SECRET = "Zq7Wv9kk3Jj5";
const MESSAGE = "From: ann@oak.test\nTo: jo@far.test\nBcc: hidden@far.test\nSubject: hello\n\nhello\n";
const SLOW_RETRY = { first: "1h", max: "1h" };
const ca = authority();

async function relayFindings(site) {
  const { stdout } = await site.run(["doctor", "--json"]);
  return jsonLines(stdout).filter(({ check }) => check === "relay");
}

test("in system mode, secrets that only root can read are used, renewed and kept from users", async (context) => {
  needsDkimpy(context);
  const api = await startApi(certificate("api.test", { issuer: ca }));
  const site = await SystemSite.on(context, {
    dkim: { "oak.test": { one: "keys/dkim" } },
    channels: { smtp: { program: "http", urlFile: "keys/url", tokenFile: "keys/token", caFile: "ca.pem" } },
  });
  site.dns.zone = { "api.test": ["A 127.0.0.1"] };
  site.machine.write({
    "etc/mmdf/ca.pem": ca.cert,
    "etc/mmdf/keys/dkim": RSA.pem,
    "etc/mmdf/keys/url": `https://api.test:${api.port}/${SECRET}\n`,
    "etc/mmdf/keys/token": "expired\n",
  });
  await site.machine.sh("chmod -R go= /etc/mmdf/keys");
  api.answer = ({ path, headers }, response) =>
    response.writeHead(headers.authorization === `Bearer ${SECRET}` ? 200 : 401).end(`at ${path}`);
  await site.start();
  await site.machine.sh("/usr/sbin/sendmail jo@far.test", { user: "ann", input: MESSAGE });
  expect(await site.deferred()).toContain("401");
  const asUser = `${PACKAGE}/bin/mmdf mailq; ${PACKAGE}/bin/mmdf config show; cat /etc/mmdf/mmdf.yaml.summary`;
  const seenByUser = await site.machine.sh(asUser, { user: "bob" });

  await site.machine.sh(`echo ${SECRET} > /etc/mmdf/keys/token`);
  await site.drained();
  expect(dkimpy({ "one._domainkey.oak.test": RSA.record }, [api.requests.at(-1).body])).toEqual([[true]]);
  expect(seenByUser + site.output).not.toContain(SECRET);
  expect(await relayFindings(site)).toMatchObject([{ verdict: "ok" }]);
});

test("in system mode, client certificates work both ways with keys that only root can read", async (context) => {
  const pair = certificate("oak.test", { issuer: ca });
  const files = { key: "keys/key", certificate: "keys/cert" };
  const clientCertificates = { caFile: "keys/ca", required: true, relay: true };
  const listen = [{ address: "127.0.0.1:0", clientCertificates }];
  const hub = await Site.start(
    { hostname: "hub.test", networks: [], tls: files, listen },
    { "keys/key": pair.key, "keys/cert": pair.cert, "keys/ca": ca.cert },
  );
  const smtp = { program: "smtp", relay: `127.0.0.1:${hub.port}`, clientCertificate: files };
  const site = await SystemSite.on(context, { networks: [], tls: files, listen, channels: { smtp } });
  site.machine.write({
    "etc/mmdf/keys/key": pair.key,
    "etc/mmdf/keys/cert": pair.cert,
    "etc/mmdf/keys/ca": ca.cert,
  });
  await site.machine.sh("chmod -R go= /etc/mmdf/keys");
  await site.start();

  const [trusted, unknown] = [await site.client(), await site.client()];
  await trusted.startTls(certificate("printer.test", { issuer: ca }));
  expect(await trusted.send(["jo@far.test"])).toMatch(/^250/);
  await expect.poll(() => hub.peer.recipients).toEqual(["jo@far.test"]);
  await unknown.startTls(certificate("printer.test"));
  expect(await unknown.offer("ann@oak.test")).toMatch(/^421/);
});

test("on PostgreSQL, Retry-After holds the channel's mail, which then arrives once", async (context) => {
  const queue = { url: (await database(context)).url, node: "oak" };
  const { site, api } = await httpSite({}, {}, { queue });
  api.answer = replyWith(429, "", { "retry-after": "3600" });
  await site.start();
  const ids = [await site.send(["a@far.test", "b@other.test"])];
  await expect.poll(() => site.logged("resting")).toHaveLength(1);
  api.answer = replyWith(202);
  ids.push(await site.send(["c@far.test"]));
  expect([(await site.queue()).length, api.requests.length]).toEqual([2, 1]);

  await site.run(["queue", "flush"]);
  await site.drained();
  const posted = api.requests
    .slice(1)
    .map(({ headers }) => [headers["x-queue-id"], headers["x-envelope-to"]]);
  expect(Object.fromEntries(posted)).toEqual({ [ids[0]]: "a@far.test,b@other.test", [ids[1]]: "c@far.test" });
  expect(posted).toHaveLength(2);
});

test("SES and Mailgun get a valid DKIM signature, made after the sender is rewritten", async (context) => {
  needsDkimpy(context);
  const messages: string[] = [];
  for (const settings of [
    { provider: "ses", region: "eu-west-1", aws: { accessKeyId: "ID", secretAccessKeyFile: "secret" } },
    { provider: "mailgun", sendingDomain: "oak.test", tokenFile: "secret" },
  ]) {
    const { site, api } = await httpSite(
      settings,
      { secret: SECRET, dkim: RSA.pem },
      { dkim: { "oak.test": { one: "dkim" } }, senders: "app@oak.test", senderHeaders: "reply-to" },
    );
    await (await site.start()).send(["jo@far.test", "hidden@far.test"], MESSAGE.replace("oak", "elm"));
    await expect.poll(() => api.requests).toHaveLength(1);
    const { body } = api.requests[0];
    messages.push(
      settings.aws ? atob(JSON.parse(body).Content.Raw.Data) : /rfc822\r\n\r\n(.*)\r\n--/s.exec(body)![1],
    );
  }
  expect(dkimpy({ "one._domainkey.oak.test": RSA.record }, messages)).toEqual([[true], [true]]);
  for (const message of messages) expect(message).toMatch(/From: app@oak.test\r\n.*Reply-To: ann@elm.test/s);
});

test("the redirect covers mail that falls back to Graph, which goes by the headers", async () => {
  const api = await startApi();
  const graph = { program: "http", provider: "graph", mailbox: "ann", tokenFile: "secret" };
  const settings = ({ peer }) => ({
    retry: SLOW_RETRY,
    channels: {
      smtp: { program: "smtp", relay: `127.0.0.1:${peer.port}`, fallbackChannel: "graph" },
      graph: { ...graph, url: `http://127.0.0.1:${api.port}` },
    },
  });
  const site = await Site.start(settings, { secret: SECRET });
  site.peer.script = always("CONNECT", HANG_UP);
  // The first message is waiting on the fallback when the redirect is turned on.
  await site.run(["queue", "pause", "--channel", "graph"]);
  await site.send(["jo@far.test", "hidden@far.test"], MESSAGE);
  await site.deferred(2);
  site.configure({ ...settings(site), redirect: { to: "qa@team.test", except: ["dev@team.test"] } });
  expect(await site.reload()).toBe(true);
  await site.run(["queue", "resume", "--channel", "graph"]);
  await site.send(["jo@far.test", "hidden@far.test", "dev@team.test"], MESSAGE);
  await site.drained();

  const sent = await Promise.all(api.requests.map(({ body }) => PostalMime.parse(atob(body))));
  const recipients = sent.flatMap(({ to = [], cc = [], bcc = [] }) => [...to, ...cc, ...bcc]);
  expect(recipients.map(({ address }) => address).sort()).toEqual([
    "dev@team.test",
    "qa@team.test",
    "qa@team.test",
  ]);
});

test("mail falls back if the token server cannot be reached, but not if it rejects the login", async () => {
  const api = await startApi(certificate("api.test", { issuer: ca }));
  const url = `https://api.test:${api.port}`;
  const oauth = { tokenUrl: url, clientId: "id", clientSecretFile: "secret" };
  const backup = await startApi(certificate("backup.test", { issuer: ca }));
  const channels = {
    smtp: { program: "http", url, oauth, caFile: "ca.pem", fallbackChannel: "backup" },
    backup: { program: "http", url: `https://backup.test:${backup.port}`, caFile: "ca.pem" },
  };
  const site = await Site.create({ retry: SLOW_RETRY, channels }, { "ca.pem": ca.cert, secret: SECRET });
  site.dns.zone = { "api.test": "SERVFAIL", "backup.test": ["A 127.0.0.1"] };
  await (await site.start()).send(["a@far.test"]);
  await site.drained();
  expect(backup.requests).toHaveLength(1);

  site.dns.zone["api.test"] = ["A 127.0.0.1"];
  api.answer = replyWith(400, { error: "invalid_client" });
  await site.stop();
  await (await site.start()).send(["b@far.test"]);
  expect(await site.deferred()).toMatch(/invalid_client$/);
});

test("where packets are dropped, only the first MX host gets the full timeout", async () => {
  const api = await startApi();
  const site = await Site.create(({ peer }) => ({
    retry: SLOW_RETRY,
    channels: {
      smtp: { program: "smtp", port: peer.port, timeout: "1600ms", fallbackChannel: "api" },
      api: { program: "http", url: `http://127.0.0.1:${api.port}` },
    },
  }));
  await startUnresponsiveServer("127.0.0.9", site.peer.port);
  site.dns.zone = { "open.test": ["A 127.0.0.1"] };
  for (const name of ["one", "two", "three"]) site.dns.zone[`${name}.test`] = ["A 127.0.0.9"];

  await site.start();
  for (const name of ["one", "two", "open", "three"]) {
    await site.send([`jo@${name}.test`]);
    await site.drained();
  }
  // A host that can be reached still gets its mail directly, which also restores the full timeout.
  expect(site.logged("deferred").map(({ reason }) => /timed out.*?;/.exec(reason)?.[0])).toEqual([
    "timed out;",
    `timed out early, because port ${site.peer.port} seems to be blocked;`,
    "timed out;",
  ]);
  expect([api.requests.length, site.peer.recipients]).toEqual([3, ["jo@open.test"]]);
});

test("check rejects a malformed URL or token in a file or a variable, and quotes neither", async () => {
  const url = "https://api.test/";
  const channels = Object.entries({
    a: { urlFile: "bad" },
    b: { urlEnv: "BAD" },
    c: { url, tokenFile: "bad" },
    d: { urlFile: "plain" },
  }).map(([name, settings]) => [name, { program: "http", domains: [`${name}.test`], ...settings }]);
  const site = await Site.create(
    { channels: Object.fromEntries(channels) },
    { bad: `api.test/ ${SECRET}\n`, plain: `http://api.test/${SECRET}\n` },
  );
  site.env.BAD = SECRET;
  const { status, stdout } = await site.run(["check"]);
  expect(status).toBe(78);
  for (const text of [
    "error: channel a: bad must hold an https://",
    "error: channel b: BAD must hold an https://",
    "error: channel c: bad must hold one token",
    "warning: channel d: url is not https",
  ]) {
    expect(stdout).toMatch(new RegExp(`mmdf.yaml:\\d+.*${text}`));
  }
  expect(stdout).not.toContain(SECRET);
});

test("doctor tries the connection and the token, and posts nothing to the API", async () => {
  const { site, api } = await httpSite(
    (url) => ({
      url: `${url}/${SECRET}`,
      oauth: { tokenUrl: `${url}/token`, clientId: "id", clientSecretFile: "secret" },
    }),
    { secret: SECRET },
  );
  const findings: object[] = [];
  api.answer = replyWith(200, { access_token: "Tk1.Tk1.Tk" });
  findings.push(...(await relayFindings(site)));
  api.answer = replyWith(400, { error: "invalid_client" });
  findings.push(...(await relayFindings(site)));
  site.write({ "ca.pem": ca.cert });
  findings.push(...(await relayFindings(site)));
  expect(findings).toMatchObject([
    { verdict: "ok", text: expect.stringMatching(/^reached api.test:\d+ and got an access token/) },
    { verdict: "fault", text: expect.stringContaining("invalid_client") },
    { verdict: "fault", text: expect.stringMatching(/^cannot connect to api.test.*certificate/) },
  ]);
  expect(api.requests.map(({ path }) => path)).toEqual(["/token", "/token"]);
  expect(JSON.stringify(findings)).not.toContain(SECRET);
});
