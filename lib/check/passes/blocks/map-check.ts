// Checking one block map against the summaries, and rebuilding it from them.
import { orUndefined } from '../../../base/errors.js';
import { decodeNode, decodeRoot, hasLoneChild, type MapNode } from '../../../format/map-node.js';
import type { DatCheck } from '../3-dat.js';
import type { Stretch } from '../../model/dat-page.js';
import { ALLOCATED, CURRENT, UNVOUCHED } from '../../model/dat-table.js';
import { type Evidence, MAX_ENTRY } from '../../model/evidence.js';
import { useBlocks } from './lifetimes.js';
import type { BlockSource } from '../../model/facts.js';
import { MapRebuild } from './map-rebuild.js';

export interface MapScan {
  /** Data blocks and nodes. */
  blocks: number;
  /** -1 if there is no data. */
  lastKey: number;
  /** The latest checkpoint in which any of them began. */
  youngest: number;
}

interface Subtree extends MapScan {
  pointer: number;
  ino: number;
  level: number;
  firstKey: number;
}

/** One `scan`. What it gathers takes effect only if all is sound. */
interface Walk {
  ino: number;
  cno: number;
  data: Map<number, BlockSource> | undefined;
  /** Pairs of a virtual block and a count. */
  used: number[];
  passed: Subtree[];
}

/** A file's nodes and its data take turns, so either of the last two runs may go on. */
function addRun(used: number[], pointer: number, count: number): void {
  for (let at = used.length - 2; at >= 0 && at >= used.length - 4; at -= 2)
    if (used[at]! + used[at + 1]! === pointer) return void (used[at + 1]! += count);
  used.push(pointer, count);
}

export class MapCheck {
  /** Nodes that have passed, with all under them. Snapshots that share one need not look again. */
  private readonly verified = new Map<number, Subtree>();
  readonly keyLimit: number;
  readonly rebuilder: MapRebuild;
  /** With only one tree to check, that would be a waste of memory. */
  remembersNodes = true;

  constructor(
    private readonly evidence: Evidence,
    private readonly dat: DatCheck,
  ) {
    this.rebuilder = new MapRebuild(evidence, dat, this);
    this.keyLimit = Math.min(MAX_ENTRY, Math.floor(Number.MAX_SAFE_INTEGER / evidence.geometry.blockSize));
  }

  /** Undefined if anything is wrong. Otherwise the blocks are marked as used by checkpoint `cno`. */
  scan(ino: number, root: Buffer, cno: number, data?: Map<number, BlockSource>): MapScan | undefined {
    const top = orUndefined(() => decodeRoot(root));
    const state: Walk = { ino, cno, data, used: [], passed: [] };
    const scan = top && this.walk(state, top, this.keyLimit);
    if (!scan) return undefined;
    const { used, passed } = state;
    for (let at = 0; at < used.length; at += 2) useBlocks(this.evidence, used[at]!, cno, used[at + 1]);
    for (let at = 0; at < passed.length; at++) this.verified.set(passed[at]!.pointer, passed[at]!);
    return scan;
  }

  /** Undoes the marks of `scan`, for a map that is to be replaced or freed. */
  release(ino: number, root: Buffer, cno: number): void {
    const { table, touched } = this.evidence;
    touched.add(ino);
    if (cno !== this.evidence.cno) return;
    this.walkLeniently(ino, root, (pointer, key, level) => {
      if (this.vouches(pointer, ino, key, level)) table.clearFlags(pointer, CURRENT);
    });
  }

  releaseBlocks(blocks: Iterable<BlockSource>, cno: number): void {
    for (const block of blocks)
      if (typeof block === 'number' && cno === this.evidence.cno)
        this.evidence.table.clearFlags(block, CURRENT);
  }

  content(block: BlockSource): Buffer {
    return this.evidence.content(block);
  }

  /** Like `content`, but good only until the next call. */
  peek(block: BlockSource): Buffer {
    return typeof block === 'number' ? this.evidence.peek(this.evidence.table.address(block)) : block;
  }

