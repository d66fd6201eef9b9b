/**
 * Generates conf/mmdf.schema.json and docs/reference/configuration-keys.md from the schema of mmdf.yaml.
 * Throws if a top-level key belongs to none of the page's sections.
 */

import { readFileSync } from "node:fs";
import { channelDrivers } from "../channels/index.ts";
import { type DocumentedNode, documentationOf, type ValueType } from "../src/config/yaml/key.ts";
import { annotatedJsonSchema, jsonSchema } from "../src/config/yaml/schema.ts";
import { COMMON_CHANNEL_KEYS } from "../src/config/yaml/channel-schema.ts";

interface SchemaNode extends DocumentedNode {
  type?: string | string[];
  const?: string;
  enum?: string[];
  required?: string[];
  properties?: Record<string, SchemaNode>;
  additionalProperties?: SchemaNode | boolean;
  propertyNames?: SchemaNode;
  items?: SchemaNode;
  anyOf?: SchemaNode[];
  oneOf?: SchemaNode[];
}

interface KeyRow {
  path: string;
  type: string;
  defaultText: string;
  description: string;
  postfix: string[];
}

interface Section {
  title: string;
  /** Whether this is a subsection of "Channels". */
  isNested: boolean;
  introduction: string;
  rows: KeyRow[];
}

/** The hand-written parts of the page. Its path is relative to the project's root. */
const TEMPLATE_PATH = "scripts/config-reference.template.md";

/** The page's sections, each with its top-level keys and the page under docs/ that explains them. */
const TOPICS: { title: string; keys: string; guide?: string }[] = [
  {
    title: "Host names and local domains",
    keys: "hostname domains origin ownNames machineName",
    guide: "guides/routing",
  },
  {
    title: "Accounts and files",
    keys: "user commandUser trustedUsers state tailor commandDirectory $schema",
  },
  {
    title: "Local recipients, aliases and virtual domains",
    keys: "accounts aliases tags virtual moved localMail mailIds",
    guide: "guides/aliases-and-rewriting",
  },
  {
    title: "Hosted domains and route tables",
    keys: "virtualDomains routes routeSubdomains senderRoutes propagateTags",
    guide: "guides/hosted-domains",
  },
  { title: "Lookup tables", keys: "tables", guide: "guides/lookup-tables" },
  {
    title: "Address rewriting",
    keys: "canonical senders senderHeaders masquerade users rename addMessageId",
    guide: "guides/aliases-and-rewriting",
  },
  {
    title: "Redirecting all mail",
    keys: "redirect",
    guide: "guides/office-relay",
  },
  {
    title: "SMTP server and relay control",
    keys: "listen networks openRelay vrfy expn lookUpClients",
    guide: "guides/receiving-mail",
  },
  { title: "TLS certificates and SMTP AUTH", keys: "tls logins", guide: "guides/smtp-auth" },
  {
    title: "Access tables, DNSBLs and header checks",
    keys: "access blockLists headerRules archive",
    guide: "guides/access-control",
  },
  {
    title: "Header and body checks, and blind copies",
    keys: "contentChecks senderBcc recipientBcc hideClient",
    guide: "guides/content-checks",
  },
  { title: "Ordered rules and policy servers", keys: "restrictions", guide: "guides/restrictions" },
  { title: "Milters", keys: "milters milterMacros contentFilter", guide: "guides/milters" },
  { title: "Your own filters", keys: "filters", guide: "reference/library" },
  { title: "DKIM, SPF, DMARC and SRS", keys: "dkim senderChecks srs", guide: "guides/dkim-spf-dmarc" },
  { title: "Size, rate and connection limits", keys: "limits", guide: "reference/limits" },
  { title: "Quotas and the flood guard", keys: "quotas floodGuard", guide: "guides/quotas" },
  { title: "Retries and bounces", keys: "retry notices", guide: "guides/sending-mail" },
  { title: "Late bounces and suppression", keys: "bounces", guide: "guides/bounces" },
  { title: "Mailing lists", keys: "lists", guide: "guides/mailing-lists" },
  { title: "Queue database and history", keys: "queue drainTimeout history", guide: "guides/cluster" },
  { title: "The HTTP API", keys: "api", guide: "guides/applications" },
  { title: "HTTP proxy", keys: "httpProxy", guide: "guides/api-providers" },
  { title: "Alerts", keys: "alerts", guide: "guides/alerts" },
  { title: "The daily report", keys: "report", guide: "guides/reports" },
  { title: "Webhooks", keys: "webhooks", guide: "guides/events" },
  { title: "DNS", keys: "dns", guide: "guides/dns" },
  { title: "Logging and monitoring", keys: "log console metrics", guide: "reference/logging" },
  {
    title: "MMDF tables and authorization",
    keys: "tableEdits hostTables localChannel authorization",
    guide: "mmdf/tables",
  },
  { title: "Channels", keys: "channels", guide: "guides/routing" },
];

