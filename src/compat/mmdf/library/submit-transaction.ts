/** One message on its way through MMDF's submit, whether from the command or from the mm_ calls. */

import { hasDaemonOnlyTables } from "../../../config/model/tables-in-use.ts";
import { tryParseAddress } from "../../../mail/address/address.ts";
import { splitAddressList } from "../../../mail/address/list.ts";
import { statePaths } from "../../../config/locate.ts";
import { findChannelConfig } from "../../../config/model/config.ts";
import type { Origin, Via } from "../../../mail/message/envelope.ts";
import { decodeHeaderValue, formatHeaderSection, readHeaderSection } from "../../../mail/message/header.ts";
import { concatStreams, mapLineChunks, toCrlf } from "../../../mail/message/lines.ts";
import { MailError } from "../../../mail/message/status.ts";
import { parseMmdfMembers } from "../../../routing/alias-members.ts";
import { findAuthorizationRefusal, type RoutingResult, type RoutingVerdict } from "../../../routing/types.ts";
import { dropErrorReport, type DropEnvelope } from "../../../submit/drop.ts";
import { submitLocally, parseEnvelopeSender } from "../../../submit/local.ts";
import { detectMailLoop } from "../../../policy/loops.ts";
import { verifyClaimedVia, toRoutingSource, WrongPeerError } from "../../../submit/source.ts";
import { LookupError } from "../../../base/net/dns.ts";
import type { Chunks } from "../../../base/os/durable.ts";
import { errorText, Exit, exitStatusOf } from "../../../base/errors.ts";
import { authorshipHeaders, findAuthors, checkAuthor } from "./authorship.ts";
import { formatReturnAddress } from "./return-address.ts";
import { callerAddress, type SubmitContext, startImmediateDelivery } from "./submit-context.ts";
import { type SubmitFlags, notifyFromFlags, ClassicReplyError } from "./submit-flags.ts";
import {
  RP_AOK,
  RP_DOK,
  RP_FCRT,
  RP_FIO,
  RP_FSIZ,
  RP_MOK,
  RP_NDEL,
  RP_NS,
  RP_PARM,
  RP_USER,
} from "./reply-codes.ts";
import { type Reply, rp_isbad } from "./reply-fields.ts";

const CAUSES: Record<Exclude<RoutingVerdict, "NAUTH">, string> = {
  USER: "(USER) Unknown user name in",
  BHST: "(BHST) Unknown host/domain name in",
  NS: "(NS) Name server failure for",
  PARSE: "Unable to parse address",
};
const PROTOCOLS: Record<string, string> = { 1: "SMTP", 2: "ESMTP" };

/** Every fault of an address is USER, unless it may pass. Its true cause opens the text. */
export function replyForAddress(address: string, routing: RoutingResult, mayDelay: boolean): Reply {
  if (routing.verdict === "OK") return { code: RP_AOK, text: `Nice address "${address}"` };
  const { verdict, reason } = routing;
  if (verdict === "NS" && mayDelay) return { code: RP_DOK, text: `Possibly a nice address "${address}"` };
  const text = verdict === "NAUTH" ? `(NAUTH) ${reason.text}` : `${CAUSES[verdict]} "${address}"`;
  if (verdict === "NS" && reason.code === "unreadable-file") {
    return { code: RP_USER, text: `(FOPN) ${reason.text}` };
  }
  return { code: verdict === "NS" ? RP_NS : RP_USER, text };
}

/** What the letter W prints. */
export function formatRoutingTrace(routing: RoutingResult): string[] {
  const aliases = routing.expandedAliases ?? [];
  const recipients = routing.verdict === "OK" ? routing.recipients : [];
  return [
    ...aliases.map(({ key, value }) => `alias: ${key} => ${value}`),
    ...recipients.map(
      ({ channel, nextHop, address }) => `queueing for ${channel}: via '${nextHop}': '${address}'`,
    ),
  ];
}

export function replyForError(error: unknown): Reply {
  if (error instanceof ClassicReplyError) return { code: error.code, text: error.message };
  if (error instanceof LookupError) return { code: RP_NS, text: error.message };
  if (error instanceof WrongPeerError) return { code: RP_USER, text: error.message };
  if (error instanceof MailError) return { code: RP_PARM, text: error.message };
  const codes: Record<number, number> = {
    [Exit.usage]: RP_PARM,
    [Exit.unavailable]: RP_FSIZ,
    [Exit.noPermission]: RP_FCRT,
  };
  return { code: codes[exitStatusOf(error) ?? 0] ?? RP_FIO, text: errorText(error) };
}

export class SubmitTransaction {
  readonly #context: SubmitContext;
  readonly #letters: SubmitFlags;
  readonly #via: Via | undefined;
  readonly #trace: (line: string) => void;
  readonly #recipients: string[] = [];
  readonly #channels = new Set<string>();
  #sender = "";

  /** `returnAddress` counts only without the letters r and s. Throws what replyForError understands, as do the methods. */
  static async begin(
    context: SubmitContext,
    letters: SubmitFlags,
    returnAddress: string,
    trace: (line: string) => void,
  ): Promise<SubmitTransaction> {
    const { config, tables, caller } = context;
    const own = await callerAddress(context);
    if (own === undefined) throw new ClassicReplyError(RP_USER, `${caller.login} has no Mail-ID`);
    const channel = letters.get("i") ?? (letters.has("h") ? config.routing.localChannel : undefined);
    const via =
      channel === undefined
        ? undefined
        : await verifyClaimedVia({ channel, host: letters.get("h") }, caller, config, tables);
    const transaction = new SubmitTransaction(context, letters, via, trace);
    transaction.#sender =
      letters.has("r") || letters.has("s") ? own : await transaction.#qualified(returnAddress);
    return transaction;
  }

