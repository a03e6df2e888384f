import { sharedReadBuffer } from '../lib/base/bytes.js';
import { MIB } from '../lib/base/units.js';
import { DoubtReport } from '../lib/tree/doubt-report.js';
import { lookupFile, select } from '../lib/tree/tree-node.js';
import { atFlag, generationFlag, imageArg, noVerifyFlag, requiredArg } from '../src/cli/arguments.js';
import { LfsCommand } from '../src/cli/command.js';
import { writeAll } from '../src/output/output.js';
import { reportSkipped, usageError, warn } from '../src/output/report.js';

/** The more of a scattered file is read at once, the more of its blocks are neighbours on disk. */
const CHUNK_BYTES = 4 * MIB;

export default class Cat extends LfsCommand {
  static override summary = 'Write one file of a volume to stdout.';
  static override description = `Symbolic links are followed inside the volume, never on the host.

A file that a repair found may be wrong is written all the same, and named on stderr with exit status 3. One that it left partial or unverified gets a warning.`;
  static override examples = ['lfs cat disk.img /etc/fstab', 'lfs cat disk.img /notes.txt --at 2026-03-01'];
  static override args = { image: imageArg, path: requiredArg('file in the volume') };
  static override flags = { at: atFlag, generation: generationFlag, 'no-verify': noVerifyFlag };

  protected async execute(): Promise<number> {
    const { args, flags } = await this.parse(Cat);
    if (flags.json)
      throw usageError(
        'cat writes the file itself, so it has no JSON form',
        'Use `lfs ls --json` for its attributes.',
      );
    const root = this.openReader(args.image, flags).root(flags.at);
    const node = lookupFile(root, args.path);
    const doubts = new DoubtReport();
    if (!flags['no-verify']) {
      const named = select(root, args.path);
      doubts.note(named.path, named.node);
      if (named.node.type === 'symlink') doubts.note(select(root, args.path, true).path, node);
    }
    // Before the bytes, whose reader may leave early.
    doubts.warnings.forEach(warn);
    const status = reportSkipped(doubts.skipped);
    const content = node.open();
    const buffer = sharedReadBuffer(Math.min(CHUNK_BYTES, node.size));
    for (let offset = 0; offset < node.size; offset += CHUNK_BYTES) {
      const chunk = buffer.subarray(0, Math.min(CHUNK_BYTES, node.size - offset));
      content.read(chunk, offset);
      writeAll(1, chunk);
    }
    return status;
  }
}
