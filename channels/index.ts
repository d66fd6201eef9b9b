/** Every channel program, by the name that `program:` and `pgm=` use. */

import type { Program } from "../src/deliver/channel.ts";
import { delay } from "./delay/program.ts";
import { local } from "./local/program.ts";
import { pipe } from "./pipe/program.ts";
import { smtp } from "./smtp/program.ts";
import { uucp } from "./uucp/program.ts";

export const programs: Readonly<Record<string, Program>> = { local, smtp, pipe, uucp, delay };
