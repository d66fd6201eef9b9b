// Builds dist/. Start-up is the whole cost of sendmail, so it is one small CommonJS file;
// everything else is behind dist/program.js and loads when a command needs it.

import { rmSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));

const common = {
  bundle: true,
  platform: "node",
  target: "node20",
  packages: "external",
  logLevel: "warning",
};

const keepProgramOut = {
  name: "keep-program-out",
  setup(builder) {
    builder.onResolve({ filter: /\/program\.ts$/ }, () => ({ path: "./program.js", external: true }));
  },
};

rmSync("dist", { recursive: true, force: true });
await Promise.all([
  build({
    ...common,
    entryPoints: ["src/cli/main.ts"],
    outfile: "dist/main.cjs",
    format: "cjs",
    plugins: [keepProgramOut],
  }),
  build({ ...common, entryPoints: ["src/cli/program.ts"], outdir: "dist", format: "esm", splitting: true }),
]);
writeFileSync("dist/built", "");
