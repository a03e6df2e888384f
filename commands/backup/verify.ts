import { verifyBackup } from '../../lib/backup/verify.js';
import { directoriesArg } from '../../src/arguments.js';
import { describeVerdict, statusOfVerdict } from '../../src/backup-report.js';
import { ImagelessCommand } from '../../src/command.js';
import { print } from '../../src/output.js';

export default class BackupVerify extends ImagelessCommand {
  static override summary = 'Read all of a backup set, and find what is missing or has rotted.';
  static override description =
    'The exit status is 3 if anything is. Where parity cannot make up for it, the generations, segments and files that are gone are listed.';
  static override examples = ['lfs backup verify /mnt/a/set /mnt/b/set /mnt/c/set'];
  static override strict = false;
  static override args = { dir: directoriesArg };

  protected async execute(): Promise<number> {
    const { argv } = await this.parse(BackupVerify);
    const result = await this.task('Verifying:', (task) => verifyBackup(argv as string[], task));
    this.present(result, () => describeVerdict(result).forEach(print));
    return statusOfVerdict(result);
  }
}
