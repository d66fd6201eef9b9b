// Installs and builds whatever a checkout lacks, so that `npm start` and `npm test` need no set-up.

import { spawnSync } from "node:child_process";
import { readdirSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));

const COMPILER_ADVICE = `Compiling SQLite needs python3, make, g++ and Node's headers, which npm downloads from nodejs.org.
To use the headers that came with Node instead, set npm_config_nodedir=${dirname(dirname(process.execPath))}`;

const changedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;

function run(announcement, command, ...args) {
  console.error(announcement);
  const { status, error } = spawnSync(command, args, { stdio: ["ignore", 2, 2] });
  if (status === 0) return;
  console.error(`"${command} ${args.join(" ")}" failed${error ? `: ${error.message}` : ""}.`);
  if (command === "npm") console.error(COMPILER_ADVICE);
  process.exit(1);
}

function sqliteLoads() {
  return spawnSync(process.execPath, ["-e", "require('better-sqlite3')(':memory:')"]).status === 0;
}

function sourceChangedAt() {
  const filesIn = (folder) => readdirSync(folder, { recursive: true }).map((name) => join(folder, name));
  const sources = ["package.json", ...["src", "channels", "scripts"].flatMap(filesIn)];
  return Math.max(...sources.map(changedAt));
}

if (changedAt("package-lock.json") > changedAt("node_modules/.package-lock.json")) {
  run("Installing dependencies. SQLite may compile for a minute or two.", "npm", "ci", "--include=dev");
}
if (!sqliteLoads()) {
  run("Compiling SQLite for this version of Node, a minute or two.", "npm", "rebuild", "better-sqlite3");
}
if (sourceChangedAt() > changedAt("dist/built")) run("Building mmdf.", process.execPath, "scripts/build.js");
