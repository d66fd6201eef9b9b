/**
 * The Linux calls that Node lacks. Every constant and structure layout that we must get right
 * ourselves is in this file.
 */

import type { Socket } from "node:net";
import { constants, endianness } from "node:os";
import { promisify } from "node:util";
import koffi from "koffi";

const F_OFD_SETLK = 37;
const F_WRLCK = 1;
const SOL_SOCKET = 1;
const SO_PEERCRED = process.arch === "ppc64" ? 21 : 17;
const { EACCES, EAGAIN, ENOENT, ERANGE } = constants.errno;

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
const getsockopt = libc.func("int getsockopt(int fd, int level, int name, void *value, void *size)");
const strerror = libc.func("const char *strerror(int errno)");
const PASSWD_RESULT = "_Out_ passwd *entry, void *strings, size_t size, _Out_ void **found";
const getpwnam = promisify(libc.func(`int getpwnam_r(const char *name, ${PASSWD_RESULT})`).async);
const getpwuid = promisify(libc.func(`int getpwuid_r(uint32_t uid, ${PASSWD_RESULT})`).async);

function failure(call: string, errno: number): Error {
  return new Error(`${call}: ${String(strerror(errno))}`);
}

/**
 * Write-locks a whole file until the descriptor closes; false if somebody else has a lock.
 * Unlike a classic fcntl lock, an OFD lock also excludes other descriptors of this process.
 */
export function tryLock(fd: number): boolean {
  const wholeFile = Buffer.alloc(32);
  wholeFile[`writeInt16${endianness()}`](F_WRLCK);
  if (fcntl(fd, F_OFD_SETLK, wholeFile) === 0) return true;
  const errno = koffi.errno();
  if (errno === EAGAIN || errno === EACCES) return false;
  throw failure("fcntl", errno);
}

/** The user at the other end of a Unix socket, as the kernel knows it. */
export function peerUid(socket: Socket): number {
  // Node has no public way to a socket's descriptor.
  const { fd } = (socket as Socket & { _handle: { fd: number } })._handle;
  const credentials = new Uint32Array(3); // pid, uid, gid
  const size = Uint32Array.of(credentials.byteLength);
  const uid = getsockopt(fd, SOL_SOCKET, SO_PEERCRED, credentials, size) === 0 ? credentials[1] : undefined;
  if (uid === undefined) throw failure("getsockopt", koffi.errno());
  return uid;
}

export interface SystemUser {
  name: string;
  uid: number;
  gid: number;
  gecos: string;
  home: string;
  shell: string;
}

/** Asks NSS, off the event loop. Undefined means "no such user"; a failed lookup rejects. */
export async function findUser(nameOrUid: string | number): Promise<SystemUser | undefined> {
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
    if (errno !== ERANGE || size > 1 << 20) throw failure(`looking up user ${nameOrUid}`, errno);
  }
}
