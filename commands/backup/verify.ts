import * as Flags from '@oclif/core/flags';
import { verifyBackup } from '../../lib/backup/verify.js';
import { passwordFlag, directoriesArg, quietFlag } from '../../src/cli/arguments.js';
import { VerdictCommand } from '../../src/cli/verdict-command.js';
import { usageError } from '../../src/output/report.js';

export default class BackupVerify extends VerdictCommand {
  static override summary = 'Read all of a backup set, and find what is missing or has rotted.';
  static override description =
    'The exit status is 3 if anything is. Where parity cannot make up for it, the generations, segments and files that are gone are listed. A place that cannot be reached is an error, with status 1.';
  static override examples = ['lfs backup verify /mnt/a/set /mnt/b/set /mnt/c/set'];
  static override strict = false;
  static override args = { place: directoriesArg };
  static override flags = {
    sample: Flags.string({
      helpValue: 'PERCENT',
      summary: 'Read only this share of the data, chosen anew each time, and look that the rest is there.',
    }),
    quiet: quietFlag,
    'password-file': passwordFlag,
  };

  protected async execute(): Promise<number> {
    const { argv, flags } = await this.parse(BackupVerify);
    const { sample = '100' } = flags;
    if (!/^\d*\.?\d+%?$/.test(sample))
      throw usageError(`"${sample}" is not a percentage`, 'Write it like 5 or 0.5%.');
    return this.judge(argv as string[], 'Verifying:', flags, (places, options) =>
      verifyBackup(places, { ...options, sample: parseFloat(sample) }),
    );
  }
}
