/**
 * Keeps track of the daemon's incoming and outgoing calls.
 *
 * It outlasts a reload, so that a reload neither interrupts a call nor dials a line that is in use.
 */

import { PassThrough } from "node:stream";
import { waitAtMost } from "../../../base/async/timeout.ts";
import type { CallingUser, CallService } from "../../../deliver/calls/call-service.ts";
import { serveIncomingCall } from "./answer.ts";
import type { PhoneContext } from "./context.ts";
import { PhoneLine, type LineStreams } from "./line.ts";
import { PhoneChannel } from "./phone.ts";
import { type ChannelConfig, isCallingChannel } from "../../../config/model/config.ts";
import { lineTimeoutOf } from "../../../deliver/calls/settings.ts";

const STOP_TIMEOUT_MS = 10_000;

export class CallManager implements CallService {
  readonly #context: () => PhoneContext;
  readonly #phoneChannels = new Map<string, PhoneChannel>();
  /** The incoming calls in progress. Each promise resolves when its call has ended. */
  readonly #incomingCalls = new Map<PhoneLine, Promise<unknown>>();
  readonly #receivedIds: string[] = [];

  constructor(context: () => PhoneContext) {
    this.#context = context;
  }

  phone(name: string): PhoneChannel {
    const phone = this.#phoneChannels.get(name.toLowerCase()) ?? new PhoneChannel(name, this.#context);
    this.#phoneChannels.set(name.toLowerCase(), phone);
    return phone;
  }

  /** Run this at start-up, and again after each reload. */
  startPolling(): void {
    const { config } = this.#context().services();
    for (const { name } of config.channels.filter(isCallingChannel)) {
      void this.phone(name).startPolling();
    }
  }

  /** Answers an incoming call, and yields the output that is to be sent to the peer. */
  async *answer(
    input: LineStreams["input"],
    channel: ChannelConfig,
    callingUser: CallingUser,
  ): AsyncGenerator<string> {
    const output = new PassThrough({ encoding: "latin1" });
    const line = new PhoneLine({ input, output }, lineTimeoutOf(channel));
    const call = serveIncomingCall(line, channel, callingUser, this.#context()).finally(() => output.end());
    const ended = call.catch(() => {}).finally(() => this.#incomingCalls.delete(line));
    this.#incomingCalls.set(line, ended);
    try {
      yield* output;
      await call;
    } finally {
      line.hangUp("lost connection");
    }
  }

  recordReceived(id: string): void {
    this.#receivedIds.push(id);
  }

  /** Waits for outgoing calls to end, and then takes the queue IDs that were passed to `recordReceived`. */
  async takeReceived(): Promise<string[]> {
    for (const phone of this.#phoneChannels.values()) await phone.waitUntilIdle();
    return this.#receivedIds.splice(0);
  }

  async stop(): Promise<void> {
    for (const line of this.#incomingCalls.keys()) line.hangUp("the mail system is shutting down");
    const outgoingCalls = [...this.#phoneChannels.values()].map((phone) => phone.stop());
    const allEnded = Promise.all([...this.#incomingCalls.values(), ...outgoingCalls]);
    // A call waits for its outcomes to be committed, which may never happen on a full disk.
    await waitAtMost(STOP_TIMEOUT_MS, allEnded);
  }
}
