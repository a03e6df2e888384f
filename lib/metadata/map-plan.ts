// Fetches what many block maps lead to. Only a node says where its children are, so that takes a pass over the disk for each level.
import { orUndefined } from '../base/errors.js';
import { decodeNode, decodeRoot, type MapNode } from '../format/map-node.js';
import type { BlockReader } from '../integrity/block-reader.js';
import type { Fetching } from '../integrity/read-plan.js';
import type { KeyRange } from './block-space.js';

export interface PlanSource {
  blocks: BlockReader;
  /** The address of each virtual block, or 0. */
  locate(pointers: readonly number[]): number[];
}

/** What is wanted of one map. */
export interface MapNeeds {
  /** `with-nodes` saves a pass where the data is small. `last` takes all of it in one pass, for where it is large. */
  data: 'none' | 'with-nodes' | 'last';
  keys?: KeyRange;
  /** A comparison marks the maps of one side so. A block that the two sides share is not fetched. */
  isOtherSide?: boolean;
}

interface Wanted {
  pointer: number;
  level: number;
  needs: MapNeeds;
}

function unshared(wanted: Wanted[]): Wanted[] {
  const others = new Set(wanted.filter(({ needs }) => needs.isOtherSide).map(({ pointer }) => pointer));
  if (others.size === 0) return wanted;
  const ours = new Set(wanted.filter(({ needs }) => !needs.isOtherSide).map(({ pointer }) => pointer));
  return wanted.filter(({ pointer }) => !others.has(pointer) || !ours.has(pointer));
}

export class MapPlan {
  private due: Wanted[] = [];
  private readonly last: Wanted[] = [];
  private readonly raw: BlockReader;

  /** `room` is the most blocks that it fetches, whatever the maps claim. */
  constructor(
    private readonly source: PlanSource,
    private room: number,
  ) {
    this.raw = source.blocks.with({ policy: 'raw', window: undefined });
  }

  /** Damage is for the reader to find and report, so a root or a node that makes no sense is passed over. */
  add(root: Buffer, needs: MapNeeds): void {
    orUndefined(() => this.addChildren(decodeRoot(root), needs));
  }

  /** Fetches these in one pass. Gives a function that reads each of them by its index, unchecked, if it can. */
  *fetch(pointers: readonly number[]): Fetching<(index: number) => Buffer | undefined> {
    const { blocks } = this.source;
    const addresses = this.source.locate(pointers.slice(0, Math.max(0, this.room)));
    this.room -= addresses.filter(Boolean).length;
    yield* blocks.fetching(addresses);
    return (index) => {
      const address = addresses[index] ?? 0;
      return blocks.geometry.holds(address) && blocks.device.isSlow ? this.raw.read(address) : undefined;
    };
  }

  /** Fetches all but the data that is wanted last, and returns the pointers to that. */
  *descend(): Fetching<number[]> {
    while (this.due.length > 0) {
      const round = unshared(this.due);
      this.due = [];
      const read = yield* this.fetch(round.map(({ pointer }) => pointer));
      for (const [index, { level, needs }] of round.entries()) {
        if (level < (needs.data === 'none' ? 2 : 1)) continue;
        orUndefined(() => {
          const block = read(index);
          const node = block && decodeNode(block);
          // Levels must fall, or a node that points at itself would take a pass for each block that there is room for.
          if (node?.level === level) this.addChildren(node, needs);
        });
      }
    }
    return unshared(this.last).map(({ pointer }) => pointer);
  }

  private addChildren({ level, keys, pointers }: MapNode, needs: MapNeeds): void {
    if (level <= 1 && needs.data === 'none') return;
    const list = level <= 1 && needs.data === 'last' ? this.last : this.due;
    const [first, end] = needs.keys ?? [0, Infinity];
    for (let index = 0; index < keys.length && keys[index]! < end && list.length < this.room; index++) {
      const reach = level <= 1 ? keys[index]! + 1 : (keys[index + 1] ?? Infinity);
      if (reach > first) list.push({ pointer: pointers[index]!, level: level - 1, needs });
    }
  }
}
