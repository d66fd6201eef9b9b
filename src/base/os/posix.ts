/**
 * The Linux calls that Node lacks, made through the koffi FFI. Every C constant and structure layout that
 * these calls depend on is in this file.
 */

import { closeSync, constants as fileConstants } from "node:fs";
import type { Socket } from "node:net";
import { constants, endianness } from "node:os";
import { promisify } from "node:util";
import koffi from "koffi";

const F_GETFL = 3;
const F_SETFL = 4;
const F_OFD_SETLK = 37;
const F_DUPFD_CLOEXEC = 1030;
const F_RDLCK = 0;
const F_WRLCK = 1;
const F_UNLCK = 2;
const LOCK_EX = 2;
const LOCK_NB = 4;
const LOCK_UN = 8;
const PR_SET_PDEATHSIG = 1;
const AF_UNIX = 1;
const SOCK_STREAM = 1;
const SOCK_DGRAM = 2;
const SOCK_NONBLOCK = fileConstants.O_NONBLOCK;
const SOCK_CLOEXEC = 0x80000;
const SOL_SOCKET = 1;
const SO_PEERCRED = process.arch === "ppc64" ? 21 : 17;
const { EACCES, EAGAIN, ENOENT, EPROTOTYPE, ERANGE } = constants.errno;

const MAX_PASSWD_BUFFER_BYTES = 1 << 20;

koffi.struct("passwd", {
  name: "const char *",
  password: "const char *",
  uid: "uint32_t",
  gid: "uint32_t",
  gecos: "const char *",
  home: "const char *",
  shell: "const char *",
});

const libc = koffi.load(null);
const fcntl = libc.func("int fcntl(int fd, int command, void *lock)");
const fcntlWithFlags = libc.func("int fcntl(int fd, int command, int flags)");
const flock = libc.func("int flock(int fd, int operation)");
const getsockopt = libc.func("int getsockopt(int fd, int level, int name, void *value, void *size)");
const strerror = libc.func("const char *strerror(int errno)");
const socket = libc.func("int socket(int domain, int type, int protocol)");
const connect = libc.func("int connect(int fd, void *address, uint32_t size)");
const sendto = libc.func(
  "long sendto(int fd, void *bytes, size_t length, int flags, void *address, uint32_t size)",
);
const prctl = libc.func("int prctl(int option, unsigned long value)");
const regcomp = libc.func("int regcomp(void *compiled, const char *pattern, int flags)");
const regexec = libc.func(
  "int regexec(void *compiled, const char *text, size_t count, void *matches, int flags)",
);
const regerror = libc.func("size_t regerror(int code, void *compiled, void *text, size_t size)");
const regfree = libc.func("void regfree(void *compiled)");
const PASSWD_RESULT = "_Out_ passwd *entry, void *strings, size_t size, _Out_ void **found";
const getpwnam = promisify(libc.func(`int getpwnam_r(const char *name, ${PASSWD_RESULT})`).async);
const getpwuid = promisify(libc.func(`int getpwuid_r(uint32_t uid, ${PASSWD_RESULT})`).async);
const getgrnam = promisify(
  libc.func("int getgrnam_r(const char *name, void *entry, void *strings, size_t size, _Out_ void **found)")
    .async,
);
let mallocTrim: ((pad: number) => unknown) | undefined;

function createErrnoError(call: string, errno: number): Error {
  return new Error(`${call}: ${String(strerror(errno))}`);
}

function setLock(fd: number, type: number): boolean {
  // This is a struct flock. Its first member is the type, and zeros in the others mean the whole file.
  const wholeFile = Buffer.alloc(32);
  wholeFile[`writeInt16${endianness()}`](type);
  return fcntl(fd, F_OFD_SETLK, wholeFile) === 0;
}

export function unlock(fd: number): void {
  setLock(fd, F_UNLCK);
}

/**
 * Locks a whole file until the descriptor is closed. Returns false if another holder has a conflicting lock.
 * Unlike a classic fcntl lock, an OFD lock also excludes other descriptors of this process.
 */
