import type { DoubtState } from '../../format/doubts.js';
import type { LiveInode } from '../../metadata/ifile.js';
import { DoubtList, readDoubtsOrNone } from '../doubt-list.js';
import { writeDoubts } from '../doubts.js';
import type { CheckpointWriter } from './checkpoint-writer.js';

/** Ends and starts doubts within one commit. Earlier checkpoints keep theirs. */
export class DoubtEditor extends DoubtList {
  private changed = false;

  constructor(private readonly writer: CheckpointWriter) {
    const { head, metadata } = writer.origin;
    super(writer.metadata, head ? readDoubtsOrNone(metadata) : { doubts: [], logs: [] });
  }

  /** The doubt about a file as this commit has it so far. */
  current(inode: LiveInode): DoubtState | undefined {
    return this.stateOf(inode, this.writer.cno);
  }

  /** The inode has had all of its content replaced, or stands for another file now. */
  clear(ino: number): void {
    const doubts = this.byInode.get(ino);
    if (!doubts) return;
    for (const doubt of doubts) {
      if (doubt.until <= this.writer.cno) continue;
      doubt.until = this.writer.cno;
      this.changed = true;
    }
  }

  /** Doubted bytes have gone into new blocks, by which the file would otherwise pass for rewritten. */
  carry(ino: number, state: DoubtState): void {
    const { cno, ifile } = this.writer;
    const { generation, size } = ifile.get(ino);
    const doubt = { ino, state, from: cno, until: Infinity, recorded: cno, generation, size };
    this.clear(ino);
    this.table.doubts.push(doubt);
    this.index(doubt);
    this.changed = true;
  }

  flush(): void {
    if (!this.changed) return;
    const { doubts, logs } = this.table;
    writeDoubts(this.writer, { doubts: doubts.filter(({ from, until }) => from < until), logs });
  }
}
