// Putting the data of a file into logs.
import { copyPadded, isZero } from '../../base/bytes.js';
import { type Inode, SECTOR_SIZE } from '../../format/inode.js';
import { DIRECT_BLOCKS, encodeNode, encodeRoot, type MapNode, nodeCapacity } from '../../format/map-node.js';
import type { Span } from '../../metadata/entry-pool.js';
import type { CheckpointWriter } from './checkpoint-writer.js';

/**
 * Appends at least one and at most `limit` blocks of `data`, as keys from `key` on. Returns the virtual blocks
 * that they got.
 */
export function appendData(
  writer: CheckpointWriter,
  { ino, isUserData, isStructure }: { ino: number; isUserData: boolean; isStructure?: boolean },
  key: number,
  limit: number,
  data: Buffer,
): Span {
  const { builder, geometry } = writer;
  if (isUserData) writer.supply.checkRoomForData();
  const most = Math.min(limit, Math.max(1, builder.room));
  const { dat } = writer.metadata;
  const span = isStructure ? dat.allocateAside(writer.cno) : dat.allocateRun(most, writer.cno, Infinity);
  const run = { pointer: span.pointer, key, level: 0, count: span.count };
  builder[isStructure ? 'gatherRun' : 'appendRun'](ino, run, (into, done) => {
    const from = isUserData && writer.dryRun ? data.length : done * geometry.blockSize;
    copyPadded(from === 0 ? data : data.subarray(from), into);
  });
  return span;
}

/** Whether `appendWhole` can take it: it has no block of zeros, and its map needs one node at most. */
export function isSimpleContent(data: Buffer, blockSize: number): boolean {
  if (data.length > nodeCapacity(blockSize) * blockSize) return false;
  for (let at = 0; at < data.length; at += blockSize)
    if (isZero(data, at, Math.min(data.length, at + blockSize))) return false;
  return true;
}

/** Writes what a FileEditor would for a new file, in a fraction of its time. Most files of a tree are such. */
export function appendWhole(
  writer: CheckpointWriter,
  ino: number,
  data: Buffer,
): Pick<Inode, 'size' | 'sectors' | 'map'> {
  const { blockSize } = writer.geometry;
  const length = Math.ceil(data.length / blockSize);
  const keys: number[] = [];
  const pointers: number[] = [];
  for (let key = 0; key < length;) {
    const rest = key === 0 ? data : data.subarray(key * blockSize);
    const { pointer, count } = appendData(writer, { ino, isUserData: true }, key, length - key, rest);
    for (let index = 0; index < count; index++) {
      keys.push(key++);
      pointers.push(pointer + index);
    }
  }
  let root: MapNode = { level: 1, keys, pointers };
  if (length > DIRECT_BLOCKS) {
    const { pointer } = writer.metadata.dat.allocateAside(writer.cno);
    const leaf = root;
    writer.appendNode({
      ino,
      pointer,
      key: 0,
      level: 1,
      encode: (zeros) => encodeNode(leaf, blockSize, zeros),
    });
    root = { level: 2, keys: [0], pointers: [pointer] };
  }
  const blocks = length + root.level - 1;
  writer.totals.blocks += blocks;
  return { size: data.length, sectors: (blocks * blockSize) / SECTOR_SIZE, map: encodeRoot(root) };
}
