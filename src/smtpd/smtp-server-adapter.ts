/**
 * The only file that imports smtp-server or touches its private members.
 *
 * smtp-server looks after a client's socket: the TLS handshake (STARTTLS or implicit) with SNI, socket errors,
 * and closing without losing the last reply. It never sees a command. Nothing here throws on a network failure:
 * the connection closes, and `onClosed` is called.
 *
 * test/unit/smtp-libraries.test.ts lists each member that is used here, and checks it against the installed version.
 */

import type { X509Certificate } from "node:crypto";
import type { Socket } from "node:net";
import { type SecureContext, TLSSocket } from "node:tls";
import { SMTPServer } from "smtp-server";
import { SMTPConnection } from "smtp-server/lib/smtp-connection.js";
import {
  type FindTlsContext,
  switchContextOnServerName,
  watchForHandshakeFailure,
} from "../base/net/tls-server-socket.ts";
import { SmtpInput } from "./input.ts";
import type { TlsContextOptions } from "./tls-credentials.ts";
import { MAX_TIMER_MS, watchSocketIdle } from "../base/async/timeout.ts";

/** One client's socket, in clear text or under TLS. */
export interface SmtpdTransport {
  /** What the client sends. Starting TLS replaces it. */
  readonly input: SmtpInput;
  readonly isSecure: boolean;
  readonly isClosed: boolean;
  /** True while the client is not reading what has been written. */
  readonly needsDrain: boolean;
  /** Starts reading, after the handshake if TLS is implicit, and then calls `onReady`. */
  start(tls: "implicit" | "later", onReady: () => void): void;
  /** Writes one byte for each character. Does nothing during a TLS handshake or after closing. */
  write(text: string): void;
  /** Resolves when the client has caught up with reading, or the connection has closed. */
  waitForDrain(): Promise<void>;
  /** Starts the handshake, and discards all clear text that has not been read (RFC 3207 §4.2). */
  startTls(): void;
  /** Waits for another idle period, after which `onIdle` is called again. */
  restartIdleTimer(): void;
  /** Closes once everything written has been sent. */
  close(): void;
  /** Frees the file descriptor at once. */
  destroy(): void;
}

export interface TlsHandshake {
  version: string;
  cipher: string;
  /** `isVerified` means that the certificate is valid, and that its chain leads to one of the listener's CAs. */
  peer: { certificate: X509Certificate; isVerified: boolean } | undefined;
}

/** What a transport asks and tells its user. */
export interface SmtpdTransportHooks {
  idleTimeoutMs(): number;
  /** Called once when nothing has been sent or received for `idleTimeoutMs`. */
  onIdle(): void;
  onTlsStarted(tls: TlsHandshake): void;
  onTlsFailed(reason: string): void;
  /** Called once, whichever side closed. */
  onClosed(): void;
}

type LibraryParser = ReturnType<SMTPConnection["_createParser"]>;

function ignore(): void {}

class LibraryConnection extends SMTPConnection implements SmtpdTransport {
  // The base constructor sets this through _createParser, so an ordinary field would overwrite it with undefined.
  declare input: SmtpInput;
  isClosed = false;
  readonly #hooks: SmtpdTransportHooks;
  #watchedSocket: Socket | undefined;
  readonly #findByName: FindTlsContext;
  /** This does nothing unless a handshake is in progress. */
  #failHandshake: ((reason: string) => void) | undefined;
  #stopWaitingForDrain: (() => void) | undefined;

  constructor(server: SMTPServer, socket: Socket, hooks: SmtpdTransportHooks, findByName: FindTlsContext) {
    // The id is only for smtp-server's log, which is off. Giving one saves making a random one.
    super(server, socket, { id: "-" });
    this.#hooks = hooks;
    this.#findByName = findByName;
    this.on("error", () => this.destroy());
  }

  get isSecure(): boolean {
    return this.secure;
  }

  get needsDrain(): boolean {
    return this._socket.writableNeedDrain && !this._upgrading;
  }

  /** This replaces smtp-server's `init`, which waits 100 ms and does a reverse DNS lookup before its own greeting. */
  start(tls: "implicit" | "later", onReady: () => void): void {
    this.needsUpgrade = tls === "implicit";
    this._setListeners(onReady);
  }

  /** This replaces smtp-server's `send`, which drops the replies to a client that has closed its half of the socket. */
  write(text: string): void {
    if (this._socket.writable && !this._upgrading) this._socket.write(text, "latin1");
  }

