import { readBuffer } from '../lib/base/bytes.js';
import { MIB } from '../lib/base/units.js';
import { lookupFile } from '../lib/tree/tree-node.js';
import { atFlag, generationFlag, imageArg, requiredArg } from '../src/cli/arguments.js';
import { LfsCommand } from '../src/cli/command.js';
import { writeAll } from '../src/output/output.js';
import { usageError } from '../src/output/report.js';

export default class Cat extends LfsCommand {
  static override summary = 'Write one file of a volume to stdout.';
  static override description = 'Symbolic links are followed inside the volume, never on the host.';
  static override examples = ['lfs cat disk.img /etc/fstab', 'lfs cat disk.img /notes.txt --at 2026-03-01'];
  static override args = { image: imageArg, path: requiredArg('file in the volume') };
  static override flags = { at: atFlag, generation: generationFlag };

  protected async execute(): Promise<void> {
    const { args, flags } = await this.parse(Cat);
    if (flags.json)
      throw usageError(
        'cat writes the file itself, so it has no JSON form',
        'Use `lfs ls --json` for its attributes.',
      );
    const node = lookupFile(this.openReader(args.image, flags).root(flags.at), args.path);
    const content = node.open();
    const buffer = readBuffer(Math.min(MIB, node.size));
    for (let offset = 0; offset < node.size; offset += MIB) {
      const chunk = buffer.subarray(0, Math.min(MIB, node.size - offset));
      content.read(chunk, offset);
      writeAll(1, chunk);
    }
  }
}
