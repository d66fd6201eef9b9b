/**
 * `mmdf start` runs a personal instance, for trying mmdf out, and prints how to use it. The first run also
 * writes a configuration and delivers a welcome message.
 */

import { once } from "node:events";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { dirname, join, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import {
  locateConfig,
  explicitConfigPath,
  personalConfigPath,
  personalStateDirectory,
  statePaths,
} from "../config/locate.ts";
import type { Config } from "../config/model/config.ts";
import { DEFAULT_CONSOLE_ADDRESS } from "../config/model/defaults.ts";
import { fillTemplate } from "../base/template.ts";
import type { Daemon } from "../process/daemon/daemon.ts";
import { latin1ToBuffer, toCrlf } from "../mail/message/lines.ts";
import { requireDaemon } from "../admin/context.ts";
import { dropMessage } from "../submit/drop.ts";
import { errorText } from "../base/errors.ts";
import { currentLogin } from "../base/os/current-user.ts";
import { printLines } from "../base/os/stdout.ts";
import { packageFile } from "../base/package.ts";
import { serve } from "./serve.ts";
import { createDirectories } from "../base/os/directories.ts";
import { quoteForShell } from "../base/text-format.ts";

const DEFAULT_SMTP_PORT = 2525;
const MAX_PORTS_TO_TRY = 100;
const WELCOME_TIMEOUT_MS = 30_000;
const WELCOME_POLL_INTERVAL_MS = 20;

const WELCOME_MESSAGE = `Subject: Welcome to mmdf

This message went the way that all mail goes: into the drop directory,
through the router and the queue, and out by the local channel.
`;

async function isPortFree(port: number): Promise<boolean> {
  const server = createServer().listen(port, "127.0.0.1");
  try {
    await once(server, "listening");
  } catch {
    return false;
  }
  await once(server.close(), "close");
  return true;
}

async function findFreePort(firstPort: number): Promise<number> {
  let port = firstPort;
  while (port < firstPort + MAX_PORTS_TO_TRY && !(await isPortFree(port))) port++;
  return port;
}

async function writeFirstConfig(file: string): Promise<void> {
  const values = {
    SCHEMA: packageFile("conf/mmdf.schema.json"),
    STATE: JSON.stringify(personalStateDirectory()),
    LOGIN: JSON.stringify(currentLogin()),
    PORT: String(await findFreePort(DEFAULT_SMTP_PORT)),
    CONSOLE_PORT: String(await findFreePort(DEFAULT_CONSOLE_ADDRESS.port)),
  };
  createDirectories(dirname(file));
  const template = readFileSync(packageFile("conf/personal.yaml"), "utf8");
  writeFileSync(file, fillTemplate(template, values), { flag: "wx" });
}

function mailboxPath({ channels, routing, directory, state }: Config, user: string): string {
  const path = channels.find(({ name }) => name === routing.localChannel)?.settings.path;
  return typeof path === "string"
    ? resolve(directory, fillTemplate(path, { user }))
    : join(state, "mail", user);
}

/** Sends the welcome message, waits for its delivery, and returns a line that reports the outcome. */
async function sendWelcome({ services, queue }: Daemon, user: string): Promise<string> {
  const envelope = { recipients: [{ address: user }], options: {}, fullName: "mmdf" };
  const content = [latin1ToBuffer(toCrlf(WELCOME_MESSAGE))];
  const id = await dropMessage(statePaths(services.config.state).drop, envelope, content);
  const deadline = Date.now() + WELCOME_TIMEOUT_MS;
  while (Date.now() < deadline) {
    const history = await queue.views.history(id);
    const recipient = history?.recipients[0];
    if (recipient?.fate === "delivered") return `A welcome message was ${recipient.reason?.text}`;
    if (recipient?.reason) break;
    await sleep(WELCOME_POLL_INTERVAL_MS);
  }
  return `The welcome message has not arrived; see: mmdf why ${id}`;
}

function consoleLinkOrError({ adminContext }: Daemon): Promise<string> {
  return requireDaemon(adminContext)
    .consoleLink(false)
    .then(({ link }) => link, errorText);
}

export async function startPersonalInstance(configFlag: string | undefined): Promise<never> {
  const file = explicitConfigPath(configFlag) ?? personalConfigPath();
  const isFirstRun = !existsSync(file);
  if (isFirstRun) await writeFirstConfig(file);

  return serve(file, async (daemon) => {
    const { config } = daemon.services;
    const user = (config.accounts === "system" ? undefined : config.accounts[0]) ?? currentLogin();
    // The sample command needs --config unless any shell of this user would find the same file.
    const isDefaultConfig =
      !explicitConfigPath(configFlag) && locateConfig(undefined) === file && !process.env.XDG_CONFIG_HOME;
    const command = [
      packageFile("bin/mmdf"),
      ...(isDefaultConfig ? [] : ["--config", file]),
      "sendmail",
      user,
    ];
    await printLines([
      "",
      "mmdf is running. Ctrl-C stops it.",
      `  SMTP:           ${daemon.listenAddresses.join(", ") || "not listening"}`,
      ...(config.console ? [`  Console:        ${await consoleLinkOrError(daemon)}`] : []),
      `  Mailbox:        ${mailboxPath(config, user)}`,
      `  Configuration:  ${file}`,
      `  Send a test:    echo 'Subject: Hello' | ${command.map(quoteForShell).join(" ")}`,
      "",
    ]);
    if (isFirstRun) await printLines([await sendWelcome(daemon, user)]);
  });
}
