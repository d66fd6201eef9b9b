/**
 * Converts a message in classic MMDF's queue into an envelope for the drop directory.
 * The old queue is only read, never changed. Recipients keep their channel and next hop, and are not routed
 * again.
 */

import { createHash } from "node:crypto";
import { basename } from "node:path";
import { quoteLocalPart, tryParseAddress } from "../../../mail/address/address.ts";
import { Diagnostics } from "../../../config/diagnostics.ts";
import { formatReturnAddress } from "../library/return-address.ts";
import type { SubmitContext } from "../library/submit-context.ts";
import { notifyFromFlags } from "../library/submit-flags.ts";
import { namesFileOrPipe, splitLocalPart } from "../../../routing/local-part.ts";
import type { Recipient } from "../../../routing/types.ts";
import type { DropEnvelope, ImportedMessageState } from "../../../submit/drop.ts";
import type { ClaimedVia } from "../../../submit/source.ts";
import { fileStamp, readRegularFile } from "../../../base/os/text-file.ts";
import { isStaticTable, readTableEntries } from "../../../tables/static-table.ts";
import { type LegacyRecipient, parseAddressFile } from "./address-file.ts";

export interface LegacyMessage {
  name: string;
  envelope: DropEnvelope & { moved: ImportedMessageState };
  contentFile: string;
  /** The problems that will prevent delivery to some recipient. */
  warnings: string[];
}

/**
 * Finds the trusted alias that names a file or pipe recipient. mmdf delivers to one only while such
 * an alias exists.
 */
async function findTrustedAliasTarget(
  address: string,
  { config, router }: SubmitContext,
): Promise<Recipient | undefined> {
  const { suffix } = splitLocalPart(tryParseAddress(address)?.local ?? address, "");
  // Only the aliases that contain the start of the path or command are worth expanding.
  const start = suffix.slice(0, 3);
  for (const { table } of config.routing.aliases.filter(({ trusted }) => trusted)) {
    const entries = isStaticTable(table) ? readTableEntries(table, new Diagnostics()) : [];
    for (const { key } of entries.filter(({ value }) => value.includes(start))) {
      const targets = await router.findAliasTargets(key);
      const found = targets.find((target) =>
        [target.address, tryParseAddress(target.address)?.local].includes(address),
      );
      if (found) {
        return {
          channel: found.channel,
          nextHop: "",
          address: found.address,
          account: found.account,
          target: found.target,
        };
      }
    }
  }
  return undefined;
}

async function convertLocalRecipient(
  channel: string,
  address: string,
  context: SubmitContext,
  warnings: string[],
): Promise<Recipient> {
  const local = /[|/]/.test(address) ? address : (tryParseAddress(address)?.local ?? address);
  const part = splitLocalPart(local, context.config.routing.tagCharacters);
  const login = (await context.router.accountOf(part.name))?.login;
  if (login === undefined) warnings.push(`there is no account ${part.name}`);
  const recipient = { channel, nextHop: "", address: quoteLocalPart(local), account: login ?? part.name };
  if (!namesFileOrPipe(part)) return recipient;
  const trustedTarget = await findTrustedAliasTarget(address, context);
  if (trustedTarget) return trustedTarget;
  warnings.push(`no trusted alias names ${address}`);
  const alias = part.name;
  const commandOrPath = part.suffix.slice(1);
  return {
    ...recipient,
    target: part.suffix.startsWith("|")
      ? { kind: "pipe", command: commandOrPath, alias }
      : { kind: "file", path: commandOrPath, alias },
  };
}

async function convertRecipient(
  { queue, nextHop, address }: LegacyRecipient,
  context: SubmitContext,
  warnings: string[],
): Promise<Recipient> {
  const channel = context.config.channels.find(
    (candidate) => candidate.queue.toLowerCase() === queue.toLowerCase(),
  );
  if (!channel) warnings.push(`no channel has the queue ${queue}`);
  // The local channel may run a site-specific program. Its recipients still get an account, because the
  // built-in local driver needs one if it replaces that program later.
  if (
    channel &&
    (channel.traits.deliversToAccounts || channel.name === context.config.routing.localChannel)
  ) {
    return convertLocalRecipient(channel.name, address, context, warnings);
  }
  return { channel: channel?.name ?? queue, nextHop, address };
}

/**
 * Returns the message's source, which MMDF's delay channel stores as `channel&host` in place of a
 * next hop.
 */
function findDelayedSource(routes: Recipient[]): ClaimedVia | undefined {
  const delayed = routes.find((route) => route.channel.toLowerCase() === "delay");
  const [channel, host] = delayed?.nextHop.split("&") ?? [];
  return channel && host ? { channel, host } : undefined;
}

/**
 * Returns undefined if the content file is missing or every recipient is finished.
 * Throws if the address file is damaged, or if a domain table fails.
 */
export async function readLegacyMessage(
  addressFile: string,
  contentFile: string,
  context: SubmitContext,
): Promise<LegacyMessage | undefined> {
  if (fileStamp(contentFile) === "") return undefined;
  const name = basename(addressFile);
  const legacy = parseAddressFile(readRegularFile(addressFile));
  const { arrivedAt, warned, recipients } = legacy;
  if (recipients.length === 0) return undefined;
  const warnings: string[] = [];
  const routes: Recipient[] = [];
  for (const recipient of recipients) routes.push(await convertRecipient(recipient, context, warnings));
  const address = tryParseAddress(legacy.sender);
  if (legacy.sender !== "" && !address) {
    warnings.push(`the envelope sender ${legacy.sender} is invalid, so bounces go to the postmaster`);
  }
  const sender = address ? await formatReturnAddress(address, context.router) : "";
  const notify = notifyFromFlags(sender, legacy.wantsBounce, legacy.wantsDelayWarning);
  // The key identifies the message. MMDF reuses file names, like process ids, but never within one second.
  const key = createHash("sha256")
    .update(`${name}\0${arrivedAt}\0${legacy.sender}`)
    .digest("hex")
    .slice(0, 32);
  const envelope = {
    sender,
    recipients: routes.map(({ target, address: routed }) => ({
      address: target ? target.alias : routed,
      notify,
    })),
    options: { returnContent: legacy.bounceHeadersOnly ? ("headers" as const) : undefined },
    via: findDelayedSource(routes),
    moved: { key, arrivedAt, warned, routes },
  };
  return { name, envelope, contentFile, warnings };
}
