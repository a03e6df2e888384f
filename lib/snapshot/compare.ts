// Comparing two checkpoints by their pointers. What they share is skipped unread.
import { isZero } from '../base/bytes.js';
import { hasBlocks } from '../base/file-mode.js';
import { MAP_ROOT_SIZE, mtimeOf, ROOT_INO } from '../format/inode.js';
import { BlockMap } from '../metadata/block-map.js';
import type { BlockSpace } from '../metadata/block-space.js';
import { FilePlan, type WantedFile } from '../metadata/file-plan.js';
import type { Ifile, LiveInode } from '../metadata/ifile.js';
import { InodePlanner, type InodeSource } from '../metadata/inode-plan.js';
import { readTarget } from '../volume/inode-content.js';
import type { Integrity } from '../integrity/integrity.js';
import { inBatches } from '../integrity/read-plan.js';
import { changedAttributes, storedXattrs } from '../volume/attributes/stored.js';
import { sameStored } from '../volume/attributes/table.js';

export interface ChangedBlock {
  key: number;
  /** Pointers, or 0 for a hole. */
  before: number;
  after: number;
}

const EMPTY_MAP = Buffer.alloc(MAP_ROOT_SIZE);

export function mapOf(inode: LiveInode | undefined, space: BlockSpace): BlockMap {
  return new BlockMap(inode && hasBlocks(inode.type) ? inode.map : EMPTY_MAP, space);
}

/** In order of key. */
export function* changedBlocks(before: BlockMap, after: BlockMap, from = 0): Generator<ChangedBlock> {
  const [olds, news] = [before.blocks(from), after.blocks(from)];
  let [left, right] = [olds.next().value, news.next().value];
  while (left || right) {
    if (left && right && left.pointer === right.pointer && left.key === right.key) {
      [left, right] = [olds.next(true).value, news.next(true).value];
      continue;
    }
    // Step on the side that is behind; at the same key, open the taller node, which may hold the other.
    const order = !right ? -1 : !left ? 1 : left.key - right.key || right.level - left.level;
    const { key, level } = (order <= 0 ? left : right)!;
    if (level === 0 && key >= from)
      yield { key, before: order <= 0 ? left!.pointer : 0, after: order >= 0 ? right!.pointer : 0 };
    if (order <= 0) left = olds.next().value;
    if (order >= 0) right = news.next().value;
  }
}

/** The inode numbers, among the root and users' files, whose slots or extended attributes differ. In order. */
export function* changedInodes(before: Ifile, after: Ifile): Generator<number> {
  const relabelled = changedAttributes(before, after).reverse();
  for (const ino of changedSlots(before, after)) {
    while (relabelled.at(-1)! < ino) yield relabelled.pop()!;
    if (relabelled.at(-1) === ino) relabelled.pop();
    yield ino;
  }
  yield* relabelled.reverse();
}

function plannerOfChanges(old: Ifile, { file, pool, space }: Ifile): InodePlanner {
  const source: InodeSource = {
    blocks: space.blocks,
    layout: pool.layout,
    *ifileBlocks([first, end]) {
      for (const { key, before, after } of changedBlocks(old.file.map, file.map, first)) {
        if (key >= end) return;
        yield { key, pointer: after, other: before };
      }
    },
    locate: (pointers) => space.locateAll(pointers),
  };
  return new InodePlanner(source, 'names', { isWholeTree: true });
}

function* changedSlots(before: Ifile, after: Ifile): Generator<number> {
  const { layout } = after.pool;
  const { firstIno } = after.space.geometry;
  const planner = plannerOfChanges(before, after);
  for (const { key } of changedBlocks(before.file.map, after.file.map)) {
    planner.approach(key);
    const { kind, first, end } = layout.describe(key);
    if (kind !== 'entries') continue;
    const [left, right] = [before.file.read(key), after.file.read(key)];
    for (let ino = first; ino < end; ino++) {
      const [at, to] = [layout.entryOffset(ino), layout.entryOffset(ino) + layout.entrySize];
      const same =
        left && right ? left.compare(right, at, to, at, to) === 0 : isZero((left ?? right)!, at, to);
      if (!same && (ino >= firstIno || ino === ROOT_INO)) yield ino;
    }
  }
}

/** Inode numbers are reused, but never with the same generation. */
export function isSameFile(before: LiveInode | undefined, after: LiveInode | undefined): boolean {
  return (
    before !== undefined &&
    before.ino === after?.ino &&
    before.type === after.type &&
    before.generation === after.generation
  );
}

/** The checkpoints that two versions of a file are in. */
export type Sides = readonly [old: Ifile, current: Ifile];

export function sameAttributes(before: LiveInode, after: LiveInode, [old, current]: Sides): boolean {
  return (
    before.mode === after.mode &&
    before.uid === after.uid &&
    before.gid === after.gid &&
    sameStored(storedXattrs(old, before), storedXattrs(current, after))
  );
}

/**
 * For two inodes of one type, other than directories. Data is read only where pointers differ although
 * size and time agree, as they do after a rollback.
 */
export function sameContent(before: LiveInode, after: LiveInode, space: BlockSpace): boolean {
  if (!hasBlocks(after.type)) return before.map.readUInt32LE(0) === after.map.readUInt32LE(0);
  if (before.size !== after.size) return false;
  if (before.map.equals(after.map)) return true;
  if (after.type === 'symlink') return readTarget(before, space) === readTarget(after, space);
  const read = (pointer: number): Buffer =>
    pointer === 0 ? Buffer.alloc(space.blockSize) : space.read(pointer);
  for (const block of changedBlocks(mapOf(before, space), mapOf(after, space))) {
    if (mtimeOf(before) !== mtimeOf(after) || !read(block.before).equals(read(block.after))) return false;
  }
  return true;
}

/** Gives each of `pairs` once what `sameContent` is going to read of it has been fetched. */
export function fetchedForComparing<Pair extends { before: LiveInode; after: LiveInode }>(
  pairs: Iterable<Pair>,
  space: BlockSpace,
): Iterable<Pair> {
  const filesOf = ({ before, after }: Pair): WantedFile[] => {
    if (before.type !== after.type || before.size !== after.size || before.map.equals(after.map)) return [];
    if (after.type !== 'file' && after.type !== 'symlink') return [];
    const data = after.type === 'symlink' || mtimeOf(before) === mtimeOf(after) ? 'last' : 'none';
    return [
      { inode: after, data },
      { inode: before, data, isOtherSide: true },
    ];
  };
  return inBatches(pairs, () =>
    space.device.isSlow ? new FilePlan(space, space.blocks, filesOf) : undefined,
  );
}

/** How one version of a path differs from the last, if in any way that a user sees. */
export function changeBetween(
  before: LiveInode,
  after: LiveInode,
  sides: Sides,
): 'modified' | 'metadata' | undefined {
  if (before.type !== after.type || (after.type !== 'dir' && !sameContent(before, after, sides[1].space)))
    return 'modified';
  return sameAttributes(before, after, sides) && mtimeOf(before) === mtimeOf(after) ? undefined : 'metadata';
}

/** Throws if the new version of any of `blocks` is in a log whose checksum fails. */
export function verifyBlocks(blocks: Iterable<ChangedBlock>, space: BlockSpace, integrity: Integrity): void {
  for (const block of blocks) {
    const address = block.after === 0 ? undefined : space.locate(block.after);
    if (typeof address === 'number') integrity.verify(address);
  }
}
