// Files that were written together lie one after the other, so one look at the DAT and one mark serve many of them.
import type { BlockList } from '../../../log/block-list.js';
import type { DatCorrections } from '../../model/dat/corrections.js';
import { ALLOCATED, UNVOUCHED } from '../../model/dat/dat-table.js';

/**
 * How many entries of the DAT are looked at in one go. The files of one block of inodes have about that many blocks.
 */
const LOOK_AHEAD = 512;

/** It puts off its marks, so until `flush` nothing else may read the marks of the DAT, or change the DAT. */
export class RunCursor {
  cno = 0;
  /** The checkpoint in which the blocks that were last asked about began. */
  start = 0;
  /** Virtual blocks [first, end) live in `cno`, and lie from `address` on in what `list` lists. */
  private first = 0;
  private end = 0;
  private address = 0;
  private list: BlockList | undefined = undefined;
  /** Virtual blocks [usedFrom, usedTo) are still to be marked as used. */
  private usedFrom = 0;
  private usedTo = 0;

  constructor(private readonly dat: DatCorrections) {}

  /** Whether `count` virtual blocks are sound, and are the data of `ino` from its start. */
  hasData(pointer: number, count: number, ino: number): boolean {
    const address = this.locate(pointer, count);
    return address > 0 && this.list!.countOwned(address, ino, 0) >= count;
  }

  /** The address of a virtual block that is sound and is a node of `ino`, or 0. */
  findNode(pointer: number, ino: number): number {
    const address = this.locate(pointer, 1);
    return address > 0 && this.list!.isNodeOf(address, ino) ? address : 0;
  }

  /** Whether it has looked at a virtual block already. */
  holds(pointer: number): boolean {
    return pointer >= this.first && pointer < this.end;
  }

  use(pointer: number, count: number): void {
    if (pointer !== this.usedTo) {
      this.mark();
      this.usedFrom = pointer;
    }
    this.usedTo = pointer + count;
  }

  /** Makes the marks that `use` has put off, and forgets what has been read of the DAT. */
  flush(): void {
    this.mark();
    this.end = 0;
  }

  private mark(): void {
    this.dat.use(this.usedFrom, this.cno, this.usedTo - this.usedFrom);
    this.usedFrom = this.usedTo;
  }

  private locate(pointer: number, count: number): number {
    if (pointer < this.first || pointer + count > this.end) this.moveTo(pointer, count);
    return pointer + count <= this.end ? this.address + (pointer - this.first) : 0;
  }

  private moveTo(pointer: number, count: number): void {
    const { evidence } = this.dat;
    const { table, index } = evidence;
    const stretch = table.stretch(pointer, Math.max(count, LOOK_AHEAD));
    const { flags, address, start, count: alike } = stretch;
    const isSound =
      (flags & (ALLOCATED | UNVOUCHED)) === ALLOCATED && evidence.covers(start, stretch.end, this.cno);
    this.list = isSound ? index.logListing(address)?.list : undefined;
    this.end = 0;
    if (!this.list) return;
    this.first = pointer;
    this.end = pointer + Math.min(alike, this.list.end - address);
    this.address = address;
    this.start = start;
  }
}