/** The pages under docs/ that explain a channel program. */
const GUIDES_BY_PROGRAM: Record<string, string> = {
  local: "guides/local-delivery",
  smtp: "guides/sending-mail",
  lmtp: "guides/routing",
  http: "guides/api-providers",
  virtual: "guides/routing",
  pipe: "guides/routing",
  uucp: "guides/routing",
  sendprog: "mmdf/tables",
  pobox: "mmdf/offline-sites",
  phone: "mmdf/offline-sites",
  package: "reference/library",
};

const TYPE_EXPLANATIONS: Record<ValueType, string> = {
  boolean: "`true`, `yes` or `on`; `false`, `no` or `off`.",
  number: "A whole number above 0.",
  time: "A number with `ms`, `s`, `m`, `h`, `d` or `w`, or with words: `30s`, `1h30m`, `5 days`.",
  size: "A number of bytes, or a number with `KB`, `MB`, `GB`, `TB` or just `K`, `M`, `G`, `T` (powers of 1000), or with `KiB`, `MiB`, `GiB`, `TiB` (powers of 1024).",
  rate: "An amount in a time: `100/m`, `1/5s`.",
  path: "A relative path starts at the directory of the configuration file. `~` is not expanded.",
  "octal mode": "File permissions: `0600`.",
  username: "A user's name, with no domain: `ann`.",
  address: "An email address: `ann@example.org`. Most keys also take a local name, such as `ann`.",
  "address pattern":
    "An address; a local user, as `ann`; `ann@` for that name at any domain; `@example.org` for a domain; or `@.example.org` for its subdomains. The most specific pattern wins.",
  domain: "A domain name: `example.org`. An international name may be written in Unicode.",
  "domain pattern": "`example.org` for that domain alone, or `.example.org` for its subdomains.",
  "host name": "A host's name, which need not be in DNS.",
  "IP address": "An IPv4 or IPv6 address.",
  network: "An IP address, or a network in CIDR notation: `192.0.2.0/24`.",
  "IP:port": 'An IP address and a port: `"127.0.0.1:25"`, `"[::1]:25"`.',
  "IP[:port]": "An IP address, with an optional port.",
  "host[:port]": "A host name or an IP address, with an optional port: `smtp.example.org:587`.",
  socket: "An `IP:port`, or the path of a Unix socket that begins with `/` or `./`.",
  action:
    "`allow`, `refuse`, `defer`, `hold` or `discard`, optionally followed by a reason. Postfix's `OK`, `DUNNO` and `REJECT` work too, as does a reply such as `550 5.7.1 text`.",
  table:
    "A [lookup table](../guides/lookup-tables.md): `TYPE:ARGUMENT` as in Postfix, or `table:NAME` for an entry of `tables`.",
  "table name": "The name of an entry of `tables`, or of a table in the tailor file.",
  "channel name": "The name of an entry of `channels`, or of a channel in the tailor file.",
};

const code = (text: string): string => `\`${text}\``;

const linkToGuide = (guide: string | undefined): string =>
  guide === undefined ? "" : `The manual has [examples and details](../${guide}.md).`;

/** A type that shows its own syntax, such as `IP:port`, is set as code and has no plural. */
function formatTypeName(name: string, isPlural = false): string {
  if (name.includes(":")) return code(name);
  if (!isPlural) return name;
  return name.endsWith("s") ? `${name}es` : `${name}s`;
}

