/** The only changes that submission makes to a message. All of them are in its header. */

import { qualifyAddressList } from "../address/list.ts";
import type { Config } from "../config/model.ts";
import { headerDate } from "../message/dates.ts";
import { displayName, field, type Field, holdsAddresses, withValue } from "../message/header.ts";
import { utf8Bytes } from "../message/lines.ts";
import type { Envelope } from "../queue/queue.ts";

export interface Author {
  /** For a From field that has to be made up. */
  fullName?: string | undefined;
  /** The message was written elsewhere, so its header is not ours to complete. */
  relayed?: boolean | undefined;
}

const NOT_FOR_RECIPIENTS = ["bcc", "resent-bcc", "return-path", "content-length"];

/** RFC 5321 §4.4. A lone recipient is named; several are not, since some may be blind. */
function received({ id, arrivedAt, origin }: Envelope, recipients: string[], by: string): Field[] {
  const date = headerDate(arrivedAt);
  if (origin.kind === "local") {
    return [field("Received", `by ${by} (mmdf, from userid ${origin.uid})\r\n\tid ${id}; ${date}`)];
  }
  if (origin.kind !== "smtp") return [field("Received", `by ${by} (mmdf)\r\n\tid ${id}; ${date}`)];

  const helo = origin.helo.replace(/[^\w.:[\]-]/g, "?");
  const client = origin.client.includes(":") ? `IPv6:${origin.client}` : origin.client;
  const only = recipients.length === 1 ? `\r\n\tfor <${utf8Bytes(recipients.join())}>` : "";
  return [
    field(
      "Received",
      `from ${helo} ([${client}])\r\n\tby ${by} (mmdf) with ${origin.protocol} id ${id}${only}; ${date}`,
    ),
  ];
}

function qualified(each: Field, origin: string): Field {
  return holdsAddresses(each) ? withValue(each, (value) => qualifyAddressList(value, origin)) : each;
}

/** RFC 6409 §8: what a submission agent may add. */
function completed(
  fields: Field[],
  { id, arrivedAt, sender }: Envelope,
  author: Author,
  config: Config,
): Field[] {
  const isResent = fields.some(({ name }) => name.startsWith("resent-"));
  const missing = (name: string, value: () => string): Field[] => {
    const wanted = isResent ? `Resent-${name}` : name;
    return fields.some((each) => each.name === wanted.toLowerCase()) ? [] : [field(wanted, value())];
  };
  const address = utf8Bytes(sender || `MAILER-DAEMON@${config.origin}`);
  const added = [
    ...missing("Date", () => headerDate(arrivedAt)),
    ...missing("Message-ID", () => `<${id}@${config.machineName}>`),
    ...missing("From", () =>
      sender && author.fullName ? `${displayName(author.fullName)} <${address}>` : address,
    ),
  ];
  return isResent ? [...added, ...fields] : [...fields, ...added]; // RFC 5322 §3.6.6: resent fields go on top
}

export function fixUp(
  fields: Field[],
  envelope: Envelope,
  recipients: string[],
  author: Author,
  config: Config,
): Field[] {
  const { origin } = envelope;
  const isLocal = origin.kind === "local";
  const isOurs = (isLocal && !author.relayed) || (origin.kind === "smtp" && origin.trusted);
  let fixed = isLocal ? fields.filter(({ name }) => !NOT_FOR_RECIPIENTS.includes(name)) : fields;
  if (isLocal && isOurs) fixed = fixed.map((each) => qualified(each, config.origin));
  if (isOurs) fixed = completed(fixed, envelope, author, config);
  return [...received(envelope, recipients, config.machineName), ...fixed];
}
