// Plans the reads that a range of inodes leads to: their blocks of the ifile, then their directories, links and B-tree nodes.
// It goes by inode number, since a tree's order is known only once it has been read, and files that are made together get near numbers.
import { orUndefined } from '../base/errors.js';
import { typeOfMode } from '../base/file-mode.js';
import { Inode } from '../format/inode.js';
import { decodeNode, decodeRoot, isDirectRoot, type MapNode } from '../format/map-node.js';
import type { BlockReader } from '../integrity/block-reader.js';
import { windowBytes } from '../integrity/read-plan.js';
import type { KeyRange } from './block-space.js';
import type { PoolLayout } from './entry-pool.js';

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

export interface InodeSource {
  blocks: BlockReader;
  layout: PoolLayout;
  ifileBlocks(keys: KeyRange): Iterable<IfileVersions>;
  /** The address of each virtual block, or 0. */
  locate(pointers: readonly number[]): number[];
}

/** The blocks of one round of fetching. Those that are nodes lead to the next. */
class Round {
  readonly pointers: number[] = [];
  /** By index in `pointers`, the nodes to look into, and whether their data is wanted. */
  readonly inner = new Map<number, boolean>();

  addChildren({ level, pointers }: MapNode, wantsData: boolean): void {
    for (const pointer of level > 1 || wantsData ? pointers : []) {
      if (level > (wantsData ? 1 : 2)) this.inner.set(this.pointers.length, wantsData);
      this.pointers.push(pointer);
    }
  }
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
    const { blocks } = this.source;
    if (!blocks.device.isSlow || this.planned.some(([first, end]) => key >= first && key < end)) return;
    const room = windowBytes() / blocks.geometry.blockSize;
    const count = Math.min(this.reach, Math.ceil(room / GROWTH[this.needs]));
    const below = this.planned.filter(([, end]) => end <= key).map(([, end]) => end);
    const above = this.planned.filter(([first]) => first > key).map(([first]) => first);
    const first = Math.max(0, key - (count >> 2), ...below);
    this.planned.push([first, Math.min(first + count, ...above)]);
    this.reach *= REACH_FACTOR;
    // Damage is for the reader to find and report.
    orUndefined(() => this.fetch(this.planned.at(-1)!, room));
  }

  private fetch(keys: KeyRange, room: number): void {
    const { blocks, layout } = this.source;
    const raw = blocks.with({ policy: 'raw', window: undefined });
    const fetch = (pointers: number[]): number[] => {
      const addresses = this.source.locate(pointers.slice(0, Math.max(0, room)));
      room -= addresses.length;
      blocks.fetch(addresses);
      return addresses;
    };
    const isReadable = (address = 0): boolean =>
      blocks.geometry.holds(address) && blocks.device.isSlow === true;

    const ifile = [...this.source.ifileBlocks(keys)];
    let round = new Round();
    const places = fetch([
      ...ifile.map(({ pointer }) => pointer),
      ...ifile.flatMap(({ other }) => other ?? []),
    ]);
    for (const [index, { key }] of ifile.entries()) {
      if (layout.describe(key).kind !== 'entries') continue;
      const [one, other] = [index, ifile.length + index].map((at) =>
        isReadable(places[at]) ? raw.read(places[at]!) : undefined,
      );
      if (one) this.addInodes(one, other, round);
      if (other) this.addInodes(other, one, round);
    }
    while (round.pointers.length > 0) {
      const [addresses, next] = [fetch(round.pointers), new Round()];
      for (const [index, wantsData] of round.inner)
        if (isReadable(addresses[index]) && next.pointers.length < room)
          orUndefined(() => next.addChildren(decodeNode(raw.read(addresses[index]!)), wantsData));
      round = next;
    }
  }

  private addInodes(block: Buffer, other: Buffer | undefined, round: Round): void {
    const { mode, links, map } = Inode.fields;
    const { entrySize } = this.source.layout;
    for (let at = 0; at + entrySize <= block.length; at += entrySize) {
      const type = links.get(block, at) > 0 ? typeOfMode(mode.get(block, at)) : undefined;
      const wantsData = type === 'dir' || type === 'symlink';
      const hasNodes = type === 'file' && this.needs === 'maps' && !isDirectRoot(map.get(block, at));
      if (!wantsData && !hasNodes) continue;
      orUndefined(() => {
        const root = decodeRoot(map.get(block, at));
        if (!other || links.get(other, at) === 0) return round.addChildren(root, wantsData);
        const shared = decodeRoot(map.get(other, at)).pointers;
        round.pointers.push(...root.pointers.filter((pointer) => !shared.includes(pointer)));
      });
    }
  }
}
