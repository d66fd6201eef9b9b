/** The arguments of MAIL and RCPT (RFC 5321 §4.1.2), read from the raw bytes. Throws BadCommand. */

import { AddressError, formatAddress, isDomain, parseAddress } from "../address/address.ts";
import { decodeXtext, type MailOptions, parseNotify, parseReturnContent } from "../message/envelope.ts";
import type { Submitted } from "../submit/recipients.ts";
import { type Reply, reply } from "./reply.ts";

export class BadCommand extends Error {
  readonly reply: Reply;

  constructor(code: number, status: string, text: string) {
    super(text);
    this.reply = reply(code, status, text);
  }
}

export interface Mail {
  sender: string;
  size: number;
  options: MailOptions;
}

const LONGEST_PATH = 900;
const PATH = /^ *(?:<((?:"(?:[^"\\]|\\.)*"|[^">])*)>|([^ <>]+))(?: +(.*))?$/s;

class Parameters {
  readonly #values = new Map<string, string>();

  constructor(text: string, known: readonly string[]) {
    for (const pair of text.split(" ").filter((each) => each !== "")) {
      const [name = "", ...value] = pair.split("=");
      const key = name.toUpperCase();
      if (!known.includes(key)) throw new BadCommand(555, "5.5.4", `unknown parameter ${name}`); // §4.1.1.11
      if (this.#values.has(key)) throw new BadCommand(501, "5.5.4", `${key} is given twice`);
      this.#values.set(key, value.join("="));
    }
  }

  read<T>(key: string, parse: (text: string) => T | undefined): T | undefined {
    const text = this.#values.get(key);
    const value = text === undefined || text.length > 500 ? undefined : parse(text);
    if (text !== undefined && value === undefined) throw new BadCommand(501, "5.5.4", `bad value for ${key}`);
    return value;
  }
}

function split(line: string, verb: string, known: readonly string[]): [path: string, parameters: Parameters] {
  const match = line.slice(0, verb.length).toUpperCase() === verb ? PATH.exec(line.slice(verb.length)) : null;
  if (!match) throw new BadCommand(501, "5.5.4", `syntax: ${verb}<address>`);
  return [match[1] ?? match[2] ?? "", new Parameters(match[3] ?? "", known)];
}

/** `bareDomain` is given to an address that has none. */
function mailbox(path: string, status: string, bareDomain?: string): string {
  if (/[\x80-\xff]/.test(path)) throw new BadCommand(553, "5.6.7", "addresses must be ASCII"); // RFC 6531 §3.5
  try {
    if (path.length > LONGEST_PATH) throw new AddressError("it is too long");
    const { local, domain = bareDomain } = parseAddress(path);
    const name = domain?.replace(/(?<=.)\.$/, "");
    if (name !== undefined && !isDomain(name)) throw new AddressError(`${name} is not a domain name`);
    return formatAddress({ route: [], local, domain: name }); // §4.1.1.3: a source route is ignored
  } catch (error) {
    if (error instanceof AddressError) {
      throw new BadCommand(501, status, `bad address syntax: ${error.message}`);
    }
    throw error;
  }
}

export function parseMail(line: string, origin: string): Mail {
  const [path, parameters] = split(line, "MAIL FROM:", ["SIZE", "BODY", "RET", "ENVID", "AUTH"]);
  // What the text really holds is found out as it arrives.
  parameters.read("BODY", (text) => /^(7BIT|8BITMIME)$/i.exec(text)?.[0]);
  return {
    sender: path.trim() === "" ? "" : mailbox(path, "5.1.7", origin),
    size: parameters.read("SIZE", (text) => (/^\d+$/.test(text) ? Number(text) : undefined)) ?? 0,
    options: {
      returnContent: parameters.read("RET", parseReturnContent),
      envelopeId: parameters.read("ENVID", decodeXtext),
    },
  };
}

export function parseRcpt(line: string): Submitted {
  const [path, parameters] = split(line, "RCPT TO:", ["NOTIFY", "ORCPT"]);
  return {
    address: mailbox(path, "5.1.3"),
    notify: parameters.read("NOTIFY", parseNotify),
    originalRecipient: parameters.read("ORCPT", (text) =>
      /^[\w-]+;./.test(text) ? decodeXtext(text) : undefined,
    ),
  };
}
