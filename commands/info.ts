import { formatSize } from '../lib/base/units.js';
import { generationFlag, imageArg } from '../src/cli/arguments.js';
import { LfsCommand } from '../src/cli/command.js';
import { printFields } from '../src/output/output.js';
import { color, escapeName, formatDate } from '../src/output/text.js';

export default class Info extends LfsCommand {
  static override summary = 'Show the label, geometry, free space and state of a volume.';
  static override description =
    'A volume that was not unmounted is shown as it will be after recovery, and marked as not clean.';
  static override examples = ['lfs info disk.img', 'lfs info whole-disk.img --partition 2 --json'];
  static override args = { image: imageArg };
  static override flags = { generation: generationFlag };

  protected async execute(): Promise<void> {
    const { args, flags } = await this.parse(Info);
    const info = this.openReader(args.image, flags).info();
    const state = info.clean ? color.green('clean') : color.yellow('not clean (mounted, or needs recovery)');
    this.present(info, () =>
      printFields([
        ['Format', info.format],
        ['Label', escapeName(info.label) || '(none)'],
        ['UUID', info.uuid || '(none)'],
        ['State', info.errors ? `${state}, ${color.red('with errors')}` : state],
        ['Size', `${formatSize(info.size)}, of which ${formatSize(info.freeBytes)} is free`],
        ['Block size', formatSize(info.blockSize)],
        [
          'Segments',
          `${info.segments} of ${info.blocksPerSegment} blocks: ${info.cleanSegments} clean, ${info.reservedSegments} reserved`,
        ],
        ['Checkpoint', `${info.checkpoint}, made ${formatDate(info.written)}`],
        ['Checkpoints', info.checkpoints],
        ['Snapshots', info.snapshots],
        ['Inodes', info.inodes],
        ['Features', info.features.join(', ') || '(none)'],
        ['Created', info.created ? formatDate(info.created) : '(not recorded)'],
      ]),
    );
  }
}
