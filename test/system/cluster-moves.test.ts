// Mail that goes into a cluster and out again: migration, backup, the sample, system mode and a passive
// channel.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { cpSync, existsSync, readdirSync, truncateSync } from "node:fs";
import { userInfo } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { loadConfigOrThrow } from "../../src/admin/configure.ts";
import { openPickupClient } from "../../src/compat/mmdf/library/pickup-client.ts";
import { SqliteQueue } from "../../src/queue/sqlite/sqlite-queue.ts";
import { answerOf, Cluster } from "../support/cluster.ts";
import { crashIn, query } from "../support/crash.ts";
import { freePort } from "../support/daemons.ts";
import { PACKAGE, SystemSite } from "../support/machine.ts";
import { deferred, delivered, FAR, helpersFor, LARGE, reason } from "../support/queue.ts";
import { collect } from "../support/scratch.ts";
import { MMDF, ROOT, run, Site } from "../support/site.ts";
import { accessTo, database, joinAs, needsPostgres, ownDatabase } from "../support/stores.ts";

const BYTES = `\r\n\0\xff${LARGE}\r\n`;

/** Fills a SQLite queue with more than one batch of messages, in every state. */
async function fillQueue(site: Site) {
  const { queue, add, lease } = helpersFor(await SqliteQueue.open(site.path("state")));
  const ids = [await add(["a", "b"], BYTES, { subject: "large", submission: "once" }), await add()];
  for (const each of await lease()) {
    await queue.settle(
      each,
      each.id === ids[0] ? [{ ...deferred(9e12), checkpoint: "half" }, delivered(1)] : [delivered()],
      [],
    );
  }
  ids.push(
    await add([{ address: "ann", channel: "local", nextHop: "", account: "ann" }], "\r\n", { hold: "wait" }),
  );
  ids.push(...(await Promise.all(Array.from({ length: 250 }, () => add()))));
  await queue.pause({ channel: "smtp", destination: "*", actor: { uid: 0 } });
  await queue.markDead(FAR, { until: 9e12, reason });
  return { ids, contents: await contentsOf(queue, ids) };
}

/** Returns everything in the queue except cluster-only members, and closes the queue. */
async function contentsOf(queue, ids) {
  const all = [
    await queue.views.stats(),
    await queue.views.find({ names: ["b"] }, 5),
    await queue.views.findSubmission("once"),
  ];
  for (const id of ids) {
    all.push(await queue.views.history(id), await collect((await queue.loadContent(id))?.read() ?? []));
  }
  await queue.close();
  return JSON.parse(
    JSON.stringify(all, (key, value) => (/^(nodes?|isFromOtherNode)$/.test(key) ? undefined : value)),
  );
}

const migrate = (to) => ["queue", "migrate", "--to", to];

test("a queue is migrated to PostgreSQL and back unchanged, though each migration is killed twice", async (context) => {
  const db = await database(context);
  const site = await new Cluster(db).add("oak");
  const { ids, contents } = await fillQueue(site);
  const inPostgres = async () => Number(await db.query("SELECT count(*) FROM messages"));
  const inSqlite = () => Number(query(site, "SELECT count(*) FROM messages"));
  expect((await site.run(["check"])).stdout).toContain("queue migrate --to postgres");

  const WRITTEN = '^sql .*"steps"';
  await crashIn(context, site, [WRITTEN], migrate("postgres"));
  expect([inSqlite(), await inPostgres()]).toEqual([253, 0]);
  await crashIn(context, site, [WRITTEN, "^committed"], migrate("postgres"));
  expect([inSqlite(), await inPostgres()]).toEqual([253, 200]);
  expect(await answerOf(site, ...migrate("postgres"))).toEqual({ messages: 252, histories: 1, renamed: [] });
  expect(await answerOf(site, ...migrate("postgres"))).toMatchObject({ messages: 0 });
  expect(readdirSync(site.path("state/queue"))).toEqual([]);
  expect(await db.query("SELECT DISTINCT channel || ' ' || node FROM recipients ORDER BY 1")).toEqual([
    "local oak",
    "smtp ",
  ]);

  const node = await joinAs(accessTo(db), site.path("state"));
  await answerOf(site, "queue", "backup", site.path("backup"));
  expect(await site.run(migrate("sqlite"))).toMatchObject({
    status: 75,
    stderr: expect.stringMatching(/stop every node.*: oak/),
  });
  expect(await contentsOf(node, ids)).toEqual(contents);
  expect(await contentsOf(await SqliteQueue.open(site.path("backup")), ids)).toEqual(contents);

  await crashIn(context, site, ["^write .*/texts/"], migrate("sqlite"));
  await crashIn(context, site, ["^sql .*DELETE FROM texts"], migrate("sqlite"));
  expect([inSqlite(), await inPostgres()]).toEqual([200, 253]);
  expect((await site.run(migrate("sqlite"))).stdout).toMatch(
    /^Moved and verified 252 messages, and the history of 1 more/,
  );
  expect([await inPostgres(), await db.query("SELECT 1 FROM chunks UNION SELECT 1 FROM names")]).toEqual([
    0,
    [],
  ]);
  expect(await contentsOf(await SqliteQueue.open(site.path("state")), ids)).toEqual(contents);
});

