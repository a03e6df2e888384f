import { DAT_INO } from '../format/inode.js';
import { type Binfo, scanFinfos } from '../format/summary.js';

export interface LoggedBlock extends Binfo {
  ino: number;
  cno: number;
  address: number;
}

/** A block and the `count - 1` after it, which follow it in address, key and virtual number. */
export interface BlockRun extends LoggedBlock {
  count: number;
}

const [ADDRESS, INO, CNO, POINTER, KEY, LEVEL, FIELDS] = [0, 1, 2, 3, 4, 5, 6];

export function blockInRun(run: BlockRun, index: number): LoggedBlock {
  const { ino, cno, pointer, key, level, address } = run;
  return {
    ino,
    cno,
    pointer: ino === DAT_INO ? 0 : pointer + index,
    key: key + index,
    level,
    address: address + index,
  };
}

/** The blocks that one summary lists, kept as runs, so that a long file costs hardly more than a short one. */
export class BlockList {
  /** The address after the last block. */
  readonly end: number;
  /** FIELDS numbers a run. Objects would take twice the memory. */
  private readonly numbers: number[];
  /** The run that was asked for last, since the next block is usually in it or just after. */
  private cursor = 0;

  constructor(
    summary: Buffer,
    blockSize: number,
    /** The address of the first block. */
    readonly first: number,
  ) {
    const numbers: number[] = [];
    let [ino, cno, address, nextPointer, nextKey] = [0, 0, first, NaN, NaN];
    scanFinfos(summary, blockSize, {
      finfo(finfoIno, finfoCno) {
        ino = finfoIno;
        cno = finfoCno;
        nextKey = NaN;
      },
      binfo(pointer, key, level) {
        if (level > 0 || key !== nextKey || pointer !== nextPointer)
          numbers.push(address, ino, cno, pointer, key, level);
        nextKey = level === 0 && key < Number.MAX_SAFE_INTEGER ? key + 1 : NaN;
        nextPointer = ino === DAT_INO ? 0 : pointer < Number.MAX_SAFE_INTEGER ? pointer + 1 : NaN;
        address++;
      },
    });
    this.numbers = numbers.slice();
    this.end = address;
  }

  has(address: number): boolean {
    return address >= this.first && address < this.end;
  }

  /** The run that holds `address`, which the list must have. */
  runAround(address: number): BlockRun {
    const { numbers } = this;
    let at = this.cursor;
    if (address >= this.endOf(at)) at += FIELDS;
    if (address < numbers[at + ADDRESS]! || address >= this.endOf(at)) {
      let [low, high] = [0, numbers.length / FIELDS];
      while (high - low > 1) {
        const middle = (low + high) >>> 1;
        if (numbers[middle * FIELDS + ADDRESS]! <= address) low = middle;
        else high = middle;
      }
      at = low * FIELDS;
    }
    return this.runAt((this.cursor = at));
  }

  runs(): BlockRun[] {
    const runs: BlockRun[] = [];
    for (let at = 0; at < this.numbers.length; at += FIELDS) runs.push(this.runAt(at));
    return runs;
  }

  blocks(): LoggedBlock[] {
    const blocks: LoggedBlock[] = [];
    for (const run of this.runs())
      for (let index = 0; index < run.count; index++) blocks.push(blockInRun(run, index));
    return blocks;
  }

  private endOf(at: number): number {
    return at + FIELDS < this.numbers.length ? this.numbers[at + FIELDS + ADDRESS]! : this.end;
  }

  private runAt(at: number): BlockRun {
    const { numbers } = this;
    return {
      ino: numbers[at + INO]!,
      cno: numbers[at + CNO]!,
      pointer: numbers[at + POINTER]!,
      key: numbers[at + KEY]!,
      level: numbers[at + LEVEL]!,
      address: numbers[at + ADDRESS]!,
      count: this.endOf(at) - numbers[at + ADDRESS]!,
    };
  }
}