export function tryLock(fd: number, isShared = false): boolean {
  if (setLock(fd, isShared ? F_RDLCK : F_WRLCK)) return true;
  const errno = koffi.errno();
  if (errno === EAGAIN || errno === EACCES) return false;
  throw createErrnoError("fcntl", errno);
}

/**
 * Takes a flock(2) lock, which is independent of fcntl locks. Returns a function that releases it, or
 * undefined if the file is already locked.
 */
export function tryFlock(fd: number): (() => void) | undefined {
  if (flock(fd, LOCK_EX | LOCK_NB) === 0) {
    return () => {
      flock(fd, LOCK_UN);
    };
  }
  const errno = koffi.errno();
  if (errno === EAGAIN) return undefined;
  throw createErrnoError("flock", errno);
}

/** Asks the kernel to signal this process when its parent dies. That works even if it is stopped or stuck. */
export function setParentDeathSignal(signal: "SIGCONT" | "SIGKILL"): void {
  prctl(PR_SET_PDEATHSIG, constants.signals[signal]);
}

function descriptorOf(connection: Socket): number {
  // Node has no public API for a socket's descriptor.
  return (connection as Socket & { _handle: { fd: number } })._handle.fd;
}

/** Returns a second descriptor for an open socket, or undefined if none is free. Child processes do not get it. */
export function duplicateSocketDescriptor(connection: Socket): number | undefined {
  const fd = Number(fcntlWithFlags(descriptorOf(connection), F_DUPFD_CLOEXEC, 0));
  return fd < 0 ? undefined : fd;
}

/** The user at the other end of a Unix socket, as the kernel knows it. */
export function peerUid(connection: Socket): number {
  const fd = descriptorOf(connection);
  const credentials = new Uint32Array(3); // pid, uid, gid
  const size = Uint32Array.of(credentials.byteLength);
  const uid = getsockopt(fd, SOL_SOCKET, SO_PEERCRED, credentials, size) === 0 ? credentials[1] : undefined;
  if (uid === undefined) throw createErrnoError("getsockopt", koffi.errno());
  return uid;
}

/** Builds a struct sockaddr_un: two bytes for the family, and then the path. */
function unixAddress(path: string): Buffer {
  const address = Buffer.from(`\0\0${path}`);
  address[`writeUInt16${endianness()}`](AF_UNIX);
  return address;
}

/** Sends a datagram to a Unix socket, which Node's dgram cannot do. A failure is not reported. */
export function sendDatagram(path: string, text: string): void {
  const address = unixAddress(path);
  const fd = Number(socket(AF_UNIX, SOCK_DGRAM, 0));
  if (fd < 0) return;
  sendto(fd, Buffer.from(text), Buffer.byteLength(text), 0, address, address.length);
  closeSync(fd);
}

