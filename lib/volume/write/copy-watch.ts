// A change to part of a block writes the rest again, under a fresh checksum. If the old one fails, its files get doubts.
import { attempt } from '../../base/errors.js';
import { isOwnInode } from '../../format/own/inodes.js';
import { type Excuses, LogVerifier, VerifyFailure } from '../../log/log-verifier.js';
import type { CheckpointWriter } from './checkpoint-writer.js';

export class CopyWatch {
  /** The inodes that are to get doubts. */
  readonly suspects = new Set<number>();
  private readonly verifier?: LogVerifier;

  constructor(
    private readonly writer: CheckpointWriter,
    excuses: Excuses,
  ) {
    const { origin, ifile } = writer;
    if (!origin.seals) return;
    this.verifier = new LogVerifier(origin.seals, excuses);
    writer.onCopy = (pointer, ino) => void (this.isSound(pointer) || this.suspects.add(ino));
    ifile.file.onCopy = (pointer, key) => {
      const { kind, first, end } = ifile.pool.layout.describe(key);
      if (kind !== 'entries' || this.isSound(pointer)) return;
      for (let ino = first; ino < end; ino++) if (!isOwnInode(ino) && ifile.find(ino)) this.suspects.add(ino);
    };
  }

  private isSound(pointer: number): boolean {
    const { metadata, seals } = this.writer.origin;
    // One that the last checkpoint lacks was written by this commit.
    const address = metadata.dat.entry(pointer)?.block;
    const failure = address && attempt(() => this.verifier!.verify(address));
    if (!(failure instanceof VerifyFailure)) return true;
    seals!.warn?.(`${failure.message}, so its files are now recorded as doubtful; run \`lfs fsck --scrub\``);
    return false;
  }
}
