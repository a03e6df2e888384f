import { isRootMetadata } from '../format/inode.js';
import {
  type Binfo,
  binfoSize,
  type Finfo,
  FinfoHeader,
  placeRecord,
  SummaryHeader,
} from '../format/summary.js';

/** A place in the chain of segments that a builder writes. */
export interface ChainPosition {
  /** Counts segments from the one in which the builder began. */
  link: number;
  block: number;
}

/** Packs blocks into one log. It does no I/O, so a commit can try layouts until one is stable. */
export class LogLayout {
  readonly finfos: Finfo[] = [];
  /** The blocks that the finfos list. */
  listedBlocks = 0;
  hasSuperRoot = false;
  private summaryBytes = SummaryHeader.size;

  constructor(
    readonly position: ChainPosition,
    private readonly capacity: number,
    private readonly blockSize: number,
  ) {}

  get summaryBlocks(): number {
    return Math.ceil(this.summaryBytes / this.blockSize);
  }

  get blocks(): number {
    return this.summaryBlocks + this.listedBlocks + Number(this.hasSuperRoot);
  }

  get end(): ChainPosition {
    return { link: this.position.link, block: this.position.block + this.blocks };
  }

  /** Returns false, and changes nothing, if the block does not fit. */
  add(ino: number, cno: number, binfo: Binfo): boolean {
    if (isRootMetadata(ino)) cno = 0;
    const last = this.finfos.at(-1);
    // Within a finfo all data comes before any node.
    const continues =
      last?.ino === ino && last.cno === cno && (binfo.level > 0 || last.binfos.at(-1)!.level === 0);
    const start = continues ? this.summaryBytes : this.after(this.summaryBytes, FinfoHeader.size);
    const summaryBytes = this.after(start, binfoSize(ino, binfo.level));
    if (Math.ceil(summaryBytes / this.blockSize) + this.listedBlocks + 1 > this.capacity) return false;

    if (continues) last.binfos.push(binfo);
    else this.finfos.push({ ino, cno, binfos: [binfo] });
    this.summaryBytes = summaryBytes;
    this.listedBlocks++;
    return true;
  }

  addSuperRoot(): boolean {
    return (this.hasSuperRoot = this.blocks < this.capacity);
  }

  /** The addresses are final only once nothing more is added, since the summary grows in front of them. */
  forEachBlock(visit: (ino: number, binfo: Binfo, address: number) => void): void {
    let address = this.position.block + this.summaryBlocks;
    for (const { ino, binfos } of this.finfos) for (const binfo of binfos) visit(ino, binfo, address++);
  }

  private after(offset: number, size: number): number {
    return placeRecord(offset, size, this.blockSize) + size;
  }
}
