import * as Flags from '@oclif/core/flags';
import { formatSize, plural } from '../lib/base/units.js';
import { salvage } from '../lib/check/repair/salvage.js';
import { extractFlags, generationFlag, imageArg, quietFlag, requiredArg } from '../src/cli/arguments.js';
import { LfsCommand } from '../src/cli/command.js';
import { DONE, PARTIAL } from '../src/cli/exit-status.js';
import { resolveImage } from '../src/cli/image.js';
import { print } from '../src/output/output.js';
import { reportSkipped, warn } from '../src/output/report.js';
import { color, escapeName, escapeText } from '../src/output/text.js';

export default class Salvage extends LfsCommand {
  static override summary = 'Copy all that can be read out of a damaged volume.';
  static override description = `Never writes to IMAGE. It sweeps all segment summaries, needs no superblock, steps over unreadable sectors, and verifies every checksum.

Files whose names are gone are put in DEST/lost+found. Each file that is partial, or that may be wrong or older than the rest, is listed, and the exit status is then 3.`;
  static override examples = ['lfs salvage /dev/sdb1 rescued', 'lfs salvage disk.img older --at 12'];
  static override args = { image: imageArg, dest: requiredArg('directory to fill') };
  static override flags = {
    generation: generationFlag,
    at: Flags.integer({ min: 1, helpValue: 'N', summary: 'Take checkpoint N instead of the newest.' }),
    ...extractFlags,
    quiet: quietFlag,
  };

  protected async execute(): Promise<number> {
    const { args, flags } = await this.parse(Salvage);
    const { partition, offset, path, overwrite, at: checkpoint } = flags;
    const result = await this.task(flags.quiet ? undefined : 'Salvaging:', (task) =>
      salvage(resolveImage(args.image, flags), args.dest, {
        ...task,
        partition,
        offset,
        path,
        overwrite,
        checkpoint,
        owners: !flags['no-owner'],
      }),
    );
    result.warnings.forEach(warn);
    this.present(result, () => {
      for (const { state, path, reason } of result.notes)
        print(`${color.yellow(state.padEnd(8))}  ${escapeName(path)}: ${escapeText(reason)}`);
      if (flags.quiet) return;
      const amount = `${plural(result.entries, 'entry', 'entries')} (${formatSize(result.bytes)})`;
      print(`Salvaged ${amount} of checkpoint ${result.checkpoint} to ${escapeName(args.dest)}.`);
    });
    return (
      reportSkipped(result.skipped) || (result.notes.length + result.warnings.length > 0 ? PARTIAL : DONE)
    );
  }
}
