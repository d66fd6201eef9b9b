import { spawnSync } from "node:child_process";

export const PATH = `${process.env.PATH}:/usr/sbin:/sbin:/usr/bin/mh`;

/** Skips the test unless the program is installed, and says which Debian package has it. */
export function needs(context, program, debianPackage = program) {
  const found = spawnSync("sh", ["-c", 'command -v "$0"', program], { env: { PATH } }).status === 0;
  context.skip(!found, `needs ${program}: apt-get install ${debianPackage}`);
}
