import { repairBackup } from '../../lib/backup/verify.js';
import { passwordFlag, directoriesArg, quietFlag } from '../../src/cli/arguments.js';
import { VerdictCommand } from '../../src/cli/verdict-command.js';

export default class BackupRepair extends VerdictCommand {
  static override summary = 'Rebuild the missing or damaged files of a backup set from its parity.';
  static override description =
    'Give an empty or new directory in place of one that is lost. Generations whose numbers clash get new ones. The exit status is 3 if anything is left that cannot be rebuilt.';
  static override examples = ['lfs backup repair /mnt/a/set /mnt/b/set /mnt/new/set'];
  static override strict = false;
  static override args = { place: directoriesArg };
  static override flags = { quiet: quietFlag, 'password-file': passwordFlag };

  protected async execute(): Promise<number> {
    const { argv, flags } = await this.parse(BackupRepair);
    return this.judge(argv as string[], 'Repairing:', flags, repairBackup);
  }
}