test("a migration stops at a bad copy or at truncated content, and renames mail whose id is taken", async (context) => {
  const db = await database(context);
  const site = await new Cluster(db).add("oak");
  const { ids } = await fillQueue(site);
  const other = helpersFor(await joinAs(accessTo(db, "elm"), "elsewhere"));
  await other.add(["z"], "other", { id: ids[1], submission: "once" });
  await other.queue.close();

  await db.query(`CREATE FUNCTION spoil() RETURNS trigger LANGUAGE plpgsql
      AS 'BEGIN NEW.bytes = set_byte(NEW.bytes, 9, 0); RETURN NEW; END';
    CREATE TRIGGER spoil BEFORE INSERT ON chunks FOR EACH ROW EXECUTE FUNCTION spoil()`);
  expect(await site.run(migrate("postgres"))).toMatchObject({
    status: 65,
    stderr: expect.stringContaining(`the copy of message ${ids[0]} differs`),
  });
  await db.query("DROP TRIGGER spoil ON chunks");
  const contentFile = site.path("state/queue/texts", ids[0]);
  cpSync(contentFile, site.path("saved"));
  truncateSync(contentFile, 10);
  expect(await site.run(migrate("postgres"))).toMatchObject({
    status: 65,
    stderr: expect.stringContaining("missing or damaged"),
  });
  expect(query(site, "SELECT count(*) FROM messages")).toEqual([253]);
  cpSync(site.path("saved"), contentFile);
  expect(await answerOf(site, ...migrate("postgres"))).toMatchObject({
    messages: 252,
    renamed: [{ id: ids[1] }],
  });
  expect(await db.query("SELECT count(*)::int FROM messages")).toEqual([254]);
});

test("pobox mail that one node accepted can be picked up from another", async (context) => {
  const channels = { held: { program: "pobox", domains: ["ship.test"], peerLogin: userInfo().username } };
  const cluster = await Cluster.start(await database(context), ["elm", "oak"], { channels });
  const [elm, oak] = cluster.nodes;
  const id = await elm.send(["a@ship.test"]);
  const [client, otherClient] = [
    await openPickupClient(loadConfigOrThrow(oak.path("mmdf.yaml"))),
    await openPickupClient(loadConfigOrThrow(elm.path("mmdf.yaml"))),
  ];
  const message = await client.next();
  expect([message?.id, await otherClient.next()]).toEqual([id, undefined]);
  await client.accept([message!]);
  await Promise.all([client.close(), otherClient.close()]);
  await cluster.drained();
});

test("in system mode only root reads the database password, and a uid owns mail only on its own node", async (context) => {
  const rules = "local all admin trust\nhost all mmdf 127.0.0.1/32 scram-sha-256\n";
  const db = await ownDatabase(context, { files: { "pg_hba.conf": rules } });
  await db.query("ALTER ROLE mmdf PASSWORD 'hunter2'");
  const site = await SystemSite.on(context, {
    queue: { url: db.url, passwordFile: "/etc/mmdf/password", node: "oak" },
  });
  const { machine } = site;
  await machine.sh("umask 077; echo hunter2 >/etc/mmdf/password");
  await site.start();
  await machine.sh("echo hello | /usr/sbin/sendmail bob", { user: "ann" });
  await site.waitForMail("bob");
  const why = () => machine.try(`${PACKAGE}/bin/mmdf why bob`, { user: "ann" });
  expect((await why()).status).toBe(0);
  await db.query("UPDATE messages SET node = 'elm'");
  expect((await why()).stderr).toContain("no message of yours");
  await site.stop();
  expect((await site.run(["why", "bob"])).stdout).toContain("delivered");
  expect((await site.run(migrate("sqlite"))).stdout).toContain("the history of 1 more");
  expect(await machine.sh("stat -c %U /var/lib/mmdf/queue/queue.sqlite")).toBe("mmdf\n");
});

test("the cluster sample starts two nodes with one command, and cleans up after itself", async (context) => {
  needsPostgres(context);
  const site = await Site.create();
  cpSync(join(ROOT, "samples/cluster"), site.folder, { recursive: true });
  const port = String(await freePort());
  for (const name of ["start", "elm.yaml", "oak.yaml"]) {
    const text = site.read(name).replaceAll("5544", port).replace("example.org", "org.test");
    site.write({
      [name]: text.replace(/^listen: .*/m, `listen: 127.0.0.1:0\ndns: { servers: "${site.dns.address}" }`),
    });
  }
  const env = { PATH: site.env.PATH, MMDF };
  const sample = spawn(site.path("start"), { env, stdio: ["ignore", "pipe", "inherit"] });
  const ended = once(sample, "exit");
  onTestFinished(async () => {
    sample.kill();
    await ended;
  });
  let output = "";
  sample.stdout.on("data", (chunk) => (output += chunk));
  await expect.poll(() => output).toContain("Ctrl-C");
  const [send, why, status] = output
    .match(/^ {2}.*/gm)!
    .map((line) => () => run(["sh", "-c", line], { env }));
  expect((await send()).status).toBe(0);
  await expect.poll(async () => (await why()).stdout).toMatch(/accepted \(on elm\)[^]*delivered[^]*on\s+oak/);
  expect((await status()).stdout).toMatch(/^OK[^]*\nelm +present.*\noak +present/);
  sample.kill();
  expect(await ended).toEqual([0, null]);
  expect(existsSync(/logs are in (.*)\./.exec(output)![1])).toBe(false);
});
