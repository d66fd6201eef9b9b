/** Who runs this process. */

import { homedir, userInfo } from "node:os";

export function ownUid(): number {
  return process.getuid?.() ?? 0;
}

/** A container may run under a uid that has no name. */
export function ownLogin(): string {
  try {
    return userInfo().username;
  } catch {
    return `uid${ownUid()}`;
  }
}

export function ownHome(): string {
  try {
    return homedir();
  } catch {
    return "/";
  }
}
