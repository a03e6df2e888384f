// Checking one block map against the summaries, and rebuilding it from them.
import { orUndefined } from '../base/errors.js';
import { type Inode, isRootMetadata, SECTOR_SIZE } from '../format/inode.js';
import { decodeNode, decodeRoot, type MapNode } from '../format/map-node.js';
import type { DatCheck } from './dat-check.js';
import { CURRENT, GUESSED, UNVOUCHED } from './dat-table.js';
import { type Evidence, MAX_ENTRY } from './evidence.js';

/** A block of a file: its virtual number, or content that a repair is to write. */
export type BlockSource = number | Buffer;

export interface MapScan {
  /** Data blocks and nodes. */
  blocks: number;
  /** -1 if there is no data. */
  lastKey: number;
  /** The latest checkpoint in which any of them began. */
  youngest: number;
  unvouched: number;
}

export interface RebuiltMap {
  blocks: Map<number, BlockSource>;
  /** Keys that are now holes, and keys that have gone back a version. */
  lost: number[];
  older: number[];
  /** How many blocks are gone whose keys are unknown too, because a node went with them. */
  missingNodes: number;
}

interface Subtree extends MapScan {
  ino: number;
  level: number;
  firstKey: number;
}

export class MapCheck {
  /** Nodes that have passed, with all under them. Snapshots that share one need not look again. */
  private readonly verified = new Map<number, Subtree>();

  constructor(
    private readonly evidence: Evidence,
    private readonly dat: DatCheck,
  ) {}

