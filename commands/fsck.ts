import * as Flags from '@oclif/core/flags';
import type { Problem } from '../lib/check/findings.js';
import type { FsckOptions, FsckResult } from '../lib/check/fsck.js';
import { PASSES, PROBLEMS } from '../lib/check/problems.js';
import { generationFlag, imageArg, mapfileFlag, memoryFlag, sealsFlag } from '../src/cli/arguments.js';
import { LfsCommand } from '../src/cli/command.js';
import { canAsk } from '../src/cli/confirm.js';
import { CheckerStatus as Status } from '../src/cli/exit-status.js';
import { findMount, refuseMounted } from '../src/cli/mounted/refusal.js';
import { planMountedCheck } from '../src/cli/mounted/check.js';
import { print, printToStderr } from '../src/output/output.js';
import { askToRepair, printProblems } from '../src/views/problems.js';
import { type Failure, usageError, warn } from '../src/output/report.js';
import { escapeName } from '../src/output/text.js';
import { isBackupSet, openCopies } from '../src/cli/image.js';
import { adviceOn, headlineOf } from '../src/views/check-verdict.js';
import { printOutcome } from '../src/views/outcome.js';
import { CheckMeter } from '../src/output/check-meter.js';

interface ModeFlags {
  no: boolean;
  preen: boolean;
  yes: boolean;
  accept?: string[];
}

/** The repair that the command line asks for. With no mode, the user decides if there is one to `ask`. */
function wantedRepair(
  { no, preen, yes, accept }: ModeFlags,
  ask: FsckOptions['repair'],
): FsckOptions['repair'] {
  if (yes) return 'all';
  if (preen) return 'safe';
  if (no) return 'none';
  return ask ?? (accept ? 'safe' : 'none');
}

function statusOfResult({ problems }: FsckResult): number {
  if (problems.length === 0) return Status.CLEAN;
  return problems.every(({ fixed }) => fixed) ? Status.CORRECTED : Status.UNCORRECTED;
}

export default class Fsck extends LfsCommand {
  static override summary = 'Check a volume, and repair it.';
  static override description = `Checks the newest checkpoint and every snapshot. With no mode it asks on a terminal, and otherwise acts as -n. A BSD-LFS volume is checked, but never repaired.

A device that is mounted read-only is checked. It is repaired only if it is the root, and then the system must be rebooted. One that is mounted for writing is checked only with -n, as of one checkpoint, however busy it is.

A block that its seal restores is written back in place. The rest of a repair is an atomic commit that only appends, so either all those fixes are made or none. Each problem is shown with its fix and with what that would lose. The problems are:
${Object.entries(PROBLEMS)
  .map(([code, { what, repair, cost }]) => `- ${code}: ${[what, repair.fix, cost].filter(Boolean).join(' ')}`)
  .join('\n')}`;
  static override examples = [
    { description: 'See what is wrong, and what a repair would cost.', command: 'lfs fsck -n disk.img' },
    { description: 'Repair it, with a way back.', command: 'lfs fsck -y --undo-file disk.undo disk.img' },
    { description: 'Also read all data, to find bit rot.', command: 'lfs fsck -n --scrub disk.img' },
    {
      description: 'End the doubts about files that you have checked.',
      command: 'lfs fsck --accept /photos disk.img',
    },
  ];
  static exitStatuses = [
    [Status.CLEAN, 'No problems.'],
    [Status.CORRECTED, 'All problems were fixed.'],
    [Status.REBOOT, 'Added to the others: the mounted root was changed, so reboot now.'],
    [Status.UNCORRECTED, 'Problems are left.'],
    [Status.OPERATIONAL, 'The check could not be run.'],
    [Status.USAGE, 'The command line is wrong.'],
    [Status.CANCELLED, 'Interrupted.'],
  ];
  static override args = { image: imageArg };
  static override flags = {
    generation: generationFlag,
    no: Flags.boolean({
      char: 'n',
      aliases: ['dry-run'],
      summary: 'Never write. An unclean volume is judged as if rolled forward.',
    }),
    preen: Flags.boolean({
      char: 'p',
      charAliases: ['a'],
      summary: 'Roll forward, and repair only if that loses nothing. -a is the same.',
    }),
    yes: Flags.boolean({ char: 'y', summary: 'Repair everything.' }),
    force: Flags.boolean({
      char: 'f',
      summary: 'With -p, check in full even a volume that is marked clean.',
    }),
    scrub: Flags.boolean({
      summary:
        'Also verify the checksum of every log, which reads all data. A repair also reads the free space, for bad sectors.',
    }),
    'undo-file': Flags.string({
      helpValue: 'FILE',
      summary: 'Save what the repair overwrites in this new file, for lfs undo.',
    }),
    'heal-from': Flags.string({
      helpValue: 'SET|IMAGE',
      multiple: true,
      multipleNonGreedy: true,
      summary:
        'Take damaged blocks from a backup set or an older image of this volume, if its checksums then hold. Implies --scrub.',
    }),
    seals: sealsFlag(),
    accept: Flags.string({
      helpValue: 'PATH',
      multiple: true,
      multipleNonGreedy: true,
      summary:
        'End the doubts about PATH and all under it, in every checkpoint, once you have checked those files by other means. It acts as -p unless another mode is given.',
    }),
    mapfile: mapfileFlag,
    memory: memoryFlag,
    verbose: Flags.boolean({ char: 'v', summary: 'Name each pass, and list every path.' }),
    progress: Flags.string({
      char: 'C',
      helpValue: 'FD',
      summary: 'Write the progress to this file descriptor as e2fsck does. 0 shows it on stdout.',
    }),
    // fsck(8) may pass this on.
    interactive: Flags.boolean({ char: 'r', hidden: true }),
  };

