/** The `mmdf` command: its global options and the list of its subcommands. */

import { Command, CommanderError, Help } from "commander";
import { locateConfig, takeConfigFlag } from "../config/locate.ts";
import { loadConfigOrThrow } from "../admin/configure.ts";
import { Exit } from "../base/errors.ts";
import { packageVersion } from "../base/package.ts";
import { addAlertCommand } from "./alert.ts";
import { addCallCommand } from "./call.ts";
import { addCheckCommand, addNewaliasesCommand } from "./check.ts";
import { listClassicCommands } from "./classic.ts";
import { addConfigCommands } from "./config.ts";
import { addConsoleCommand } from "./console.ts";
import { addDkimCommand } from "./dkim.ts";
import { addFilterCommand } from "./filter.ts";
import { addHeldCommand } from "./held.ts";
import { addHelpCommand, formatMainHelpFooter, rejectForeignCommand } from "./help.ts";
import { addInitCommand } from "./init.ts";
import { printQueueListing } from "./mailq.ts";
import { addPacketCommands } from "./packets/commands.ts";
import { addPlanCommand } from "./plan.ts";
import { addPostqueueCommand } from "./postqueue.ts";
import { addPostsuperCommand } from "./postsuper.ts";
import { addQueueCommands } from "./queue/commands.ts";
import { addListCommands } from "./list.ts";
import { addLookupCommand } from "./lookup.ts";
import { addReloadAndStopCommands } from "./reload-stop.ts";
import { addReportCommand } from "./report.ts";
import { addRouteCommand } from "./route.ts";
import { addSendTestCommand } from "./send-test.ts";
import { RMAIL_HELP, SENDMAIL_HELP } from "./sendmail/help.ts";
import { addInstallCommands } from "./setup.ts";
import { addStatusCommand } from "./status.ts";
import { addSubcommand, type CliContext } from "./subcommand.ts";
import { addKeyCommands } from "./key.ts";
import { addSuppressionCommands } from "./suppression.ts";
import { addTailCommand } from "./tail.ts";
import { addTopCommand } from "./top.ts";
import { addUserCommands } from "./user.ts";
import { addSearchCommand } from "./search.ts";
import { addWhyCommand } from "./why.ts";

function addStartCommand(program: Command, context: CliContext): void {
  addSubcommand(program, "start", "try mmdf: set up and run a personal instance", "mmdf start").action(
    async () => {
      const { startPersonalInstance } = await import("./start.ts");
      await startPersonalInstance(context.configFlag());
    },
  );
}

function addServeCommand(program: Command, context: CliContext): void {
  addSubcommand(program, "serve", "run the daemon in the foreground", "mmdf --config mmdf.yaml serve").action(
    async () => {
      const { serve } = await import("./serve.ts");
      await serve(context.configFile());
    },
  );
}

function addMailqCommand(program: Command, context: CliContext): void {
  addSubcommand(program, "mailq", "list queued mail, with the reason for each delay", "mmdf mailq").action(
    () => printQueueListing(context.configFile()),
  );
}

function addDoctorCommand(program: Command, context: CliContext): void {
  addSubcommand(
    program,
    "doctor [domain]",
    "check DNS records, DKIM keys and the relay host",
    "mmdf doctor example.org",
  )
    .option("--json", "print JSON, one object per finding")
    .action(async (domain: string | undefined, { json }: { json?: true }) => {
      const { runDoctor } = await import("../admin/doctor/doctor.ts");
      context.setExitStatus(await runDoctor(context.loadConfig(), domain, json === true));
    });
}

/** Adds sendmail to the help. main.ts runs it, unless more than one --config precedes it. */
function listSendmailCommand(program: Command): void {
  program
    .command("sendmail")
    .description("send the message on standard input, with sendmail's flags")
    .configureHelp({ formatHelp: () => SENDMAIL_HELP })
    .allowUnknownOption()
    .allowExcessArguments()
    .action(() => program.error("error: only one --config may come before sendmail"));
}

/** Adds rmail to the help. main.ts runs it. */
function listRmailCommand(program: Command): void {
  program
    .command("rmail")
    .description("queue a message that has arrived by UUCP")
    .configureHelp({ formatHelp: () => RMAIL_HELP });
}

/** The help and the man page list the commands in this order. Each description must fit on one line. */
function addCommands(program: Command, context: CliContext): void {
  program.commandsGroup("Everyday commands:");
  addStatusCommand(program, context);
  addMailqCommand(program, context);
  addQueueCommands(program, context);
  addWhyCommand(program, context);
  addSearchCommand(program, context);
  addReportCommand(program, context);
  addHeldCommand(program, context);
  addTailCommand(program, context);
  addTopCommand(program, context);
  addConsoleCommand(program, context);
  addRouteCommand(program, context);
  addLookupCommand(program, context);
  addSuppressionCommands(program, context);
  addCheckCommand(program, context);
  addPlanCommand(program, context);
  addSendTestCommand(program, context);
  listSendmailCommand(program);
  addHelpCommand(program);

  program.commandsGroup("Setup commands:");
  addStartCommand(program, context);
  addInstallCommands(program);
  addInitCommand(program, context);
  addConfigCommands(program, context);
  addServeCommand(program, context);
  addReloadAndStopCommands(program, context);
  addDoctorCommand(program, context);
  addAlertCommand(program, context);
  addDkimCommand(program, context);
  addUserCommands(program, context);
  addKeyCommands(program, context);
  addListCommands(program, context);
  addFilterCommand(program, context);

  program.commandsGroup("Postfix and sendmail compatibility commands:");
  addPostqueueCommand(program, context);
  addPostsuperCommand(program, context);
  addNewaliasesCommand(program, context);

  program.commandsGroup("UUCP, dial-up and offline reader commands:");
  listRmailCommand(program);
  addCallCommand(program, context);
  addPacketCommands(program, context.configFile, context.setExitStatus);

  program.commandsGroup("Classic MMDF commands:");
  listClassicCommands(program);
}

/** The main help lists commands without their arguments, to leave room for the descriptions. */
function formatCommandName(command: Command): string {
  const isTopLevel = !command.parent?.parent;
  return isTopLevel ? command.name() : new Help().subcommandTerm(command);
}

function buildProgram(setExitStatus: (status: number) => void): Command {
  const program = new Command("mmdf")
    .description('A mail transport agent. Run "mmdf COMMAND --help" for help on a command.')
    .version(packageVersion())
    .option("--config <file>", "mmdf.yaml, or an MMDF tailor file")
    .configureHelp({ showGlobalOptions: true, subcommandTerm: formatCommandName })
    .addHelpText("after", formatMainHelpFooter)
    .exitOverride();
  const context: CliContext = {
    configFlag: () => program.opts<{ config?: string }>().config,
    configFile: () => locateConfig(context.configFlag()),
    loadConfig: () => loadConfigOrThrow(context.configFile()),
    setExitStatus,
  };
  addCommands(program, context);
  return program;
}

/** Runs a subcommand and returns its exit status. Usage errors are printed here, and others are thrown. */
export async function runProgram(args: string[]): Promise<number> {
  let exitStatus: number = Exit.ok;
  const program = buildProgram((status) => {
    exitStatus = status;
  });
  const [, [commandName = ""]] = takeConfigFlag(args);
  try {
    rejectForeignCommand(program, commandName);
    await program.parseAsync(args, { from: "user" });
    return exitStatus;
  } catch (error) {
    if (error instanceof CommanderError) return error.exitCode === 0 ? Exit.ok : Exit.usage;
    throw error;
  }
}