  /** Undefined if anything is wrong. Otherwise the blocks are marked as used by checkpoint `cno`. */
  scan(ino: number, root: Buffer, cno: number, data?: Map<number, BlockSource>): MapScan | undefined {
    const top = orUndefined(() => decodeRoot(root));
    /** Pairs of a virtual block and a count. */
    const used: number[] = [];
    const passed: [number, Subtree][] = [];
    const walk = (node: MapNode, high: number): MapScan | undefined => {
      const total = { blocks: node.keys.length, lastKey: -1, youngest: 0, unvouched: 0 };
      for (let at = 0, count; at < node.keys.length; at += count) {
        const key = node.keys[at]!;
        const pointer = node.pointers[at]!;
        const level = node.level - 1;
        if (!this.vouches(pointer, ino, key, level)) return undefined;
        count = level === 0 ? this.runFrom(node, at) : 1;
        total.lastKey = key + count - 1;
        if (total.lastKey >= high) return undefined;
        if (used.length > 0 && used.at(-2)! + used.at(-1)! === pointer) used[used.length - 1]! += count;
        else used.push(pointer, count);
        total.youngest = Math.max(total.youngest, this.evidence.table.start(pointer));
        if (level === 0) {
          if (this.evidence.table.flags(pointer) & UNVOUCHED) total.unvouched++;
          for (let index = 0; data && index < count; index++) data.set(key + index, pointer + index);
          continue;
        }
        const limit = Math.min(high, node.keys[at + 1] ?? high);
        let below = data || cno === this.evidence.cno ? undefined : this.verified.get(pointer);
        if (!below || below.youngest > cno || below.ino !== ino) {
          const child = this.node(pointer);
          const scanned = child?.level === level ? walk(child, limit) : undefined;
          below = scanned && { ...scanned, ino, level, firstKey: child!.keys[0]! };
          if (below) passed.push([pointer, below]);
        }
        if (below?.firstKey !== key || below.level !== level || below.lastKey >= limit) return undefined;
        total.blocks += below.blocks;
        total.unvouched += below.unvouched;
        total.lastKey = below.lastKey;
        total.youngest = Math.max(total.youngest, below.youngest);
      }
      return total;
    };
    const scan =
      top && walk(top, Math.min(MAX_ENTRY, Number.MAX_SAFE_INTEGER / this.evidence.geometry.blockSize - 1));
    if (!scan) return undefined;
    for (let at = 0; at < used.length; at += 2) this.dat.use(used[at]!, cno, used[at + 1]);
    for (const [pointer, subtree] of passed) this.verified.set(pointer, subtree);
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

  /** The blocks that the summaries give to an inode and the DAT shows alive in checkpoint `cno`, by key. */
  liveBlocks(ino: number, cno: number): Map<number, number> {
    const { index, table } = this.evidence;
    const live = new Map<number, number>();
    for (const block of index.blocksOf(ino)) {
      const { key, pointer } = block;
      if (block.level > 0 || key >= MAX_ENTRY || live.has(key) || !this.evidence.admits(block)) continue;
      // With no super root, the DAT is too old to know the newest blocks. Otherwise one that it lacks was freed.
      const address = this.evidence.anchor.isStale ? this.dat.resolve(pointer, ino) : table.address(pointer);
      const isAlive = table.start(pointer) <= cno && table.end(pointer) > cno;
      if (address === block.address && table.flags(pointer) !== 0 && isAlive) live.set(key, pointer);
    }
    return live;
  }

  /** Merges what is sound in a damaged map with what the summaries know. The result is marked as used. */
  rebuild(
    ino: number,
    inode: Pick<Inode, 'map' | 'sectors' | 'size'> | undefined,
    cno: number,
    preferSummaries = false,
  ): RebuiltMap {
    const { table, index, geometry, touched } = this.evidence;
    touched.add(ino);
    const blocks = new Map<number, BlockSource>();
    const unproven = new Map<number, number>();
    let listed = 0;
    const missingNodes = !inode
      ? 0
      : this.walkLeniently(ino, inode.map, (pointer, key, level) => {
          listed++;
          if (level > 0) return;
          if (this.vouches(pointer, ino, key, 0)) blocks.set(key, pointer);
          else unproven.set(key, pointer);
        });
    const placed = new Set(blocks.values());
    const keyLimit =
      inode && inode.size > 0 && !isRootMetadata(ino) ? inode.size / geometry.blockSize : Infinity;
    for (const [key, pointer] of this.liveBlocks(ino, cno)) {
      // A guessed lifetime cannot tell a block that was cut off the file from one that is still in it.
      const isCutOff = key >= keyLimit && table.flags(pointer) & GUESSED;
      if (!placed.has(pointer) && !isCutOff && (preferSummaries || !blocks.has(key)))
        blocks.set(key, pointer);
    }
    const kept = new Set(blocks.values());
    const result: RebuiltMap = { blocks, lost: [], older: [], missingNodes };
    const countAgrees = inode?.sectors === (listed * geometry.blockSize) / SECTOR_SIZE;
    for (const [key, pointer] of unproven) {
      if (blocks.has(key) || key >= keyLimit) continue;
      const address = this.dat.resolve(pointer, ino);
      // The map and the count agree, so it is the summary that has the wrong owner. A copy is right either way.
      if (address !== 0 && countAgrees && (!kept.has(pointer) || index.at(address)!.key >= keyLimit))
        blocks.set(key, this.evidence.read(address));
      else if (address === 0 && !kept.has(pointer)) this.replaceLost(ino, key, pointer, result);
    }
    for (const [key, block] of blocks) {
      const isMisfiled =
        key >= keyLimit && typeof block === 'number' && countAgrees && [...unproven.values()].includes(block);
      if (isMisfiled) blocks.delete(key);
      else if (typeof block === 'number') this.dat.use(block, cno);
    }
    return result;
  }

  isUnvouched(block: BlockSource): boolean {
    return typeof block === 'number' && (this.evidence.table.flags(block) & UNVOUCHED) !== 0;
  }

  content(block: BlockSource): Buffer {
    return typeof block === 'number' ? this.evidence.read(this.evidence.table.address(block)) : block;
  }

  /** Like `content`, but good only until the next call. */
  peek(block: BlockSource): Buffer {
    return typeof block === 'number' ? this.evidence.peek(this.evidence.table.address(block)) : block;
  }

  /** Only the version that the lost one replaced will do: an inode number may have been another file's before. */
  private replaceLost(ino: number, key: number, pointer: number, result: RebuiltMap): void {
    const { index, table, lostBlocks } = this.evidence;
    const since = lostBlocks.get(pointer);
    const isPredecessor = (block: {
      key: number;
      level: number;
      pointer: number;
      address: number;
    }): boolean =>
      block.key === key &&
      block.level === 0 &&
      table.address(block.pointer) === block.address &&
      table.end(block.pointer) === since;
    const older = since === undefined ? undefined : index.blocksOf(ino).find(isPredecessor);
    if (older) result.blocks.set(key, this.evidence.read(older.address));
    (older ? result.older : result.lost).push(key);
  }

  private vouches(pointer: number, ino: number, key: number, level: number): boolean {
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

  /** How many entries of a leaf, from one that is vouched for, the same DAT run and summary run vouch for. */
  private runFrom({ keys, pointers }: MapNode, at: number): number {
    const { index, table } = this.evidence;
    const [key, pointer] = [keys[at]!, pointers[at]!];
    if (pointers[at + 1] !== pointer + 1 || table.flags(pointer) & UNVOUCHED) return 1;
    const address = table.address(pointer);
    const run = index.logListing(address)!.list.runAround(address);
    const limit = table.alike(pointer, Math.min(keys.length - at, run.address + run.count - address));
    let count = 1;
    while (count < limit && keys[at + count] === key + count && pointers[at + count] === pointer + count)
      count++;
    return count;
  }

  private node(pointer: number): MapNode | undefined {
    return orUndefined(() => decodeNode(this.peek(pointer)));
  }

  /** Visits all that can be reached, and returns how many nodes could not be. */
  private walkLeniently(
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
