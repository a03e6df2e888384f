import { verifyBackup } from '../../lib/backup/verify.js';
import { directoriesArg, quietFlag } from '../../src/cli/arguments.js';
import { VerdictCommand } from '../../src/cli/verdict-command.js';

export default class BackupVerify extends VerdictCommand {
  static override summary = 'Read all of a backup set, and find what is missing or has rotted.';
  static override description =
    'The exit status is 3 if anything is. Where parity cannot make up for it, the generations, segments and files that are gone are listed.';
  static override examples = ['lfs backup verify /mnt/a/set /mnt/b/set /mnt/c/set'];
  static override strict = false;
  static override args = { dir: directoriesArg };
  static override flags = { quiet: quietFlag };

  protected async execute(): Promise<number> {
    const { argv, flags } = await this.parse(BackupVerify);
    return this.judge(argv as string[], 'Verifying:', flags.quiet, verifyBackup);
  }
}
