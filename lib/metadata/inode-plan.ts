// Plans the reads that a range of inodes leads to: their blocks of the ifile, then their directories, links and B-tree nodes.
// It goes by inode number, since a tree's order is known only once it has been read, and files that are made together get near numbers.
import { orUndefined } from '../base/errors.js';
import { typeOfMode } from '../base/file-mode.js';
import { Inode } from '../format/inode.js';
import { isDirectRoot } from '../format/map-node.js';
import { atOnce, type Fetching, windowBlocks } from '../integrity/read-plan.js';
import type { KeyRange } from './block-space.js';
import type { PoolLayout } from './entry-pool.js';
import { MapPlan, type PlanSource } from './map-plan.js';

/** `names` takes directories and symbolic links, and `maps` also the B-trees of files. */
export type WalkNeeds = 'names' | 'maps';

/** What a block of inodes leads to, as a multiple of itself, in a tree of source code. */
const GROWTH: Record<WalkNeeds, number> = { names: 5, maps: 10 };
/** A walk of part of a tree begins with this many blocks of inodes, and takes more each time that it goes beyond them. */
const [FIRST_REACH, REACH_FACTOR] = [8, 4];

/** A virtual block of the ifile. A comparison also gives the `other` side's, and wants only what the two do not share. */
export interface IfileVersions {
  key: number;
  pointer: number;
  other?: number;
}

export interface InodeSource extends PlanSource {
  layout: PoolLayout;
  ifileBlocks(keys: KeyRange): Iterable<IfileVersions>;
}

export class InodePlanner {
  private readonly planned: KeyRange[] = [];
  private reach: number;

  constructor(
    private readonly source: InodeSource,
    private readonly needs: WalkNeeds,
    { isWholeTree }: { isWholeTree: boolean },
  ) {
    this.reach = isWholeTree ? Infinity : FIRST_REACH;
  }

  /** Is called before block `key` of the ifile is read. */
  approach(key: number): void {
    const fetching = this.planFor(key);
    // Damage is for the reader to find and report.
    if (fetching) orUndefined(() => atOnce(fetching));
  }

  /** Like `approach`, for a caller that runs the fetch itself. Undefined if none is due. */
  planFor(key: number): Fetching | undefined {
    const { blocks } = this.source;
    if (!blocks.device.isSlow || this.planned.some(([first, end]) => key >= first && key < end))
      return undefined;
    const room = windowBlocks(blocks);
    const count = Math.min(this.reach, Math.ceil(room / GROWTH[this.needs]));
    const below = this.planned.filter(([, end]) => end <= key).map(([, end]) => end);
    const above = this.planned.filter(([first]) => first > key).map(([first]) => first);
    const first = Math.max(0, key - (count >> 2), ...below);
    this.planned.push([first, Math.min(first + count, ...above)]);
    this.reach *= REACH_FACTOR;
    return this.fetch(this.planned.at(-1)!, room);
  }

  private *fetch(keys: KeyRange, room: number): Fetching {
    const plan = new MapPlan(this.source, room);
    const ifile = [...this.source.ifileBlocks(keys)];
    const read = yield* plan.fetch(ifile.flatMap(({ pointer, other = 0 }) => [pointer, other]));
    for (const [index, { key }] of ifile.entries()) {
      if (this.source.layout.describe(key).kind !== 'entries') continue;
      for (const isOtherSide of [false, true]) {
        const block = read(2 * index + Number(isOtherSide));
        if (block) this.addInodes(block, plan, isOtherSide);
      }
    }
    yield* plan.descend();
  }

  private addInodes(block: Buffer, plan: MapPlan, isOtherSide: boolean): void {
    const { mode, links, map } = Inode.fields;
    const { entrySize } = this.source.layout;
    for (let at = 0; at + entrySize <= block.length; at += entrySize) {
      const type = links.get(block, at) > 0 ? typeOfMode(mode.get(block, at)) : undefined;
      if (type === 'dir' || type === 'symlink')
        plan.add(map.get(block, at), { data: 'with-nodes', isOtherSide });
      else if (type === 'file' && this.needs === 'maps' && !isDirectRoot(map.get(block, at)))
        plan.add(map.get(block, at), { data: 'none', isOtherSide });
    }
  }
}
