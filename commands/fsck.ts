import { Flags } from '@oclif/core';
import { plural } from '../lib/base/units.js';
import type { Problem } from '../lib/check/findings.js';
import type { FsckOptions, FsckResult } from '../lib/check/fsck.js';
import { PASSES, PROBLEMS } from '../lib/check/problems.js';
import { generationFlag, imageArg } from '../src/arguments.js';
import { LfsCommand } from '../src/command.js';
import { canAsk } from '../src/confirm.js';
import { print, printToStderr } from '../src/output.js';
import { askToRepair, printProblems } from '../src/problems.js';
import { type Failure, usageError } from '../src/report.js';
import { escapeName, escapeText } from '../src/text.js';
import { isBackupSet } from '../src/image.js';

const Status = { CLEAN: 0, CORRECTED: 1, UNCORRECTED: 4, OPERATIONAL: 8, USAGE: 16, CANCELLED: 32 } as const;

function verdict(
  {
    problems,
    complete,
    checkpoint,
    inodes,
    snapshots,
    recovery,
    modified,
    failure,
    unfinishedDeletes,
  }: FsckResult,
  preen: boolean,
): string[] {
  const fixed = problems.filter((problem) => problem.fixed).length;
  const left = problems.filter((problem) => !problem.fixed);
  const contents = complete
    ? `${plural(inodes!, 'inode')}, ${plural(snapshots!, 'snapshot')}`
    : 'not checked in full without -f';
  const state = problems.length === 0 ? 'clean' : `${plural(problems.length, 'problem')}, ${fixed} fixed`;
  const advice = left.some(({ method }) => method !== 'none') && !failure;
  return [
    `${state}; checkpoint ${checkpoint}, ${contents}.`,
    recovery &&
      (modified
        ? 'It was not unmounted, and has been rolled forward.'
        : 'It was not unmounted, and was checked as if rolled forward.'),
    unfinishedDeletes > 0 &&
      `${plural(unfinishedDeletes, 'deleted file')} still held space, which ${modified ? 'is now free' : '-pf frees'}.`,
    failure &&
      `The repair could not be made: ${escapeText(failure)}. \`lfs salvage\` can copy the files out.`,
    advice &&
      `${preen ? 'Some fixes would lose something, so none was made. ' : ''}To repair: lfs fsck -y --undo-file FILE IMAGE`,
  ].filter((line) => typeof line === 'string');
}

export default class Fsck extends LfsCommand {
  static override summary = 'Check a volume, and repair it.';
  static override description = `Checks the newest checkpoint and every snapshot. With no mode it asks on a terminal, and otherwise acts as -n. A BSD-LFS volume is checked, but never repaired.

A repair is an atomic commit that only appends, so either all its fixes are made or none. Each problem is shown with its fix and with what that would lose. The problems are:
${Object.entries(PROBLEMS)
  .map(([code, { what, fix, cost }]) => `- ${code}: ${[what, fix, cost].filter(Boolean).join(' ')}`)
  .join('\n')}`;
  static override examples = [
    { description: 'See what is wrong, and what a repair would cost.', command: 'lfs fsck -n disk.img' },
    { description: 'Repair it, with a way back.', command: 'lfs fsck -y --undo-file disk.undo disk.img' },
    { description: 'Also read all data, to find bit rot.', command: 'lfs fsck -n --scrub disk.img' },
  ];
  static exitStatuses = [
    [Status.CLEAN, 'No problems.'],
    [Status.CORRECTED, 'All problems were fixed.'],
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
    scrub: Flags.boolean({ summary: 'Also verify the checksum of every log, which reads all data.' }),
    'undo-file': Flags.string({
      helpValue: 'FILE',
      summary: 'Save what the repair overwrites in this new file, for lfs undo.',
    }),
    verbose: Flags.boolean({ char: 'v', summary: 'Name each pass, and list every path.' }),
    // fsck(8) may pass these on.
    interactive: Flags.boolean({ char: 'r', hidden: true }),
    progress: Flags.string({ char: 'C', hidden: true }),
  };

  protected override statusOf({ code }: Failure): number {
    return code === 'invalid-argument'
      ? Status.USAGE
      : code === 'cancelled'
        ? Status.CANCELLED
        : Status.OPERATIONAL;
  }

  protected async execute(): Promise<number> {
    const { args, flags } = await this.parse(Fsck);
    if ([flags.no, flags.preen, flags.yes].filter(Boolean).length > 1)
      throw usageError('-n, -p and -y exclude each other', 'Give one.');
    const asks = !flags.no && !flags.preen && !flags.yes && canAsk(flags) && !isBackupSet(args.image);
    const shown = new Set<Problem>();
    const ask = (problems: Problem[]): Promise<boolean> => {
      for (const problem of problems) shown.add(problem);
      return askToRepair(problems, flags.verbose);
    };
    const repair: FsckOptions['repair'] = flags.yes ? 'all' : flags.preen ? 'safe' : asks ? ask : 'none';
    const onPass: FsckOptions['onPass'] = flags.verbose
      ? (pass) => printToStderr(`Checking ${PASSES[pass]}`)
      : undefined;
    const { scrub, 'undo-file': undoFile } = flags;
    const result = await this.task(asks || flags.verbose ? undefined : 'Checking:', (task) =>
      this.openReader(args.image, flags, repair !== 'none').check({
        ...task,
        repair,
        scrub,
        undoFile,
        onPass,
        quick: flags.preen && !flags.force,
      }),
    );

    const { problems } = result;
    const status = problems.some(({ fixed }) => !fixed)
      ? Status.UNCORRECTED
      : problems.length > 0
        ? Status.CORRECTED
        : Status.CLEAN;
    this.present(result, () => {
      printProblems(
        problems.filter((problem) => !shown.has(problem)),
        flags.verbose,
      );
      print(`${escapeName(args.image)}: ${verdict(result, flags.preen).join('\n')}`);
    });
    return status;
  }
}
