// What the DAT has in one use of one segment, block by block. Recording an entry twice does no harm, so a block of the DAT can
// be read again without knowing what it held before.
import type { SegmentUsage } from '../../format/records.js';
import { countBits, flipBits, testBit } from '../../metadata/entry-pool.js';
import type { Holder } from '../../metadata/liveness.js';

/**
 * - `known`: the DAT has an entry for the block.
 * - `live`: that entry's lifetime holds a checkpoint that is kept.
 * - `superseded`: the block is live, but no longer current.
 * - `inSnapshot`: it is superseded, and a snapshot holds it.
 * - `own`: it is a block of the DAT itself.
 */
const MARKS = { known: 0, live: 1, superseded: 2, inSnapshot: 3, own: 4 };
export type Mark = keyof typeof MARKS;

export const BITS_PER_BLOCK = Object.keys(MARKS).length;

export class SegmentTally {
  /** Live blocks that have virtual numbers, and the sum of the checkpoints that wrote them. */
  live = 0;
  births = 0;
  ownBlocks = 0;
  /** How many more blocks its seals take than the census allows for. It is known once its summaries have been read. */
  extraSealBlocks = 0;
  /** A row of bits for each mark. */
  private readonly bits: Buffer;
  private readonly rowBytes: number;

  constructor(
    private readonly first: number,
    blocksPerSegment: number,
    public usage: SegmentUsage,
  ) {
    this.rowBytes = Math.ceil(blocksPerSegment / 8);
    this.bits = Buffer.alloc(BITS_PER_BLOCK * this.rowBytes);
  }

  has(mark: Mark, address: number): boolean {
    return testBit(this.bits, this.bitOf(mark, address));
  }

  count(mark: Mark): number {
    return countBits(this.rowOf(mark));
  }

  /** Records the entry of the block at `address`, which checkpoint `birth` wrote. */
  record(address: number, birth: number, holder: Holder): void {
    const isLive = holder !== 'none';
    const change = Number(isLive) - Number(this.has('live', address));
    this.live += change;
    this.births += change * birth;
    this.set('known', address, true);
    this.set('live', address, isLive);
    this.set('superseded', address, isLive && holder !== 'current');
    this.set('inSnapshot', address, holder === 'snapshot');
  }

  clearOwn(): void {
    if (this.ownBlocks > 0) this.rowOf('own').fill(0);
    this.ownBlocks = 0;
  }

  addOwn(address: number): void {
    this.set('own', address, true);
    this.ownBlocks++;
  }

  private set(mark: Mark, address: number, value: boolean): void {
    const bit = this.bitOf(mark, address);
    if (testBit(this.bits, bit) !== value) flipBits(this.bits, bit, 1);
  }

  private bitOf(mark: Mark, address: number): number {
    return MARKS[mark] * this.rowBytes * 8 + address - this.first;
  }

  private rowOf(mark: Mark): Buffer {
    return this.bits.subarray(MARKS[mark] * this.rowBytes, (MARKS[mark] + 1) * this.rowBytes);
  }
}
