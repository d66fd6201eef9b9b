/** Generates the man pages and the bash completion script, from the same descriptions as --help and the JSON Schema. */

import { isDeepStrictEqual } from "node:util";

export interface CommandInfo {
  /** The full name, such as "mmdf queue hold". */
  name: string;
  usage: string;
  description: string;
  options: { flags: string; description: string }[];
  example: string | undefined;
  children: CommandInfo[];
}

export interface ManPageSources {
  program: CommandInfo;
  sendmailHelp: string;
  schema: object;
}

/** The part of a JSON Schema that the man page uses. */
interface JsonSchema {
  description?: string;
  const?: string;
  properties?: Record<string, JsonSchema>;
  additionalProperties?: JsonSchema | boolean;
  items?: JsonSchema;
  anyOf?: JsonSchema[];
  oneOf?: JsonSchema[];
}

interface KeyDescription {
  key: string;
  description: string;
}

/** Every generated file contains this text, which tells it apart from another mail system's file. */
export const GENERATED_FILE_MARKER = 'Written by "mmdf install"';

const ROFF_MARKER_COMMENT = `.\\" ${GENERATED_FILE_MARKER}`;

/** Matches `-x` or `--name` in an option's synopsis. */
const FLAG = /(?<![\w-])--?[a-zA-Z][\w-]*/g;

/** Escapes backslashes and hyphens, and a dot or apostrophe that would make a line a roff request. */
function escapeRoff(text: string): string {
  return text
    .replaceAll("\\", "\\e")
    .replaceAll("-", "\\-")
    .replace(/^([.'])/gm, "\\&$1");
}

const formatDefinition = (term: string, text: string): string =>
  `.TP\n\\fB${escapeRoff(term)}\\fR\n${escapeRoff(text)}`;

const formatVerbatim = (text: string): string => `.nf\n${escapeRoff(text.trimEnd())}\n.fi`;

function formatPage(name: string, section: number, summary: string, body: string[]): string {
  const lines = [
    ROFF_MARKER_COMMENT,
    `.TH ${name.toUpperCase()} ${section} "" mmdf`,
    ".SH NAME",
    escapeRoff(`${name} - ${summary}`),
    ...body,
    ".SH SEE ALSO",
    "mmdf(1), sendmail(1), mmdf.yaml(5)",
  ];
  return `${lines.join("\n")}\n`;
}

/** Returns a page that only includes another page. */
const formatAliasPage = (target: string): string => `.so ${target}\n${ROFF_MARKER_COMMENT}\n`;

/** Returns a command and all its subcommands, at any depth. */
function flattenCommands(command: CommandInfo): CommandInfo[] {
  return [command, ...command.children.flatMap(flattenCommands)];
}

function formatCommandSection({ name, usage, description, options, example }: CommandInfo): string[] {
  const lines = [`.SS ${escapeRoff(`${name} ${usage}`)}`, escapeRoff(description)];
  for (const option of options) lines.push(formatDefinition(option.flags, option.description));
  if (example !== undefined) lines.push(".PP", formatVerbatim(`Example: ${example}`));
  return lines;
}

/**
 * Yields every described key of a schema. `path` is the schema's own dotted key, or "" at the top. `siblings` are
 * the alternatives of which the schema is one.
 */
function* describeKeys(
  schema: JsonSchema,
  path: string,
  siblings: JsonSchema[] = [],
): Generator<KeyDescription> {
  const { properties = {}, additionalProperties, items, anyOf = [], oneOf = [] } = schema;
  const program = properties.program?.const;
  for (const [name, property] of Object.entries(properties)) {
    // Each channel program has its own schema. A key that not all of them have is listed as "channels.NAME (smtp).relay".
    const isShared = siblings.every((sibling) => isDeepStrictEqual(sibling.properties?.[name], property));
    const prefix = program === undefined || isShared ? path : `${path} (${program})`;
    const key = prefix === "" ? name : `${prefix}.${name}`;
    if (property.description) yield { key, description: property.description };
    // The members of a channel's `retry` and `log` are already listed under the top-level keys.
    const repeatsTopLevelKey = program !== undefined && (name === "retry" || name === "log");
    if (!repeatsTopLevelKey) yield* describeKeys(property, key);
  }
  if (typeof additionalProperties === "object") yield* describeKeys(additionalProperties, `${path}.NAME`);
  const alternatives = [...anyOf, ...oneOf];
  for (const alternative of alternatives) yield* describeKeys(alternative, path, alternatives);
  if (items) yield* describeKeys(items, path);
}

function formatKeys(schema: JsonSchema): string[] {
  // A key can occur in several alternatives of the schema, but is listed once.
  const definitions = new Map<string, string>();
  for (const { key, description } of describeKeys(schema, "")) {
    definitions.set(key, formatDefinition(key, description));
  }
  return [...definitions.values()];
}

/** Returns the content of each man page, by its path below a man directory. */
export function manPages({ program, sendmailHelp, schema }: ManPageSources): Record<string, string> {
  const commandSections = flattenCommands(program).flatMap(formatCommandSection);
  return {
    "man1/mmdf.1": formatPage("mmdf", 1, "mail transport agent", [".SH COMMANDS", ...commandSections]),
    "man1/sendmail.1": formatPage("sendmail", 1, "queue a message with mmdf", [
      ".SH DESCRIPTION",
      formatVerbatim(sendmailHelp),
    ]),
    "man1/mailq.1": formatAliasPage("man1/mmdf.1"),
    "man1/newaliases.1": formatAliasPage("man1/mmdf.1"),
    "man5/mmdf.yaml.5": formatPage("mmdf.yaml", 5, "the configuration of mmdf", [
      ".SH KEYS",
      ...formatKeys(schema),
    ]),
  };
}

/** Returns the branch of a shell `case` that lists the subcommands and flags that can follow a command. */
function formatCompletionCase({ name, children, options }: CommandInfo): string {
  const subcommands = children.map((child) => child.name.split(" ").at(-1));
  const flags = options.flatMap((option) => option.flags.match(FLAG) ?? []);
  return `    "${name}") words="${[...subcommands, ...flags, "--help"].join(" ")}" ;;`;
}

export function bashCompletion({ program }: ManPageSources): string {
  const subcommands = program.children.flatMap(flattenCommands);
  const subcommandPattern = subcommands.map(({ name }) => `"${name}"`).join(" | ");
  const cases = [program, ...subcommands].map(formatCompletionCase);
  return `# ${GENERATED_FILE_MARKER}
_mmdf() {
  local command=mmdf word words= current=\${COMP_WORDS[COMP_CWORD]}
  [[ \${COMP_WORDS[COMP_CWORD - 1]} == --config ]] && return
  for word in "\${COMP_WORDS[@]:1:COMP_CWORD - 1}"; do
    case "$command $word" in
      ${subcommandPattern}) command="$command $word" ;;
    esac
  done
  case $command in
${cases.join("\n")}
  esac
  mapfile -t COMPREPLY < <(compgen -W "$words" -- "$current")
}
complete -o default -F _mmdf mmdf
`;
}
