// Builds dist/. Start-up is most of what a command costs, and Node loads one CommonJS file much faster
// than many modules. So sendmail, mailq and the start of the keeper's children are one small file each,
// and all other commands are one large one. The daemon and the library load modules as they need them.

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

const commonJs = { ...common, format: "cjs", outExtension: { ".js": ".cjs" } };

const LAZY = [
  "src/cli/serve.ts",
  "src/daemon/configure.ts",
  "src/daemon/kept.ts",
  "src/daemon/offline.ts",
  "src/worker/worker.ts",
];

const LIBRARY = ["src/library/index.ts", "src/library/classic.ts"];

/** Every command loads these, which come in hundreds of files. */
const IN_THE_PROGRAM = ["commander", "yaml", "zod"];
const { dependencies } = JSON.parse(readFileSync("package.json", "utf8"));

const keepLazyOut = {
  name: "keep-lazy-out",
  setup(builder) {
    builder.onResolve({ filter: /\/(serve|configure|kept|offline|worker)\.ts$/ }, ({ path }) => ({
      path: `./${basename(path, ".ts")}.js`,
      external: true,
    }));
    // By way of require, since the first import() sets up Node's loader of modules.
    builder.onResolve({ filter: /\/(program|mailq)\.ts$/ }, ({ path, kind }) =>
      kind === "dynamic-import" ? { path: basename(path, ".ts"), namespace: "required" } : undefined,
    );
    builder.onLoad({ filter: /./, namespace: "required" }, ({ path }) => ({
      contents: `module.exports = require("./${path}.cjs");`,
    }));
    builder.onResolve({ filter: /\.cjs$/ }, () => ({ external: true }));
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

/** For the bundles that hold other people's code: beside each go their licences. */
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
    ...commonJs,
    entryPoints: ["src/cli/main.ts", "src/cli/mailq.ts", "src/keeper/child.ts"],
    plugins: [keepLazyOut],
  }),
  buildWithLicences("program", {
    ...commonJs,
    entryPoints: ["src/cli/program.ts"],
    external: Object.keys(dependencies).filter((name) => !IN_THE_PROGRAM.includes(name)),
    define: { "import.meta.url": "importMetaUrl" },
    banner: {
      js: '"use strict";\nconst importMetaUrl = require("node:url").pathToFileURL(__filename).href;',
    },
    plugins: [keepMailauthOut],
  }),
  build({
    ...common,
    entryPoints: [...LAZY, ...LIBRARY],
    format: "esm",
    splitting: true,
    plugins: [keepMailauthOut],
  }),
  buildWithLicences("mailauth", {
    ...commonJs,
    entryPoints: { mailauth: "src/mailauth/bundle.ts" },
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
