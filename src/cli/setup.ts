/** The commands that set a machine up. */

import type { Command } from "commander";

export function addSetupCommands(
  _program: Command,
  _configFlag: () => string | undefined,
  _finish: (status: number) => void,
): void {}
