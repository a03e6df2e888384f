import { repairBackup } from '../../lib/backup/verify.js';
import { directoriesArg, quietFlag } from '../../src/arguments.js';
import { describeVerdict, statusOfVerdict, warnOfDirectories } from '../../src/backup-report.js';
import { ImagelessCommand } from '../../src/command.js';
import { DONE } from '../../src/exit-status.js';
import { print } from '../../src/output.js';

export default class BackupRepair extends ImagelessCommand {
  static override summary = 'Rebuild the missing or damaged files of a backup set from its parity.';
  static override description =
    'Give an empty or new directory in place of one that is lost. The exit status is 3 if anything is left that cannot be rebuilt.';
  static override examples = ['lfs backup repair /mnt/a/set /mnt/b/set /mnt/new/set'];
  static override strict = false;
  static override args = { dir: directoriesArg };
  static override flags = { quiet: quietFlag };

  protected async execute(): Promise<number> {
    const { argv, flags } = await this.parse(BackupRepair);
    warnOfDirectories(argv as string[]);
    const result = await this.task(flags.quiet ? undefined : 'Repairing:', (task) =>
      repairBackup(argv as string[], task),
    );
    const status = statusOfVerdict(result);
    this.present(result, () => (flags.quiet && status === DONE) || describeVerdict(result).forEach(print));
    return status;
  }
}
