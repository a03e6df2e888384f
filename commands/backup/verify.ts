import { verifyBackup } from '../../lib/backup/verify.js';
import { directoriesArg, quietFlag } from '../../src/arguments.js';
import { describeVerdict, statusOfVerdict, warnOfDirectories } from '../../src/backup-report.js';
import { ImagelessCommand } from '../../src/command.js';
import { DONE } from '../../src/exit-status.js';
import { print } from '../../src/output.js';

export default class BackupVerify extends ImagelessCommand {
  static override summary = 'Read all of a backup set, and find what is missing or has rotted.';
  static override description =
    'The exit status is 3 if anything is. Where parity cannot make up for it, the generations, segments and files that are gone are listed.';
  static override examples = ['lfs backup verify /mnt/a/set /mnt/b/set /mnt/c/set'];
  static override strict = false;
  static override args = { dir: directoriesArg };
  static override flags = { quiet: quietFlag };

  protected async execute(): Promise<number> {
    const { argv, flags } = await this.parse(BackupVerify);
    warnOfDirectories(argv as string[]);
    const result = await this.task(flags.quiet ? undefined : 'Verifying:', (task) =>
      verifyBackup(argv as string[], task),
    );
    const status = statusOfVerdict(result);
    this.present(result, () => (flags.quiet && status === DONE) || describeVerdict(result).forEach(print));
    return status;
  }
}
