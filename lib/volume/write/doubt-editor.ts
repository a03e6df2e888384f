import type { Doubt, DoubtState } from '../../format/own/doubts.js';
import type { LiveInode } from '../../metadata/ifile.js';
import { DoubtList, readDoubtsOrNone } from '../doubt-list.js';
import { writeDoubts } from '../doubts.js';
import type { CheckpointWriter } from './checkpoint-writer.js';

/** Ends and starts doubts within one commit. Earlier checkpoints keep theirs. */
export class DoubtEditor extends DoubtList {
  private changed = false;

  /** `suspects` get doubts at the end, unless they are cleared by then. */
  constructor(
    private readonly writer: CheckpointWriter,
    private readonly suspects: Set<number>,
  ) {
    const { head, metadata } = writer.origin;
    super(writer.metadata, head ? readDoubtsOrNone(metadata) : { doubts: [], logs: [] });
  }

  /** The doubt about a file as this commit has it so far. */
  current(inode: LiveInode): DoubtState | undefined {
    return this.stateOf(inode, this.writer.cno);
  }

  /** The inode has had all of its content replaced, or stands for another file now. */
  clear(ino: number): void {
    this.suspects.delete(ino);
    const { cno } = this.writer;
    for (const doubt of this.index.about(ino)) {
      if (doubt.until <= cno || doubt.from >= doubt.until) continue;
      // The rest of a blanket goes on, in two pieces.
      const [from, after] = [Math.max(doubt.from, cno), doubt.ino + (doubt.count ?? 1) - ino - 1];
      if (ino > doubt.ino) this.add({ ...doubt, from, count: ino - doubt.ino });
      if (after > 0) this.add({ ...doubt, from, ino: ino + 1, count: after });
      doubt.until = cno;
      this.changed = true;
    }
  }

  /** Doubted bytes have gone into new blocks, by which the file would otherwise pass for rewritten. */
  carry(ino: number, state: DoubtState): void {
    const { cno, ifile } = this.writer;
    const { generation, size } = ifile.get(ino);
    const doubt = { ino, state, from: cno, until: Infinity, recorded: cno, generation, size };
    if (this.suspects.has(ino)) doubt.state = 'doubtful';
    this.clear(ino);
    this.add(doubt);
  }

  flush(): void {
    for (const ino of [...this.suspects]) if (this.writer.ifile.find(ino)) this.carry(ino, 'doubtful');
    this.suspects.clear();
    if (!this.changed) return;
    this.changed = false;
    const { doubts, logs } = this.table;
    writeDoubts(this.writer, { doubts: doubts.filter(({ from, until }) => from < until), logs });
  }

  private add(doubt: Doubt): void {
    this.table.doubts.push(doubt);
    this.index.add(doubt);
    this.changed = true;
  }
}
