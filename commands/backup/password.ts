import * as Flags from '@oclif/core/flags';
import { changeBackupPassword } from '../../lib/backup/crypto/key-copies.js';
import { plural } from '../../lib/base/units.js';
import { directoriesArg, passwordFlag, quietFlag } from '../../src/cli/arguments.js';
import { ImagelessCommand } from '../../src/cli/command.js';
import { accessFrom } from '../../src/cli/sets/access.js';
import { promptIfPossible, readPasswordFile } from '../../src/cli/sets/password.js';
import { print } from '../../src/output/output.js';
import { usageError, warn } from '../../src/output/report.js';

export default class BackupPassword extends ImagelessCommand {
  static override summary = 'Change the password of an encrypted backup set.';
  static override description = `No data is rewritten. Every place of the set must be there. If it is interrupted, run it again: until then the old password, or both, still work.

Whoever has the old password and a copy of the old key file can still read the set. If the password has got out, start a new set.`;
  static override examples = [
    'lfs backup password s3://bucket/disk /mnt/usb/set --password-file old --new-password-file new',
  ];
  static override strict = false;
  static override args = { place: directoriesArg };
  static override flags = {
    'new-password-file': Flags.string({
      helpValue: 'FILE',
      summary: 'Read the new password from FILE, instead of asking.',
    }),
    'password-file': passwordFlag,
    quiet: quietFlag,
  };

  protected async execute(): Promise<void> {
    const { argv, flags } = await this.parse(BackupPassword);
    const file = flags['new-password-file'];
    const password = file === undefined ? promptIfPossible() : readPasswordFile(file);
    if (password === undefined)
      throw usageError('there is no terminal to ask for the new password', 'Give --new-password-file.');
    const result = await changeBackupPassword(argv as string[], password, {
      ...accessFrom(flags),
      onClear: undefined,
      onWarning: warn,
    });
    this.present(
      result,
      () => flags.quiet || print(`Changed the password in ${plural(result.places.length, 'place')}.`),
    );
  }
}
