// Plans the reads of the data of files: of many that a copy takes in the order of their names, or of the next part of a large one.
import { orUndefined } from '../base/errors.js';
import { SECTOR_SIZE } from '../format/inode.js';
import type { BlockReader } from '../integrity/block-reader.js';
import { atOnce, type Plan, release, windowBlocks } from '../integrity/read-plan.js';
import type { BlockSpace } from './block-space.js';
import type { LiveInode } from './ifile.js';
import { type MapNeeds, MapPlan } from './map-plan.js';

/** Reading a file in its own order is cheap enough if the head goes back less often than once in so many blocks. */
const BLOCKS_PER_RETURN = 512;

const mapPlanOf = (space: BlockSpace, blocks: BlockReader, room: number): MapPlan =>
  new MapPlan({ blocks, locate: (pointers) => space.locateAll(pointers) }, room);

export type WantedFile = { inode: LiveInode } & Partial<MapNeeds>;

export class FilePlan<T> implements Plan<T> {
  private readonly maps: MapPlan;
  private room: number;
  private addresses: number[] = [];

  /** `blocks` is the reader that the data is going to be read with. */
  constructor(
    private readonly space: BlockSpace,
    private readonly blocks: BlockReader,
    private readonly filesOf: (item: T) => WantedFile[],
  ) {
    const window = windowBlocks(space);
    this.maps = mapPlanOf(space, blocks, window);
    // Half the window is left for what leads to the files, and for the rest of the logs that are verified whole.
    this.room = window / 2;
  }

  get isFull(): boolean {
    return this.room <= 0;
  }

  /** Of a file that does not fit, it takes the start. */
  add(item: T): void {
    const keys = [0, Math.ceil(this.room)] as const;
    for (const { inode, ...needs } of this.filesOf(item)) {
      const count = Math.ceil(Math.min(inode.size, inode.sectors * SECTOR_SIZE) / this.space.blockSize);
      this.maps.add(inode.map, { data: 'last', keys: count > keys[1] ? keys : undefined, ...needs });
      this.room -= needs.data === 'none' ? 1 : count;
    }
  }

  fetch(): void {
    orUndefined(() =>
      this.blocks.fetch((this.addresses = this.space.locateAll(atOnce(this.maps.descend())))),
    );
  }

  release(): void {
    release(this.space, this.addresses);
  }
}

/** Plans for a file that is read from one end to the other. It looks further ahead each time, so a short read fetches little. */
export class SequencePlanner {
  /** The key after the last read, and how many blocks in a row have led up to it. */
  private next = 0;
  private streak = 0;
  private plannedUntil = 0;

  constructor(
    private readonly map: Buffer,
    private readonly space: BlockSpace,
  ) {}

  /** Is called before the blocks from `key` up to `end` are read. */
  approach(key: number, end: number): void {
    const { space, streak } = this;
    // A read that goes on after a hole is still in sequence.
    const isInSequence = key >= this.next - 1;
    [this.next, this.streak] = [end, isInSequence ? streak + end - key : 0];
    if (!isInSequence) this.plannedUntil = 0;
    if (!isInSequence || streak === 0 || end <= this.plannedUntil || !space.device.isSlow) return;
    const window = windowBlocks(space);
    this.plannedUntil = key + Math.min(window / 2, 8 * this.streak);
    const plan = mapPlanOf(space, space.blocks, window);
    plan.add(this.map, { data: 'last', keys: [key, this.plannedUntil] });
    orUndefined(() => {
      const addresses = space.locateAll(atOnce(plan.descend()));
      const returns = addresses.filter((address, index) => address < (addresses[index - 1] ?? 0)).length;
      if (returns * BLOCKS_PER_RETURN > addresses.length) space.blocks.fetch(addresses);
    });
  }
}
