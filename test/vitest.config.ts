import { fileURLToPath } from "node:url";
import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    root: fileURLToPath(new URL("..", import.meta.url)),
    include: ["test/**/*.test.ts"],
    // Generous: tests wait for conditions, so only a failing one takes this long.
    maxWorkers: 3,
    testTimeout: 120_000,
    hookTimeout: 60_000,
    expect: { poll: { timeout: Number(process.env.MMDF_PATIENCE ?? 40_000), interval: 25 } },
    reporters: ["default", "./test/support/tally.ts"],
  },
});
