// Builds dist/. Start-up is the whole cost of sendmail, so it is one small CommonJS file;
// so is the start of the keeper's children. Everything else loads when it is needed.

import { execFileSync } from "node:child_process";
import { readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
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

const LAZY = [
  "src/cli/program.ts",
  "src/cli/mailq.ts",
  "src/cli/serve.ts",
  "src/daemon/kept.ts",
  "src/worker/worker.ts",
];

const LIBRARY = ["src/library/index.ts", "src/library/classic.ts"];

const keepLazyOut = {
  name: "keep-lazy-out",
  setup(builder) {
    builder.onResolve({ filter: /\/(program|mailq|serve|kept|worker)\.ts$/ }, ({ path }) => ({
      path: `./${basename(path, ".ts")}.js`,
      external: true,
    }));
  },
};

const keepMailauthOut = {
  name: "keep-mailauth-out",
  setup(builder) {
    builder.onResolve({ filter: /^\.\/bundle\.ts$/ }, () => ({ path: "./mailauth.cjs", external: true }));
  },
};

function licenceOf(folder) {
  const { name, version } = JSON.parse(readFileSync(join(folder, "package.json"), "utf8"));
  const file = readdirSync(folder).find((entry) => /^licen[cs]e/i.test(entry));
  if (!file) throw new Error(`${name} is bundled, but has no licence file to ship`);
  return `===== ${name} ${version} =====\n\n${readFileSync(join(folder, file), "utf8").trim()}\n`;
}

/** For the two bundles that hold other people's code: beside each go their licences. */
async function buildWithLicences(name, options) {
  const { metafile } = await build({ ...common, ...options, packages: "bundle", metafile: true });
  const folders = Object.keys(metafile.inputs).flatMap(
    (path) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? [],
  );
  writeFileSync(`dist/${name}.licences.txt`, [...new Set(folders)].map(licenceOf).join("\n"));
}

rmSync("dist", { recursive: true, force: true });
await Promise.all([
  build({
    ...common,
    entryPoints: ["src/cli/main.ts", "src/keeper/child.ts"],
    outExtension: { ".js": ".cjs" },
    format: "cjs",
    plugins: [keepLazyOut],
  }),
  build({
    ...common,
    entryPoints: [...LAZY, ...LIBRARY],
    format: "esm",
    splitting: true,
    plugins: [keepMailauthOut],
  }),
  buildWithLicences("mailauth", {
    entryPoints: { mailauth: "src/mailauth/bundle.ts" },
    outExtension: { ".js": ".cjs" },
    format: "cjs",
  }),
  buildWithLicences("console", {
    entryPoints: ["main.tsx", "style.css", "index.html", "icon.svg"].map(
      (name) => `src/console/page/${name}`,
    ),
    loader: { ".html": "copy", ".svg": "copy" },
    outdir: "dist/console",
    platform: "browser",
    target: ["chrome111", "firefox115", "safari16.4"],
    format: "esm",
    minify: true,
  }),
]);

// Only the library's own declarations: its public types name nothing beyond them.
const DECLARED = ["index", "types", "classic", "mm", "ml", "reply-codes", "reply-fields"];
execFileSync("node_modules/.bin/tsc", [
  ..."--ignoreConfig --declaration --emitDeclarationOnly --noCheck --noResolve --stripInternal".split(" "),
  ..."--target es2023 --module nodenext --outDir dist/types".split(" "),
  ...DECLARED.map((name) => `src/library/${name}.ts`),
]);
writeFileSync("dist/built", "");
