/** The filter that keeps a login to its own addresses, in the envelope and in From (RFC 6409 §6.1). */

import { tryParseAddress } from "../address/address.ts";
import { splitAddressList } from "../address/list.ts";
import { accessKey, addressKeys } from "../config/access.ts";
import { fieldText } from "../message/header.ts";
import { fieldsOf } from "../message/text.ts";
import type { Recipient } from "../routing/types.ts";
import { LookupError } from "../system/dns.ts";
import type { Client, Filter, Objection } from "./filter.ts";
import type { Intake } from "./intake.ts";

/** Its own name, what `senders` gives it, and whatever is delivered to it and nobody else. */
async function mayUse(login: string, written: string, { config, router }: Intake): Promise<boolean> {
  const { logins, routing, origin } = config;
  const name = login.toLowerCase();
  const granted = Object.entries(logins?.senders ?? {}).flatMap(([each, patterns]) =>
    each.toLowerCase() === name ? patterns : [],
  );
  const own = [name.includes("@") ? name : `${name}@${origin}`, ...granted].map((each) =>
    accessKey(each).toLowerCase(),
  );
  if (addressKeys(written, routing.tagCharacters).some((key) => own.includes(key.toLowerCase()))) return true;
  // Another host's address could be made to lead here, as in ann%here@there.
  if (/[%!]/.test(written) || tryParseAddress(written)?.route.length !== 0) return false;
  const found = await router.route(written, { mayRelay: false, sender: "" });
  if (found.verdict === "NS") throw new LookupError(found.reason.text);
  const isTheirs = ({ account, address }: Recipient): boolean => (account ?? address).toLowerCase() === name;
  return found.verdict === "OK" && found.recipients.every(isTheirs);
}

export function ownSenders(client: Readonly<Client>, intake: () => Intake): Filter {
  async function objection(addresses: string[]): Promise<Objection | undefined> {
    const login = client.login?.name;
    for (const address of addresses) {
      if (login === undefined || (await mayUse(login, address, intake()))) continue;
      return { code: 553, status: "5.7.1", text: `${login} may not send as ${address}` };
    }
    return undefined;
  }
  return {
    mail: ({ address }) => objection(address === "" ? [] : [address]),
    async message({ text }) {
      const fields = client.login ? await fieldsOf(text) : [];
      const written = fields
        .filter(({ name }) => name === "from")
        .flatMap((each) => splitAddressList(fieldText(each)));
      // A bare word, such as half of a name with a comma in it, claims no domain.
      const authors = written.filter((address) => address.includes("@"));
      const refusal = await objection(authors);
      return refusal && { kind: "refuse", objection: refusal };
    },
  };
}
