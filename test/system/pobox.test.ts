import { userInfo } from "node:os";
import { expect, test } from "vitest";
import { configure } from "../../src/daemon/configure.ts";
import { openPickup } from "../../src/library/pickup.ts";
import { bodyOf, Site } from "../support/site.ts";

const ME = userInfo().username;

const holding = (settings = {}, more = {}) =>
  Site.start({
    channels: { held: { program: "pobox", domains: ["ship.test"], peerLogin: ME, ...settings } },
    ...more,
  });

const pickUp = (site, channel?) => openPickup(configure(site.path("mmdf.yaml")), channel);

async function textOf(box) {
  let text = "";
  for await (const chunk of box.text()) text += chunk.toString("latin1");
  return text;
}

test("only what is accepted is finished; the rest goes back untouched", async () => {
  const site = await holding();
  const ids = [];
  for (const word of ["one", "two", "three"]) {
    ids.push(await site.send(["a@ship.test"], `Subject: x\n\n${word}\n`));
  }
  const box = await pickUp(site);
  const first = await box.next();
  expect(first).toMatchObject({ id: ids[0], recipients: [{ address: "a@ship.test" }] });
  expect(bodyOf(await textOf(box))).toBe("one\n");
  expect([(await box.next())?.id, (await box.next())?.id, await box.next()]).toEqual([
    ids[1],
    ids[2],
    undefined,
  ]);
  await box.accept([first]);
  await box.close();
  expect(await site.queue()).toMatchObject(
    ids.slice(1).map((id) => ({ queue_id: id, recipients: [{ attempts: 0 }] })),
  );
});
