// Gathers victims into one order to the kernel, and estimates what that will write.
import { corrupt } from '../../base/errors.js';
import type { Geometry } from '../../format/geometry.js';
import { isRootMetadata } from '../../format/inode.js';
import { floorIndex } from '../../format/map-node.js';
import type { CleaningOrder } from '../../kernel/cleaner-calls.js';
import type { BlockToMove, Period } from '../../kernel/ioctls.js';
import { PoolLayout } from '../../metadata/entry-pool.js';
import { withSummaries } from '../census.js';
import { COMMIT_BLOCKS } from '../cleaner.js';
import type { Contents } from './contents.js';

/** A key and a pointer take 16 bytes of a B-tree node, and a node may be half empty. */
const NODE_BYTES_PER_CHILD = 32;

/** In blocks, with their summaries. */
export interface Cost {
  moved: number;
  /** The changed blocks of the DAT, the cpfile and the sufile. */
  metadata: number;
  /** What is gained once all that has been written. */
  gain: number;
}

/** The kernel holds the data that it moves in a cache by file, checkpoint and offset, and fails if two blocks share a place there. */
const placeOf = ({ ino, cno, key }: BlockToMove): string => `${ino} ${cno} ${key}`;

/** The cpfile and the sufile have no checkpoint in their summaries, and are the first to be rewritten. */
const youthOf = ({ cno }: BlockToMove): number => cno || Number.MAX_SAFE_INTEGER;

function joinPeriods(dead: readonly Period[]): Period[] {
  const periods: Period[] = [];
  for (const { start, end } of dead.toSorted((left, right) => left.start - right.start)) {
    const last = periods.at(-1);
    if (last && start <= last.end) last.end = Math.max(last.end, end);
    else periods.push({ start, end });
  }
  return periods;
}

export class OrderBuilder {
  readonly victims: Contents[] = [];
  /** The checkpoints that the order deletes. */
  readonly deleted = new Set<number>();
  private readonly layout: PoolLayout;
  private readonly places = new Set<string>();
  /** The keys of the blocks of the DAT that the order changes. */
  private readonly datKeys = new Set<number>();
  private capacity = 0;
  private moves = 0;
  private datNodes = 0;

  /** `expendable` are the checkpoints that are not kept, ascending. */
  constructor(
    private readonly geometry: Geometry,
    private readonly expendable: readonly number[],
  ) {
    this.layout = new PoolLayout(geometry.blockSize, geometry.datEntrySize);
  }

  /** Throws for a segment that the kernel could not clean even by itself. */
  static checkMovable({ segment, live }: Contents): void {
    const data = live.filter(({ level }) => level === 0);
    if (new Set(data.map(placeOf)).size < data.length)
      throw corrupt(`two live blocks in segment ${segment} claim the same place in a file`);
  }

  get cost(): Cost {
    return this.costWith();
  }

  /** Live blocks, the DAT's own too. */
  get blocksMoved(): number {
    return this.victims.reduce((sum, { live, datBlocks }) => sum + live.length + datBlocks.length, 0);
  }

  /** Whether a victim has to wait for another pass, however much room there is. */
  conflictsWith({ live }: Contents): boolean {
    return live.some((block) => block.level === 0 && this.places.has(placeOf(block)));
  }

  /** An upper estimate for the order, as it would be with one more victim. */
  costWith(victim?: Contents): Cost {
    const { blockSize, checkpointSize, segmentUsageSize, segments } = this.geometry;
    const datKeys = [...this.datKeys, ...(victim ? this.datKeysOf(victim) : [])];
    const deleted = [...this.deleted, ...(victim ? this.checkpointsOf(victim) : [])];
    const distinct = (numbers: number[], per: number): number =>
      new Set(numbers.map((number) => Math.floor(number / per))).size;
    const dat = distinct(datKeys, 1) + distinct(datKeys, blockSize / NODE_BYTES_PER_CHILD);
    const cpfile = distinct(deleted, Math.floor(blockSize / checkpointSize));
    const sufile = Math.min(this.victims.length + 1, Math.ceil((segments * segmentUsageSize) / blockSize));
    const datNodes = this.datNodes + (victim?.datBlocks.filter(({ level }) => level > 0).length ?? 0);
    // Linux writes no seals.
    const inLogs = (blocks: number): number => withSummaries(blocks, { blockSize, sealShare: 0 });
    const moved = inLogs(this.moves + (victim?.live.length ?? 0)) + this.victims.length + 1;
    const metadata = inLogs(dat + datNodes + cpfile + sufile + 2 * COMMIT_BLOCKS);
    const capacity = this.capacity + (victim ? this.capacityOf(victim) : 0);
    return { moved, metadata, gain: capacity - moved - metadata };
  }

  /** The checkpoints that freeing a victim deletes. */
  checkpointsOf({ dead }: Contents): number[] {
    return this.periodsOf(dead).flatMap((period) => this.checkpointsIn(period));
  }

  add(victim: Contents): void {
    this.victims.push(victim);
    this.capacity += this.capacityOf(victim);
    this.moves += victim.live.length;
    this.datNodes += victim.datBlocks.filter(({ level }) => level > 0).length;
    for (const block of victim.live) if (block.level === 0) this.places.add(placeOf(block));
    for (const key of this.datKeysOf(victim)) this.datKeys.add(key);
    for (const cno of this.checkpointsOf(victim)) this.deleted.add(cno);
  }

  build(): CleaningOrder {
    const { victims } = this;
    const dead = victims.flatMap(({ dead }) => dead);
    return {
      // The kernel writes the last file first, so the oldest blocks come to lie together, and the youngest beside new data.
      moves: victims
        .flatMap(({ live }) => live)
        .sort(
          (left, right) =>
            youthOf(right) - youthOf(left) || right.ino - left.ino || left.address - right.address,
        ),
      periods: this.periodsOf(dead),
      freed: dead.map(({ pointer }) => pointer).sort((left, right) => left - right),
      datBlocks: victims.flatMap(({ datBlocks }) => datBlocks),
      segments: victims.map(({ segment }) => segment),
    };
  }

  private capacityOf({ segment }: Contents): number {
    return this.geometry.segmentEnd(segment) - this.geometry.segmentStart(segment);
  }

  /** Moving a block changes its entry. Freeing one changes only its group's bitmap and count. */
  private datKeysOf({ live, dead, datBlocks }: Contents): Set<number> {
    const { layout } = this;
    const keys = new Set(live.map(({ pointer }) => layout.entryKey(pointer)));
    for (const group of new Set(dead.map(({ pointer }) => layout.groupOf(pointer))))
      keys.add(layout.bitmapKey(group)).add(layout.descriptorKey(group));
    for (const { key, level } of datBlocks) if (level === 0) keys.add(key);
    return keys;
  }

  /**
   * The lifetimes of dead blocks. The kernel is given even those in which no checkpoint seems to be left. It lists checkpoints by
   * the numbers that the cpfile stores, which may be wrong, but deletes them by their places, and refuses if it finds a snapshot.
   */
  private periodsOf(dead: readonly BlockToMove[]): Period[] {
    return joinPeriods(dead.filter(({ ino, start, end }) => !isRootMetadata(ino) && end > start));
  }

  private checkpointsIn({ start, end }: Period): number[] {
    const { expendable } = this;
    return expendable.slice(floorIndex(expendable, start - 1) + 1, floorIndex(expendable, end - 1) + 1);
  }
}
