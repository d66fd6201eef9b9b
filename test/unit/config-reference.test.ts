import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { channelDrivers } from "../../channels/index.ts";
import { generateReferenceFiles, referenceSections } from "../../scripts/config-reference.ts";
import { manPages } from "../../src/admin/install/man-pages.ts";
import { Diagnostics } from "../../src/config/diagnostics.ts";
import { loadConfig } from "../../src/config/load.ts";
import { jsonSchema } from "../../src/config/yaml/schema.ts";
import { duration } from "../../src/config/yaml/values.ts";
import { lineTimeoutOf } from "../../src/deliver/calls/settings.ts";
import { ROOT } from "../support/site.ts";

const files = generateReferenceFiles();
const page = files["docs/reference/configuration-keys.md"];
const rows = referenceSections().flatMap((section) => section.rows);

/** Compiles YAML, and leaves out the line numbers. */
function compile(yaml) {
  const diagnostics = new Diagnostics();
  const config = loadConfig(join(ROOT, "mmdf.yaml"), channelDrivers, diagnostics, yaml);
  expect(diagnostics.errors).toEqual([]);
  return JSON.parse(JSON.stringify(config, (name, value) => (name === "place" ? undefined : value)));
}

/** Lists every key of a JSON Schema, at every depth, with its own schema. */
function keysOf(schema) {
  if (!(schema instanceof Object)) return [];
  return [...Object.entries(schema.properties ?? {}), ...Object.values(schema).flatMap(keysOf)];
}

describe("the reference of configuration keys", () => {
  test.each(Object.keys(files))("%s is current; if not, run `npm run reference`", (path) => {
    expect(readFileSync(join(ROOT, path), "utf8")).toBe(files[path]);
  });

  test("every key has a description", () => {
    const undescribed = keysOf(jsonSchema(channelDrivers)).filter(([, schema]) => !schema.description);
    expect(undescribed.map(([name]) => name)).toEqual([]);
  });

  test("every key of the schema has a row", () => {
    const listed = new Set(rows.map(({ path }) => path.split(".").at(-1)));
    const names = keysOf(jsonSchema(channelDrivers)).map(([name]) => name);
    expect(names.filter((name) => !listed.has(name))).toEqual([]);
  });

  test("writing out a default that the page shows changes nothing", () => {
    // These sections need other keys beside the one under test, or turn a feature on by being present.
    const enclosing = {
      "listen[]": (entry) => `listen: [{ address: "127.0.0.1:2525", ${entry} }]`,
      "listen[].clientCertificates": (entry) =>
        `tls: { key: ./k, certificate: ./c }\nlisten: [{ address: "127.0.0.1:2525", clientCertificates: { caFile: ./ca, ${entry} } }]`,
      "milters[]": (entry) => `milters: [{ address: ./milter, ${entry} }]`,
      "aliases[]": (entry) => `tables: { t: ./t }\naliases: [{ table: t, ${entry} }]`,
      "hostTables[]": (entry) => `tables: { t: ./t }\nhostTables: [{ table: t, ${entry} }]`,
      "filters[]": (entry) => `filters: [{ package: ./f.js, ${entry} }]`,
      "tables.NAME": (entry) => `tables: { t: { file: ./t, ${entry} } }`,
      "channels.NAME": (entry) => `channels: { smtp: { program: smtp, ${entry} } }`,
      "channels.NAME.verifyRecipients": (entry) =>
        `channels: { smtp: { program: smtp, verifyRecipients: { ${entry} } } }`,
      "channels.NAME.contentChecks": (entry) =>
        `channels: { smtp: { program: smtp, contentChecks: { body: "static:OK", ${entry} } } }`,
      "channels.NAME.style": (entry) => `channels: { smtp: { program: smtp, style: { ${entry} } } }`,
      "channels.NAME.policy": (entry) => `channels: { smtp: { program: smtp, policy: { ${entry} } } }`,
      contentChecks: (entry) => `contentChecks: { body: "static:OK", ${entry} }`,
      "contentChecks.received": (entry) => `contentChecks: { body: "static:OK", received: { ${entry} } }`,
      logins: (entry) => `tls: { key: ./k, certificate: ./c }\nlogins: { file: ./users, ${entry} }`,
      queue: (entry) => `queue: { url: "postgres://mmdf@localhost/mail", ${entry} }`,
      "alerts.NAME": (entry) => `alerts: { a: { url: "https://a.test/", ${entry} } }`,
      report: (entry) => `report: { to: postmaster, ${entry} }`,
      "lists.NAME": (entry) => `lists: { l: { members: ./l, ${entry} } }`,
      "webhooks.NAME": (entry) => `webhooks: { w: { url: "https://w.test/", secretFile: ./s, ${entry} } }`,
      // The default of `size` applies only while the other limits are left out.
      history: (entry) => `history: { size: 1GB, ${entry} }`,
      "quotas[]": (entry) => `quotas: [{ per: login, messages: 1/h, ${entry} }]`,
      masquerade: (entry) => `masquerade: { as: example.test, ${entry} }`,
      "": (entry) => entry,
    };
    const paths = new Set(rows.map(({ path }) => path));
    const compiledRows = referenceSections()
      .filter(({ title }) => !title.startsWith("Program "))
      .flatMap((section) => section.rows);
    const appliedAfterLoading = ["log.to", "listen", "tables.NAME.hosts", "tables.NAME.timeout"];
    const checked = [];
    for (const { path, defaultText } of compiledRows) {
      const value = /^`([^`]+)`(;|$)/.exec(defaultText)?.[1];
      if (value === undefined || paths.has(value) || appliedAfterLoading.includes(path)) continue;
      const names = path.split(".");
      const name = names.pop();
      const parent = names.join(".");
      const enclose = enclosing[parent] ?? ((entry) => `${parent}: { ${entry} }`);
      expect(compile(enclose(`${name}: ${value}`)), path).toEqual(compile(enclose("")));
      checked.push(path);
    }
    expect(checked).toEqual(expect.arrayContaining(["retry.fail", "limits.messageSize", "dns.dnssec"]));
  });

  test("the timeout that the page shows for a call is the one that applies", () => {
    const pobox = referenceSections().find(({ title }) => title === "Program pobox")!;
    const shown = pobox.rows.find(({ path }) => path === "timeout")!.defaultText.replaceAll("`", "");
    const [, channel] = compile("channels: { box: { program: pobox } }").channels;
    expect(lineTimeoutOf(channel)).toBe(duration.parse(shown));
  });

  test("every example on the page is a valid configuration", () => {
    const examples = [...page.matchAll(/```yaml\n(.*?)```/gs)];
    expect(examples.length).toBeGreaterThanOrEqual(4);
    for (const [, yaml] of examples) compile(yaml);
  });

  test("the man page shows defaults and Postfix names, and the keys of every channel once", () => {
    const program = {
      name: "mmdf",
      usage: "",
      description: "",
      options: [],
      example: undefined,
      children: [],
    };
    const pages = manPages({ program, sendmailHelp: "", schema: jsonSchema(channelDrivers) });
    const page = pages["man5/mmdf.yaml.5"] ?? "";
    expect(page).toMatch(/limits\.messageSize\\fR\n.* Default: 25MB\. Postfix: message_size_limit\.\n/);
    expect(page.match(/channels\.NAME.*\.onDemand(?=\\fR)/g)).toEqual(["channels.NAME.onDemand"]);
    expect(page).toContain("channels.NAME (smtp).relay");
  });
});
