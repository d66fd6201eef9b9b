/** Every channel program, by the name that `program:` and `pgm=` use. */

import type { Program } from "../src/deliver/channel.ts";
import { delay } from "./delay/program.ts";
import { hold } from "./hold/program.ts";
import { list } from "./list/program.ts";
import { lmtp } from "./lmtp/program.ts";
import { local } from "./local/program.ts";
import { fromPackage } from "./package/program.ts";
import { phone } from "./phone/program.ts";
import { pipe } from "./pipe/program.ts";
import { pobox } from "./pobox/program.ts";
import { sendprog } from "./sendprog/program.ts";
import { smtp } from "./smtp/program.ts";
import { uucp } from "./uucp/program.ts";

export const programs: Readonly<Record<string, Program>> = {
  local,
  smtp,
  lmtp,
  pipe,
  uucp,
  sendprog,
  list,
  pobox,
  phone,
  package: fromPackage,
  hold,
  delay,
};

// Or "constructor" would be the name of one.
Object.setPrototypeOf(programs, null);
