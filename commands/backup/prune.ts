import { pruneBackup } from '../../lib/backup/generations.js';
import { formatSize, plural } from '../../lib/base/units.js';
import {
  passwordFlag,
  directoriesArg,
  dryRunFlag,
  keepFlags,
  policyFrom,
  quietFlag,
} from '../../src/cli/arguments.js';
import { ImagelessCommand } from '../../src/cli/command.js';
import { print } from '../../src/output/output.js';
import { warn } from '../../src/output/report.js';
import { printTable } from '../../src/output/table.js';
import { color, formatDate } from '../../src/output/text.js';
import { accessFrom } from '../../src/cli/sets/access.js';

export default class BackupPrune extends ImagelessCommand {
  static override summary = 'Remove the generations that a policy does not keep.';
  static override description =
    'The keep flags are those of lfs snapshot prune. It also removes what interrupted runs have left. Give every directory of the set: it refuses to work on fewer than the newest generation has. Given one, it finds the others only if they are sure to be of the same copy of the set.';
  static override examples = ['lfs backup prune /mnt/a/set /mnt/b/set --keep-daily 7 --keep-monthly 12'];
  static override strict = false;
  static override args = { place: directoriesArg };
  static override flags = {
    ...keepFlags,
    'dry-run': dryRunFlag,
    quiet: quietFlag,
    'password-file': passwordFlag,
  };

  protected async execute(): Promise<void> {
    const { argv, flags } = await this.parse(BackupPrune);
    const policy = policyFrom(flags);
    const result = await pruneBackup(argv as string[], policy, {
      ...accessFrom(flags),
      dryRun: flags['dry-run'],
      onWarning: warn,
    });
    this.present(result, () => {
      if (flags.quiet) return;
      const { kept, removed, bytesFreed } = result;
      const all = [...kept, ...removed].sort((left, right) => left.generation - right.generation);
      printTable(
        all.map((each) => [
          each.generation,
          formatDate(each.created),
          kept.includes(each) ? 'keep' : color.red('remove'),
          each.reasons.join(', '),
        ]),
        ['GEN', 'CREATED', 'ACTION', 'REASON'],
      );
      print(
        `${flags['dry-run'] ? 'Would remove' : 'Removed'} ${plural(removed.length, 'generation')} (${formatSize(bytesFreed)}), keeping ${kept.length}.`,
      );
    });
  }
}