  private constructor(
    context: SubmitContext,
    letters: SubmitFlags,
    via: Via | undefined,
    trace: (line: string) => void,
  ) {
    this.#context = context;
    this.#letters = letters;
    this.#via = via;
    this.#trace = trace;
  }

  get sender(): string {
    return this.#sender;
  }

  /** The author fields are neither checked nor vouched for. */
  get #isUnverified(): boolean {
    return (
      this.#letters.has("u") || (this.#letters.has("t") && !this.#via && !this.#context.caller.isPrivileged)
    );
  }

  get #isAnonymous(): boolean {
    return this.#isUnverified && !this.#context.caller.isPrivileged;
  }

  get #origin(): Origin {
    return { kind: "local", uid: this.#context.caller.uid, via: this.#via };
  }

  /** Takes the first address of a line. Without the letter v, a bad one ends the message. */
  async addRecipient(line: string): Promise<Reply> {
    const { config, router, caller } = this.#context;
    const letters = this.#letters;
    const [address = line] = parseMmdfMembers(line).map(({ kind, text }) =>
      kind === "address" ? text : line,
    );
    const routing = await router.route(
      address,
      toRoutingSource(this.#origin, this.#sender, this.#isAnonymous ? "" : caller.login),
    );
    if (letters.has("W")) formatRoutingTrace(routing).forEach(this.#trace);
    const reply = replyForAddress(
      address,
      routing,
      (config.routing.hasDelayChannel && !letters.has("d") && !letters.has("j")) ||
        (routing.verdict === "NS" && hasDaemonOnlyTables(config)),
    );
    if (routing.verdict === "NAUTH") {
      const details = { unauthorized: true, refusal: findAuthorizationRefusal(routing) };
      await dropErrorReport(statePaths(config.state).drop, routing.reason.text, details).catch(() => {});
    }
    if (rp_isbad(reply.code) && !letters.has("v")) throw new ClassicReplyError(reply.code, reply.text);
    if (rp_isbad(reply.code)) return reply;
    const channels = routing.verdict === "OK" ? routing.recipients.map(({ channel }) => channel) : ["delay"];
    for (const channel of channels) this.#channels.add(channel);
    this.#recipients.push(address);
    // The reply has room for one channel, so an alias gives that of its last member.
    const namesChannel = letters.has("P") && reply.code === RP_AOK;
    return namesChannel ? { ...reply, text: `${reply.text} '${channels.at(-1) ?? ""}' ` } : reply;
  }

  /** `answer` is given the reply to each address that is taken from the header. */
  async finish(content: Chunks, answer: (address: string, reply: Reply) => void): Promise<Reply> {
    const { config } = this.#context;
    const letters = this.#letters;
    const lines = mapLineChunks(content, (piece) => toCrlf(piece.text));
    const { headers, overflowed, body } = await readHeaderSection(lines, config.limits.headerSize);
    if (overflowed) {
      throw new ClassicReplyError(RP_NDEL, `The header is larger than ${config.limits.headerSize} bytes`);
    }
    const loop = detectMailLoop(headers, this.#origin, config);
    if (loop) throw new ClassicReplyError(RP_NDEL, loop.text);
    if (!letters.has("t") && !letters.has("u")) await checkAuthor(headers, this.#sender, this.#context);
    if (letters.has("s")) this.#sender = await this.#qualified(findAuthors(headers)[0] ?? this.#sender);
    const wanted = (letters.get("x") ?? letters.get("g") ?? "").toLowerCase().split(/[\s,]+/);
    for (const each of headers.filter(({ name }) => wanted.includes(name))) {
      for (const address of splitAddressList(decodeHeaderValue(each))) {
        answer(address, await this.addRecipient(address));
      }
    }
    if (this.#recipients.length === 0) throw new ClassicReplyError(RP_NDEL, "No valid addresses");
    const header = formatHeaderSection([
      ...headers,
      ...authorshipHeaders(headers, letters, this.#sender, this.#context, this.#isUnverified),
    ]);
    const summary = { state: config.state, messageSize: config.limits.messageSize };
    const id = await submitLocally(summary, this.#envelope(), concatStreams(header, body));
    const urgent = [...this.#channels].filter((name) => {
      const mode = findChannelConfig(config, name)?.mode;
      return mode === "immediate" || (mode === "regular" && letters.has("n"));
    });
    await startImmediateDelivery(this.#context, id, urgent, letters.has("w"));
    return { code: RP_MOK, text: `Submitted & queued (msg.${id})` };
  }

  async #qualified(written: string): Promise<string> {
    const address = parseEnvelopeSender(written) === "" ? undefined : tryParseAddress(written);
    if (!address) return "";
    const { config, router } = this.#context;
    return formatReturnAddress(
      { ...address, domain: address.domain ?? this.#via?.host ?? config.origin },
      router,
    );
  }

  #envelope(): DropEnvelope {
    const letters = this.#letters;
    const notify = notifyFromFlags(this.#sender, !letters.has("q"), !letters.has("z"));
    return {
      sender: this.#sender,
      recipients: this.#recipients.map((address) => ({ address, notify })),
      options: { returnContent: letters.has("c") ? "headers" : undefined },
      classic: true,
      unverified: this.#isAnonymous,
      via: this.#via && {
        channel: this.#via.channel,
        host: letters.get("h"),
        helo: letters.get("H"),
        identity: letters.get("F"),
        protocol: PROTOCOLS[letters.get("p") ?? ""],
      },
    };
  }
}
