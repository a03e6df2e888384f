import { DAT_INO, isRootMetadata } from '../format/inode.js';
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

/** The `count` blocks of a run of virtual blocks from its `index`th on. */
export function partOfRun(run: BlockRun, index: number, count: number): BlockRun {
  const { ino, cno, pointer, key, level, address } = run;
  return { ino, cno, pointer: pointer + index, key: key + index, level, address: address + index, count };
}

/** The blocks that one summary lists, kept as runs, so that a long file costs hardly more than a short one. */
export class BlockList {
  /** The address after the last block. */
  readonly end: number;
  /** How many are not the DAT's own. */
  readonly virtualBlocks: number;
  /** Whether a file other than the DAT, cpfile and sufile has checkpoint 0. */
  readonly lacksCheckpoint: boolean;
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
    let [virtualBlocks, lacksCheckpoint] = [0, false];
    scanFinfos(summary, blockSize, {
      finfo(finfoIno, finfoCno) {
        ino = finfoIno;
        cno = finfoCno;
        nextKey = NaN;
        lacksCheckpoint ||= cno === 0 && !isRootMetadata(ino);
      },
      binfos(pointer, key, level, count) {
        if (level > 0 || key !== nextKey || pointer !== nextPointer)
          numbers.push(address, ino, cno, pointer, key, level);
        nextKey = level === 0 && key + count <= Number.MAX_SAFE_INTEGER ? key + count : NaN;
        nextPointer =
          ino === DAT_INO ? 0 : pointer + count <= Number.MAX_SAFE_INTEGER ? pointer + count : NaN;
        if (ino !== DAT_INO) virtualBlocks += count;
        address += count;
      },
    });
    this.numbers = numbers.slice();
    this.end = address;
    this.virtualBlocks = virtualBlocks;
    this.lacksCheckpoint = lacksCheckpoint;
  }

  has(address: number): boolean {
    return address >= this.first && address < this.end;
  }

  /** The run that holds `address`, which the list must have. */
  runAround(address: number): BlockRun {
    return this.runAt(this.seek(address));
  }

  /** How many blocks from `address` on, which the list must have, are the data of `ino` from `key` on. */
  countOwned(address: number, ino: number, key: number): number {
    const { numbers } = this;
    const at = this.seek(address);
    const isOwned =
      numbers[at + INO] === ino &&
      numbers[at + LEVEL] === 0 &&
      numbers[at + KEY]! + (address - numbers[at + ADDRESS]!) === key;
    return isOwned ? this.endOf(at) - address : 0;
  }

  /** How many of `limit` blocks from `address` on have virtual numbers that count up from `pointer`. */
  countAgreeing(address: number, pointer: number, limit: number): number {
    const { numbers } = this;
    const end = Math.min(this.end, address + limit);
    let reached = address;
    while (reached < end) {
      const at = this.seek(reached);
      if (
        numbers[at + INO] === DAT_INO ||
        numbers[at + POINTER]! - pointer !== numbers[at + ADDRESS]! - address
      )
        break;
      reached = Math.min(end, this.endOf(at));
    }
    return reached - address;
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

  private seek(address: number): number {
    const { numbers } = this;
    const near = address >= this.endOf(this.cursor) ? this.cursor + FIELDS : this.cursor;
    if (address >= numbers[near + ADDRESS]! && address < this.endOf(near)) return (this.cursor = near);
    let low = 0;
    for (let high = numbers.length / FIELDS; high - low > 1;) {
      const middle = (low + high) >>> 1;
      if (numbers[middle * FIELDS + ADDRESS]! <= address) low = middle;
      else high = middle;
    }
    return (this.cursor = low * FIELDS);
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
