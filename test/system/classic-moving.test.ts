// What real sites bring with them, beyond the tidy cases of classic-site.test.ts.

import { expect, test } from "vitest";
import { classic, oak } from "../support/oak.ts";
import { fieldsOf } from "../support/site.ts";

const oldMessage = (hours, recipient) => ({
  "old/addr/msg.aa1": `${Math.floor(Date.now() / 1000) - hours * 3600}m0\nbob@oak.test\n- m - ${recipient}\n`,
  "old/msg/msg.aa1": "Subject: old\n\nhello\n",
});

test("with no daemon, cleanque returns a passive channel's old mail", async () => {
  const site = await oak("MCHN po, pgm=pobox, mod=psv\n", oldMessage(100, 'po fir "u@fir"'));
  await site.run(["queue", "import", site.path("old")]);
  await classic(site, "cleanque");
  expect(fieldsOf(site.mail("bob").join(), "Subject")).toEqual(["Not delivered: old"]);
  expect(await site.queue()).toEqual([]);
});
