/** Remembers the clients that have passed the test for early talkers, which are then greeted at once. */

const PASS_LASTS_MS = 86_400_000;
const MAX_REMEMBERED_CLIENTS = 100_000;

export interface EarlyTalkerMemory {
  hasPassed: (ipAddress: string) => boolean | Promise<boolean>;
  rememberPass: (ipAddress: string) => void;
}

/** When each client last passed, the oldest first. */
const passedAt = new Map<string, number>();

export const earlyTalkerMemory: EarlyTalkerMemory = {
  hasPassed: (ipAddress) => performance.now() - (passedAt.get(ipAddress) ?? -Infinity) < PASS_LASTS_MS,
  rememberPass(ipAddress) {
    passedAt.delete(ipAddress);
    passedAt.set(ipAddress, performance.now());
    const [oldest] = passedAt.keys();
    if (passedAt.size > MAX_REMEMBERED_CLIENTS && oldest !== undefined) passedAt.delete(oldest);
  },
};
