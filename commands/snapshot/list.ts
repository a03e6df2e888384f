import { generationFlag, imageArg } from '../../src/cli/arguments.js';
import { LfsCommand } from '../../src/cli/command.js';
import { printTable } from '../../src/output/table.js';
import { escapeName, formatDate } from '../../src/output/text.js';

export default class SnapshotList extends LfsCommand {
  static override summary = 'List the snapshots of a volume.';
  static override description = 'Oldest first, in local time. Those that Linux made have no name.';
  static override examples = ['lfs snapshot list backup.img --json'];
  static override args = { image: imageArg };
  static override flags = { generation: generationFlag };

  protected async execute(): Promise<void> {
    const { args, flags } = await this.parse(SnapshotList);
    const snapshots = this.openVolume(args.image, flags).snapshots();
    const rows = snapshots.map(({ cno, created, name }) => [
      cno,
      formatDate(created),
      escapeName(name ?? ''),
    ]);
    this.present(snapshots, () => printTable(rows, ['CNO', 'CREATED', 'NAME']));
  }
}
