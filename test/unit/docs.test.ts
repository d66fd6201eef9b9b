import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join, relative } from "node:path";
import { expect, test } from "vitest";
import { channelDrivers } from "../../channels/index.ts";
import { Diagnostics } from "../../src/config/diagnostics.ts";
import { parseYaml } from "../../src/config/yaml/document.ts";
import { validateSettings } from "../../src/config/yaml/validate.ts";
import { ROOT } from "../support/site.ts";

const MANUAL_PAGES = readdirSync(join(ROOT, "docs"), { recursive: true, encoding: "utf8" })
  .filter((name) => name.endsWith(".md"))
  .map((name) => join("docs", name));
const PAGES = ["README.md", ...MANUAL_PAGES];

const proseOf = (page) => readFileSync(join(ROOT, page), "utf8").replaceAll(/```[^]*?```/g, "");

/** The anchors that GitHub gives to a page's headings. */
function anchorsOf(page) {
  const headings = [...proseOf(page).matchAll(/^#+ (.*)/gm)].map(([, heading]) => heading.toLowerCase());
  return headings.map((heading) => heading.replaceAll(/[^\w -]/g, "").replaceAll(" ", "-"));
}

function linksOf(page) {
  return [...proseOf(page).matchAll(/\]\((?!https:)([^)#]*)#?([^)]*)\)/g)].map(([, path, anchor]) => ({
    file: path === "" ? page : join(dirname(page), path),
    anchor,
  }));
}

test.each(PAGES)("every link in %s leads to a file and heading that exist", (page) => {
  const isBroken = ({ file, anchor }) =>
    !existsSync(join(ROOT, file)) || (anchor !== "" && !anchorsOf(file).includes(anchor));
  expect(linksOf(page).filter(isBroken)).toEqual([]);
});

test("the manual's index links to every page", () => {
  const linked = new Set(linksOf("docs/README.md").map(({ file }) => file));
  const unlinked = MANUAL_PAGES.filter((page) => !linked.has(page)).map((page) => relative("docs", page));
  expect(unlinked).toEqual(["README.md"]);
});

test("every source file that the manual names exists", () => {
  const named = PAGES.flatMap((page) =>
    [...proseOf(page).matchAll(/`((?:src|channels|test|conf|samples)\/[\w./-]+)`/g)].map(([, path]) => path),
  );
  expect(named.length).toBeGreaterThan(40);
  expect(named.filter((path) => !existsSync(join(ROOT, path)))).toEqual([]);
});

test("every npm script that the manual names exists", () => {
  const { scripts } = JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8"));
  const named = PAGES.flatMap((page) =>
    [...readFileSync(join(ROOT, page), "utf8").matchAll(/npm run (\w[\w:-]*)/g)].map(([, name]) => name),
  );
  expect(named).toContain("deb");
  expect(named.filter((name) => !(name in scripts))).toEqual([]);
});

test("every YAML example in the manual has valid keys and values", () => {
  const examples = PAGES.flatMap((page) => {
    const blocks = readFileSync(join(ROOT, page), "utf8").matchAll(/```yaml\n([^]*?)```/g);
    return [...blocks].map(([, yaml]) => ({ page, yaml }));
  });
  expect(examples.length).toBeGreaterThan(50);
  const diagnostics = new Diagnostics();
  for (const { page, yaml } of examples) {
    const document = parseYaml(page, yaml, channelDrivers, diagnostics);
    if (document) validateSettings(document, channelDrivers, diagnostics);
  }
  expect(diagnostics.errors).toEqual([]);
});
