/**
 * Finds out whether the content of a delivery attempt is missing or damaged.
 *
 * Damage shows only at the end of the content, so all of it is read before a channel may start a command or touch a
 * mailbox. A channel that `abortsOnReadError` is left to meet the damage while it sends, which saves reading every
 * large message twice.
 */

import type { ChannelTraits } from "../config/model/channel-traits.ts";
import { type Content, ContentLostError } from "../mail/message/content.ts";

export class ContentCheck {
  /** Set once any read has found the content missing or damaged. */
  loss: ContentLostError | undefined;
  /** The content to give to the channel, so that its reads are watched too. */
  readonly content: Content;

  constructor(stored: Content) {
    const { size, headerSize, eightBit, hasValidLines } = stored;
    const read: Content["read"] = () => {
      const chunks = stored.read();
      return Array.isArray(chunks) ? chunks : this.#watch(chunks);
    };
    this.content = { size, headerSize, eightBit, hasValidLines, read };
  }

  /** Never fails. An error other than a loss is left for the channel to meet. */
  async readAhead(traits: ChannelTraits | undefined): Promise<void> {
    try {
      for await (const _ of this.content.read()) if (traits?.abortsOnReadError) break;
    } catch {
      // A loss has been recorded by now.
    }
  }

  async *#watch(chunks: ReturnType<Content["read"]>): AsyncGenerator<Buffer> {
    try {
      yield* chunks;
    } catch (error) {
      if (error instanceof ContentLostError) this.loss = error;
      throw error;
    }
  }
}