function describeAlternatives(alternatives: SchemaNode[], isPlural: boolean): string {
  // A list may be written as its only member, so that alternative is not shown.
  const member = JSON.stringify(alternatives.find(({ items }) => items)?.items);
  const types = alternatives
    .filter((alternative) => JSON.stringify(alternative) !== member)
    .map((alternative) => describeType(alternative, isPlural));
  const hasPhrase = types.some((type) => type.includes(" "));
  return types.join(hasPhrase ? ", or " : " or ");
}

/** Returns the text of the Type column. The members of a list are described in the plural. */
function describeType(node: SchemaNode, isPlural = false): string {
  if (node.valueType) return formatTypeName(node.valueType, isPlural);
  if (node.const) return code(node.const);
  if (node.enum) return node.enum.map(code).join(", ");
  if (node.anyOf) return describeAlternatives(node.anyOf, isPlural);
  if (node.items) return `list of ${describeType(node.items, true)}`;
  if (node.properties || node.oneOf) return formatTypeName("map", isPlural);
  if (typeof node.additionalProperties === "object") {
    const keyType = node.propertyNames?.valueType ?? "name";
    return `map: ${keyType} → ${describeType(node.additionalProperties)}`;
  }
  return formatTypeName("string", isPlural);
}

/** Lists the keys inside a node, at every depth. `inheritsFrom` is the section that supplies their defaults. */
function rowsInside(node: SchemaNode, path: string, inheritsFrom?: string): KeyRow[] {
  const rows = Object.keys(node.properties ?? {}).flatMap((name) =>
    rowsOfKey(node, name, path, inheritsFrom),
  );
  if (node.items) rows.push(...rowsInside(node.items, `${path}[]`));
  if (typeof node.additionalProperties === "object") {
    rows.push(...rowsInside(node.additionalProperties, `${path}.NAME`));
  }
  // An alternative that only repeats the list's member adds no keys.
  const alternatives = node.anyOf ?? [];
  const list = alternatives.find(({ items }) => items);
  const member = JSON.stringify(list?.items);
  for (const alternative of alternatives) {
    if (JSON.stringify(alternative) !== member) rows.push(...rowsInside(alternative, path));
  }
  return rows;
}

/** Lists one key of `parent`, followed by the keys inside it. */
function rowsOfKey(parent: SchemaNode, name: string, parentPath = "", inheritsFrom?: string): KeyRow[] {
  const node = parent.properties?.[name];
  if (!node) throw new Error(`the schema has no key "${name}"`);
  const path = parentPath === "" ? name : `${parentPath}.${name}`;
  const type = node.typeText ?? describeType(node);
  const row = { path, type, ...documentationOf(node), postfix: node.postfix?.split(" ") ?? [] };
  if (parent.required?.includes(name)) row.defaultText = "required";
  const inheritedKey = inheritsFrom === undefined ? undefined : `${inheritsFrom}.${name}`;
  if (inheritedKey !== undefined) {
    row.defaultText = code(inheritedKey);
    row.postfix = [];
  }
  return [row, ...rowsInside(node, path, node.inheritsFrom ?? inheritedKey)];
}

/** Makes one section for the keys that all channels share, and one for each program's own keys. */
function channelSections(programs: SchemaNode[]): Section[] {
  const path = "channels.NAME";
  const programNames = Object.keys(channelDrivers).map((name) => `[${code(name)}](#program-${name})`);
  const programRow = {
    path: `${path}.program`,
    type: programNames.join(", "),
    defaultText: "required",
    description: "The driver that delivers the channel's mail. Each program has further keys of its own.",
    postfix: [],
  };
  const sharedRows = COMMON_CHANNEL_KEYS.filter((name) => name !== "program").flatMap((name) =>
    rowsOfKey(programs[0] ?? {}, name, path),
  );
  const sharedSection = {
    title: "Keys of every channel",
    isNested: true,
    introduction: "",
    rows: [programRow, ...sharedRows],
  };

  const programSections = programs.map((program): Section => {
    const { const: programName = "", description = "" } = program.properties?.program ?? {};
    const names = Object.keys(program.properties ?? {}).filter((name) => !COMMON_CHANNEL_KEYS.includes(name));
    const rows = names.flatMap((name) => rowsOfKey(program, name));
    if (programName === "lmtp") {
      // Postfix's LMTP client has each parameter of its SMTP client, under the prefix lmtp_.
      for (const row of rows) row.postfix = row.postfix.map((name) => name.replace(/^smtp_/, "lmtp_"));
    }
    const note = rows.length > 0 ? `These keys go under ${code(path)}.` : "It has no keys of its own.";
    const introduction = `${description} ${note} ${linkToGuide(GUIDES_BY_PROGRAM[programName])}`.trim();
    return { title: `Program ${programName}`, isNested: true, introduction, rows };
  });
  return [sharedSection, ...programSections];
}