  protected override statusOf({ code }: Failure): number {
    if (code === 'invalid-argument') return Status.USAGE;
    return code === 'cancelled' ? Status.CANCELLED : Status.OPERATIONAL;
  }

  protected async execute(): Promise<number> {
    // Should the process end before there is a verdict, that must not pass for a clean volume.
    process.exitCode = Status.OPERATIONAL;
    const { args, flags } = await this.parse(Fsck);
    const { verbose, mapfile, 'undo-file': undoFile } = flags;
    const modes = [flags.no, flags.preen, flags.yes].filter(Boolean).length;
    if (modes > 1) throw usageError('-n, -p and -y exclude each other', 'Give one.');
    if (flags.accept?.includes(''))
      throw usageError('the path to accept is empty', 'Give a path, or / for everything.');
    const asks = modes === 0 && canAsk(flags) && !isBackupSet(args.image);
    // The problems that a question has shown are left out of the report.
    const shown = new Set<Problem>();
    const ask = (problems: Problem[]): Promise<boolean> => {
      for (const problem of problems) shown.add(problem);
      return askToRepair(problems, { verbose });
    };
    const wanted = wantedRepair(flags, asks ? ask : undefined);
    const mounted = planMountedCheck(args.image, wanted !== 'none');
    const mount = wanted === 'none' || isBackupSet(args.image) ? undefined : findMount(args.image, flags);
    if (mount && !mount.isReadOnly && !asks)
      throw refuseMounted(args.image, mount, () => '`lfs fsck -n` checks it as it is, and repairs nothing.');
    // Nothing could come of a question.
    const repair = mount?.isReadOnly === false || mounted.obstacle ? 'none' : wanted;
    const onPass: FsckOptions['onPass'] = verbose
      ? (pass) => printToStderr(`Checking ${PASSES[pass]}`)
      : undefined;
    const healFrom = flags['heal-from']?.flatMap((copy) => openCopies(copy, flags));
    const scrub = flags.scrub || healFrom !== undefined;
    const meter =
      flags.progress === undefined ? undefined : new CheckMeter(flags.progress, args.image, scrub);
    // A progress line would be mixed up with questions, the names of passes or the meter.
    const isTerminalBusy = asks || verbose || meter?.isOnStdout;
    const { result, format } = await this.task(
      isTerminalBusy ? undefined : 'Checking:',
      async (task) => {
        const reader = this.openReader(args.image, flags, { mayRepair: repair !== 'none' });
        const result = await reader.check({
          ...task,
          onProgress: (progress) => {
            task.onProgress?.(progress);
            meter?.show(progress);
          },
          repair,
          scrub,
          healFrom,
          seals: flags.seals,
          accept: flags.accept,
          mapfile,
          undoFile,
          onPass,
          whileMounted: mounted.whileMounted,
          quick: flags.preen && !flags.force,
        });
        return { result, format: reader.format };
      },
      flags.memory,
    ).finally(() => meter?.end());

    this.present(result, () => {
      const unshown = result.problems.filter((problem) => !shown.has(problem));
      printProblems(unshown, { verbose });
      print(`${escapeName(args.image)}: ${headlineOf(result)}`);
      // The check of a BSD-LFS volume does not judge its files.
      if (format === 'nilfs2') printOutcome(result, { verbose });
      for (const line of adviceOn(result, { ...mounted, isPreen: wanted === 'safe' })) print(line);
    });
    for (const warning of result.warnings) warn(warning);
    if (flags.accept && result.accepted === 0 && result.warnings.length === 0)
      warn(
        `no doubt is on record for those paths${scrub ? '' : '; if only a scrub with -n has named them, add --scrub'}`,
      );
    const status = statusOfResult(result);
    return mounted.whileMounted && result.modified ? status | Status.REBOOT : status;
  }
}