/** Connects to a Unix socket of either type, and returns a descriptor whose writes never wait. */
export function connectUnixNonBlocking(path: string): { fd: number; isStream: boolean } {
  const address = unixAddress(path);
  let errno = 0;
  for (const type of [SOCK_DGRAM, SOCK_STREAM]) {
    const fd = Number(socket(AF_UNIX, type | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
    if (fd < 0) throw createErrnoError("socket", koffi.errno());
    if (connect(fd, address, address.length) === 0) return { fd, isStream: type === SOCK_STREAM };
    errno = koffi.errno();
    closeSync(fd);
    if (errno !== EPROTOTYPE) break;
  }
  throw createErrnoError(path, errno);
}

/**
 * Runs `action` with the descriptor in non-blocking mode. The mode is restored afterwards, because other
 * processes share it, and a shell or a wrapper script would fail on EAGAIN.
 */
export function withoutBlocking<Result>(fd: number, action: () => Result): Result {
  const flags = Number(fcntlWithFlags(fd, F_GETFL, 0));
  if (flags < 0 || flags & fileConstants.O_NONBLOCK) return action();
  fcntlWithFlags(fd, F_SETFL, flags | fileConstants.O_NONBLOCK);
  try {
    return action();
  } finally {
    fcntlWithFlags(fd, F_SETFL, flags);
  }
}

const REGCOMP_FLAGS: Record<string, number> = { extended: 1, icase: 2 };
const REGEXEC_FLAGS: Record<string, number> = { notbol: 1, noteol: 2 };
const REG_NOSUB = 8;
const compiledPatterns = new FinalizationRegistry<Buffer>((compiled) => {
  regfree(compiled);
});

/** Compiles a POSIX regular expression, whose syntax differs from JavaScript's. Throws if it is invalid. */
export function compilePosixRegex(pattern: string, options: readonly string[]): (text: string) => boolean {
  const flagsFrom = (known: Record<string, number>): number =>
    options.reduce((all, name) => all | (known[name] ?? 0), 0);
  const compiled = Buffer.from(new ArrayBuffer(256)); // regex_t needs 64 bytes
  const code = Number(regcomp(compiled, pattern, flagsFrom(REGCOMP_FLAGS) | REG_NOSUB));
  if (code !== 0) {
    const text = Buffer.alloc(200);
    regerror(code, compiled, text, text.length);
    throw new Error(text.toString("latin1", 0, text.indexOf(0)));
  }
  const test = (text: string): boolean => regexec(compiled, text, 0, null, flagsFrom(REGEXEC_FLAGS)) === 0;
  compiledPatterns.register(test, compiled);
  return test;
}

export interface SystemUser {
  name: string;
  uid: number;
  gid: number;
  gecos: string;
  home: string;
  shell: string;
}

/** The lookups in progress. A batch of mail for one user asks many times at once, and so gets its answers in order. */
const pendingUserLookups = new Map<string | number, Promise<SystemUser | undefined>>();

/**
 * Looks up a user through NSS, off the event loop. Returns undefined if there is no such user, and rejects
 * if the lookup fails.
 */
export function findUser(nameOrUid: string | number): Promise<SystemUser | undefined> {
  let lookup = pendingUserLookups.get(nameOrUid);
  if (!lookup) {
    lookup = lookUpUser(nameOrUid).finally(() => pendingUserLookups.delete(nameOrUid));
    pendingUserLookups.set(nameOrUid, lookup);
  }
  return lookup;
}

async function lookUpUser(nameOrUid: string | number): Promise<SystemUser | undefined> {
  const lookUp = typeof nameOrUid === "string" ? getpwnam : getpwuid;
  for (let size = 4096; ; size *= 4) {
    const entry = { name: "", uid: 0, gid: 0, gecos: "", home: "", shell: "" };
    const found = [null];
    const strings = Buffer.alloc(size);
    const errno = Number(await lookUp(nameOrUid, entry, strings, size, found));
    if (errno === 0 && found[0] !== null) {
      const { name, uid, gid, gecos, home, shell } = entry;
      return { name, uid, gid, gecos, home, shell };
    }
    if (errno === 0 || errno === ENOENT) return undefined;
    if (errno !== ERANGE || size > MAX_PASSWD_BUFFER_BYTES) {
      throw createErrnoError(`looking up user ${nameOrUid}`, errno);
    }
  }
}

/** Looks up a group as `findUser` does a user. */
export async function findGroupId(name: string): Promise<number | undefined> {
  // A struct group has two pointers, the gid, and one more pointer.
  const pointerSize = koffi.sizeof("void *");
  const entry = Buffer.alloc(4 * pointerSize);
  const found = [null];
  const strings = Buffer.alloc(MAX_PASSWD_BUFFER_BYTES);
  const errno = Number(await getgrnam(name, entry, strings, strings.length, found));
  if (errno === 0 && found[0] !== null) {
    return new Uint32Array(entry.buffer, entry.byteOffset + 2 * pointerSize, 1)[0];
  }
  if (errno === 0 || errno === ENOENT) return undefined;
  throw createErrnoError(`looking up group ${name}`, errno);
}

/** Gives malloc's free pages back to the kernel. */
export function releaseFreeMemory(): void {
  try {
    mallocTrim ??= libc.func("int malloc_trim(size_t pad)");
  } catch {
    // Only glibc has this call.
    return;
  }
  mallocTrim(0);
}
