// Sites whose daemon believes that it is busy, and so gives its SMTP connections to session threads.

import { readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { ROOT, Site } from "./site.ts";
import { Client } from "./wire.ts";

/** With one core, sessions stay on the main thread however busy that is. */
export function makeBusy(site, cores) {
  site.write({ "busy.cjs": readFileSync(join(ROOT, "test/support/busy-daemon.cjs"), "utf8") });
  Object.assign(site.env, { NODE_OPTIONS: `--require ${site.path("busy.cjs")}`, TEST_CORES: String(cores) });
  return site;
}

/** The number of connections that have gone to session threads. */
export const movedCount = (site) => site.logged("test: moved").length;

export async function quit(client) {
  expect(await client.say("QUIT")).toMatch(/^221/);
  expect(await client.reply()).toBe("");
  client.socket.end();
}

export async function connectMany(site, count) {
  for (let made = 0; made < count; made++) await quit(await site.client());
}

/** A daemon uses threads only while it has at least this many clients. They stay until the test ends. */
export const CROWD_SIZE = 8;

export const connectCrowd = (site) => Promise.all(Array.from({ length: CROWD_SIZE }, () => site.client()));

export async function connectUntil(site, condition) {
  await expect
    .poll(async () => {
      await connectMany(site, 10);
      return condition();
    })
    .toBe(true);
}

/** Starts the daemon, and resolves once its new connections go to a session thread. One client keeps that thread alive. */
export async function startWithThread(site): Promise<Site> {
  await connectCrowd(await makeBusy(site, 2).start());
  await connectUntil(site, () => movedCount(site) > 0);
  await clientOnThread(site);
  return site;
}

export async function clientOnThread(site, from?): Promise<Client> {
  const before = movedCount(site);
  const client = await site.client(from);
  await expect.poll(() => movedCount(site)).toBeGreaterThan(before);
  return client;
}

/** A main thread with time to spare serves new clients itself while the session threads are busy. */
export async function clientOnMainThread(site, from?): Promise<Client> {
  site.write({ idle: "" });
  const client = await site.client(from);
  rmSync(site.path("idle"));
  return client;
}