export function referenceSections(): Section[] {
  const schema: SchemaNode = annotatedJsonSchema(channelDrivers);
  const placed = TOPICS.flatMap(({ keys }) => keys.split(" "));
  const unplaced = Object.keys(schema.properties ?? {}).filter((name) => !placed.includes(name));
  if (unplaced.length > 0) throw new Error(`add ${unplaced.join(", ")} to TOPICS`);

  const sections = TOPICS.map(({ title, keys, guide }) => ({
    title,
    isNested: false,
    introduction: linkToGuide(guide),
    rows: keys.split(" ").flatMap((name) => rowsOfKey(schema, name)),
  }));
  const channel = schema.properties?.channels?.additionalProperties;
  const programs = typeof channel === "object" ? (channel.oneOf ?? []) : [];
  return [...sections, ...channelSections(programs)];
}

function formatRow({ path, type, defaultText, description, postfix }: KeyRow): string {
  const postfixNote = postfix.length > 0 ? ` Postfix: ${postfix.map(code).join(", ")}.` : "";
  const cells = [code(path), type, defaultText, description + postfixNote];
  return `| ${cells.map((cell) => cell.replaceAll("|", "\\|")).join(" | ")} |`;
}

function formatSection({ title, isNested, introduction, rows }: Section): string {
  const blocks = [`${isNested ? "###" : "##"} ${title}`];
  if (introduction !== "") blocks.push(introduction);
  if (rows.length > 0) {
    blocks.push(
      ["| Key | Type | Default | Description |", "|---|---|---|---|", ...rows.map(formatRow)].join("\n"),
    );
  }
  return blocks.join("\n\n");
}

function formatTypeRows(): string[] {
  return Object.entries(TYPE_EXPLANATIONS).map(([type, text]) => `| ${formatTypeName(type)} | ${text} |`);
}

/** Lists each Postfix parameter that a key's `postfix` note names, with those keys. */
function formatPostfixRows(sections: Section[]): string[] {
  const keysByParameter = new Map<string, Set<string>>();
  const rows = sections.flatMap((section) =>
    // The rows of a channel program have only the last part of their path.
    section.rows.map((row) => ({
      ...row,
      path: section.isNested ? row.path.replace(/^(channels\.NAME\.)?/, "channels.NAME.") : row.path,
    })),
  );
  for (const { path, postfix } of rows) {
    for (const parameter of postfix) {
      keysByParameter.set(parameter, (keysByParameter.get(parameter) ?? new Set<string>()).add(path));
    }
  }
  return [...keysByParameter]
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .map(([parameter, paths]) => `| ${code(parameter)} | ${[...paths].map(code).join(", ")} |`);
}

function formatContentsEntry({ title }: Section): string {
  const anchor = title.toLowerCase().replaceAll(",", "").replaceAll(" ", "-");
  return `- [${title}](#${anchor})`;
}

/** Returns the content of each generated file, by its path. The working directory must be the project's root. */
export function generateReferenceFiles(): Record<string, string> {
  const sections = referenceSections();
  const contents = sections.filter(({ isNested }) => !isNested).map(formatContentsEntry);
  const page = readFileSync(TEMPLATE_PATH, "utf8")
    .replace("{{contents}}", () => contents.join("\n"))
    .replace("{{types}}", () => formatTypeRows().join("\n"))
    .replace("{{postfix}}", () => formatPostfixRows(sections).join("\n"))
    .replace("{{sections}}", () => sections.map(formatSection).join("\n\n"));
  return {
    "conf/mmdf.schema.json": `${JSON.stringify(jsonSchema(channelDrivers), null, 2)}\n`,
    "docs/reference/configuration-keys.md": page,
  };
}
