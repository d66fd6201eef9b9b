// Builds dist/. Start-up is the whole cost of sendmail, so it is one small CommonJS file;
// so is the start of the keeper's children. Everything else loads when it is needed.

import { rmSync, writeFileSync } from "node:fs";
import { basename } from "node:path";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));

const common = {
  bundle: true,
  platform: "node",
  target: "node20",
  packages: "external",
  logLevel: "warning",
  outdir: "dist",
  entryNames: "[name]",
};

const LAZY = ["src/cli/program.ts", "src/cli/serve.ts", "src/daemon/kept.ts", "src/worker/worker.ts"];

const keepLazyOut = {
  name: "keep-lazy-out",
  setup(builder) {
    builder.onResolve({ filter: /\/(program|serve|kept|worker)\.ts$/ }, ({ path }) => ({
      path: `./${basename(path, ".ts")}.js`,
      external: true,
    }));
  },
};

rmSync("dist", { recursive: true, force: true });
await Promise.all([
  build({
    ...common,
    entryPoints: ["src/cli/main.ts", "src/keeper/child.ts"],
    outExtension: { ".js": ".cjs" },
    format: "cjs",
    plugins: [keepLazyOut],
  }),
  build({ ...common, entryPoints: LAZY, format: "esm", splitting: true }),
]);
writeFileSync("dist/built", "");