  /** Whether a virtual block is that part of that inode. One that no summary lists goes to the first to claim it. */
  vouches(pointer: number, ino: number, key: number, level: number): boolean {
    const { index, table, claims } = this.evidence;
    const address = this.dat.resolve(pointer, ino);
    if (address === 0) return false;
    let owner: { ino: number; key: number; level: number } | undefined;
    if (table.flags(pointer) & UNVOUCHED) {
      owner = claims.get(pointer) ?? { ino, key, level };
      claims.set(pointer, owner);
    } else {
      owner = index.at(address)!;
    }
    return owner.ino === ino && (level > 0 ? owner.level > 0 : owner.level === 0 && owner.key === key);
  }

  /** Undefined unless all under `node` is sound, and has keys below `high`. */
  private walk(state: Walk, node: MapNode, high: number): MapScan | undefined {
    const total = { blocks: node.keys.length, lastKey: -1, youngest: 0 };
    for (let at = 0; at < node.keys.length;) {
      const key = node.keys[at]!;
      const pointer = node.pointers[at]!;
      const stretch = this.vouchedStretch(state.ino, node, at);
      if (!stretch || key + stretch.count > high) return undefined;
      const { count } = stretch;
      addRun(state.used, pointer, count);
      total.youngest = Math.max(total.youngest, stretch.start);
      at += count;
      if (node.level === 1) {
        total.lastKey = key + count - 1;
        for (let index = 0; state.data && index < count; index++)
          state.data.set(key + index, pointer + index);
        continue;
      }
      const limit = Math.min(high, node.keys[at] ?? high);
      const below = this.subtree(state, pointer, node.level - 1, limit);
      if (below?.firstKey !== key || below.level !== node.level - 1 || below.lastKey >= limit)
        return undefined;
      total.blocks += below.blocks;
      total.lastKey = below.lastKey;
      total.youngest = Math.max(total.youngest, below.youngest);
    }
    return total;
  }

  private subtree(state: Walk, pointer: number, level: number, high: number): Subtree | undefined {
    const { ino, cno, data, passed } = state;
    const known = data || cno === this.evidence.cno ? undefined : this.verified.get(pointer);
    if (known && known.youngest <= cno && known.ino === ino) return known;
    const node = this.node(pointer);
    const scan = node?.level === level && !hasLoneChild(node) ? this.walk(state, node, high) : undefined;
    if (!scan) return undefined;
    const { blocks, lastKey, youngest } = scan;
    const subtree = { pointer, ino, level, firstKey: node!.keys[0]!, blocks, lastKey, youngest };
    if (this.remembersNodes) passed.push(subtree);
    return subtree;
  }

  /** Entry `at` of a node and as many after it as one run of a summary vouches for too, or undefined if none does. */
  private vouchedStretch(ino: number, { level, keys, pointers }: MapNode, at: number): Stretch | undefined {
    const { index, table } = this.evidence;
    const key = keys[at]!;
    const pointer = pointers[at]!;
    const stretch = table.stretch(pointer, level === 1 ? keys.length - at : 1);
    if (level > 1 || (stretch.flags & (ALLOCATED | UNVOUCHED)) !== ALLOCATED)
      return this.vouches(pointer, ino, key, level - 1) ? table.stretch(pointer, 1) : undefined;
    const owned = index.logListing(stretch.address)!.list.countOwned(stretch.address, ino, key);
    if (owned === 0) return undefined;
    const limit = Math.min(stretch.count, owned);
    let count = 1;
    while (count < limit && keys[at + count] === key + count && pointers[at + count] === pointer + count)
      count++;
    stretch.count = count;
    return stretch;
  }

  private node(pointer: number): MapNode | undefined {
    return orUndefined(() => decodeNode(this.peek(pointer)));
  }

  /** Visits all that can be reached, and returns how many nodes could not be. */
  walkLeniently(
    ino: number,
    root: Buffer,
    visit: (pointer: number, key: number, level: number) => void,
  ): number {
    const seen = new Set<number>();
    const walk = (node: MapNode): number => {
      let missing = 0;
      node.pointers.forEach((pointer, at) => {
        const level = node.level - 1;
        if (node.keys[at]! < MAX_ENTRY) visit(pointer, node.keys[at]!, level);
        if (level === 0) return;
        const child =
          !seen.has(pointer) && seen.add(pointer) && this.dat.resolve(pointer, ino) !== 0
            ? this.node(pointer)
            : undefined;
        missing += child?.level === level ? walk(child) : 1;
      });
      return missing;
    };
    const top = orUndefined(() => decodeRoot(root));
    return top ? walk(top) : 1;
  }
}
