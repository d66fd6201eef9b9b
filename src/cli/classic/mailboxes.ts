/** Where the local channel puts mail. */

import { type Mailbox, mailboxOf } from "../../../channels/local/mailbox.ts";
import { localSettings } from "../../../channels/local/program.ts";
import { channelNamed, type Config } from "../../config/model.ts";
import type { Account } from "../../tables/accounts.ts";

/** Undefined if some other program delivers this host's mail. */
export function localMailbox(config: Config, account: Account): Mailbox | undefined {
  const channel = channelNamed(config, config.routing.localChannel);
  return channel?.program === "local"
    ? mailboxOf(localSettings.parse(channel.settings), config, account)
    : undefined;
}