  waitForDrain(): Promise<void> {
    if (this.isClosed) return Promise.resolve();
    return new Promise((resolve) => {
      this.#stopWaitingForDrain = resolve;
      this._socket.once("drain", resolve);
    });
  }

  startTls(): void {
    this.input.close();
    this.upgrade(ignore);
  }

  restartIdleTimer(): void {
    this._armTimeout();
  }

  destroy(): void {
    this._socket.destroy();
  }

  /**
   * smtp-server's own parser removes stuffed dots inexactly, has no BDAT, and hands commands to its own dispatcher.
   * It asks for a parser at the start and again for TLS.
   */
  override _createParser(): LibraryParser {
    this.input = new SmtpInput();
    // The cast is safe because smtp-server, which runs no command here, only pipes the socket into its parser.
    return this.input as unknown as LibraryParser;
  }

  /** With no commands to run, smtp-server calls this only when a TLS handshake succeeds. It emits no event for that. */
  override _resetSession(): void {
    const socket = this._socket;
    if (!(socket instanceof TLSSocket)) return;
    const certificate = socket.getPeerX509Certificate();
    this.#hooks.onTlsStarted({
      peer: certificate && { certificate, isVerified: socket.authorized },
      version: socket.getProtocol() ?? "TLS",
      cipher: socket.getCipher().standardName,
    });
  }

  /**
   * smtp-server's own timeout is fixed at start-up, and ours follows a reload.
   * During a handshake this is also our only access to the TLS socket, which would otherwise stay half open
   * after a client gives up.
   */
  override _armTimeout(socket = this._socket): void {
    socket.setTimeout(Math.min(this.#hooks.idleTimeoutMs(), MAX_TIMER_MS));
    if (socket === this.#watchedSocket) return;
    this.#watchedSocket = socket;
    watchSocketIdle(socket, () => {
      // After STARTTLS, the traffic is on the TLS socket that has replaced this one.
      if (socket !== this.#watchedSocket) return;
      this.#failHandshake?.("timed out");
      if (this.isClosed || this._upgrading) this.destroy();
      else this.#hooks.onIdle();
    });
    if (this._upgrading && socket instanceof TLSSocket) this.#watchHandshake(socket);
  }

  #watchHandshake(socket: TLSSocket): void {
    switchContextOnServerName(socket, this.#findByName);
    let hasFailed = false;
    const fail = (reason: string): void => {
      if (!this._upgrading || hasFailed) return;
      hasFailed = true;
      this.#hooks.onTlsFailed(reason);
      socket.destroy();
    };
    this.#failHandshake = fail;
    watchForHandshakeFailure(socket, fail);
  }

  /** smtp-server also calls this itself, after a connection reset, and emits no event for it. */
  override close(): void {
    if (this.isClosed) return;
    super.close();
    this.#reportClosed();
  }

  /** smtp-server calls this when the socket has closed, and emits no event for it. */
  override _onClose(): void {
    super._onClose();
    this.#reportClosed();
  }

  #reportClosed(): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.input.close();
    this.#stopWaitingForDrain?.();
    this.#hooks.onClosed();
  }
}

/** Makes transports, and holds the certificates that they share. It listens on no port. */
export class SmtpdTransportFactory {
  readonly #server: SMTPServer;
  #findByName: FindTlsContext = () => undefined;

  constructor(options: TlsContextOptions, { asksForCertificate }: { asksForCertificate: boolean }) {
    // The session judges the client's certificate, so that it can give a reply and knows of fingerprints too.
    this.#server = new SMTPServer({
      ...options,
      logger: false,
      // The name is never used. Without one, smtp-server asks the kernel for it at each connection.
      name: "-",
      requestCert: asksForCertificate,
      rejectUnauthorized: false,
    });
  }

  /**
   * Sets the default certificates, one for each key type, and how to find others for the name that a client asks for (SNI).
   * Start no TLS before calling this: smtp-server would use a built-in key that is publicly known.
   */
  useCertificates({ key, cert }: { key: string[]; cert: string[] }, findByName: FindTlsContext): void {
    this.#findByName = findByName;
    this.#server.updateSecureContext({
      key,
      cert,
      SNICallback: (name: string, done: (error: null, context?: SecureContext) => void) =>
        done(null, findByName(name)),
    });
  }

  create(socket: Socket, hooks: SmtpdTransportHooks): SmtpdTransport {
    return new LibraryConnection(this.#server, socket, hooks, this.#findByName);
  }
}
