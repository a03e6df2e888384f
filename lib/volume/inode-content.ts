// Reading what an inode holds.
import { attempt, corrupt, LfsError } from '../base/errors.js';
import { decodeName } from '../base/names.js';
import { ScratchPool } from '../base/scratch-pool.js';
import { roundUp } from '../base/units.js';
import {
  type DirectoryEntry,
  DirectoryRecord,
  recordLength,
  scanDirectoryBlock,
} from '../format/directory.js';
import { BlockMap } from '../metadata/block-map.js';
import type { BlockSpace } from '../metadata/block-space.js';
import { SequencePlanner } from '../metadata/file-plan.js';
import type { LiveInode } from '../metadata/ifile.js';
import type { Extent, FileContent } from '../tree/tree-node.js';

/** PATH_MAX, less its NUL. */
export const MAX_TARGET_BYTES = 4095;

const scratch = new ScratchPool(128 * 1024);

export class InodeContent implements FileContent {
  private readonly map: BlockMap;
  private ahead?: SequencePlanner;

  constructor(
    private readonly inode: Pick<LiveInode, 'map' | 'size'>,
    space: BlockSpace,
  ) {
    this.map = new BlockMap(inode.map, space);
  }

  *extents(): Generator<Extent> {
    const { size } = this.inode;
    const { blockSize } = this.map.space;
    let start = 0;
    let end = 0;
    for (const keys of this.map.leafKeys()) {
      for (let index = 0; index < keys.length && keys[index]! * blockSize < size; index++) {
        const offset = keys[index]! * blockSize;
        if (offset > end) {
          if (end > start) yield { offset: start, length: end - start };
          start = offset;
        }
        end = Math.min(size, offset + blockSize);
      }
      if (end === size) break;
    }
    if (end > start) yield { offset: start, length: end - start };
  }

  read(into: Buffer, offset: number): void {
    const { space } = this.map;
    const { blockSize } = space;
    this.ahead ??= new SequencePlanner(this.inode.map, space);
    this.ahead.approach(Math.floor(offset / blockSize), Math.ceil((offset + into.length) / blockSize));
    for (let done = 0; done < into.length;) {
      const skip = (offset + done) % blockSize;
      const key = (offset + done - skip) / blockSize;
      const left = into.length - done;
      if (skip === 0 && (left % blockSize === 0 || left > scratch.length)) {
        const whole = left - (left % blockSize);
        this.map.read(key, into.subarray(done, done + whole));
        done += whole;
      } else {
        done += scratch.use((buffer) => {
          const blocks = buffer.subarray(0, Math.min(buffer.length, roundUp(skip + left, blockSize)));
          this.map.read(key, blocks);
          return blocks.copy(into, done, skip);
        });
      }
    }
  }

  readWhole(room: Buffer): Buffer | undefined {
    const { size } = this.inode;
    const { blockSize } = this.map.space;
    const blocks = Math.ceil(size / blockSize);
    if (blocks * blockSize > room.length || !this.map.isSurelyDense(blocks)) return undefined;
    this.map.read(0, room.subarray(0, blocks * blockSize));
    return room.subarray(0, size);
  }

  /** Whether some of the bytes in `range` lie in the block at `address`. */
  hasBlockAt(address: number, { offset, length }: Extent): boolean {
    const { space } = this.map;
    for (const { key, pointer } of this.map.entries(Math.floor(offset / space.blockSize))) {
      if (key * space.blockSize >= offset + length) break;
      if (space.locate(pointer) === address) return true;
    }
    return false;
  }

  readAll(): Buffer {
    const data = Buffer.allocUnsafe(this.inode.size);
    this.read(data, 0);
    return data;
  }

  close(): void {
    // Nothing is held open.
  }
}

export function readTarget(inode: LiveInode, space: BlockSpace): string {
  const target = inode.size <= MAX_TARGET_BYTES ? new InodeContent(inode, space).readAll() : undefined;
  if (!target?.length || target.includes(0))
    throw corrupt(`symbolic link ${inode.ino} has an impossible target`);
  return decodeName(target);
}

export interface DirectoryVisitor {
  entry(entry: DirectoryEntry, key: number, offset: number, length: number): void;
  /** Block `key` cannot be read to its end. The scan goes on with the next one unless this throws. */
  fault(error: LfsError, key: number): void;
}

/** Visits every record in use, `.` and `..` included. */
export function scanDirectory(inode: LiveInode, space: BlockSpace, visitor: DirectoryVisitor): void {
  const blocks = inode.size / space.blockSize;
  let expected = 0;
  const reach = (key: number): void => {
    if (key !== expected) visitor.fault(corrupt(`directory ${inode.ino} lacks block ${expected}`), expected);
    expected = key + 1;
  };
  const failure = attempt(() => {
    if (!Number.isInteger(blocks) || blocks === 0)
      visitor.fault(corrupt(`directory ${inode.ino} has size ${inode.size}`), 0);
    new BlockMap(inode.map, space).forEach(0, blocks, (key, pointer) => {
      reach(key);
      const error = attempt(() =>
        scratch.use((buffer) =>
          scanDirectoryBlock(
            space.readInto(buffer.subarray(0, space.blockSize), pointer),
            (entry, offset, length) => visitor.entry(entry, key, offset, length),
          ),
        ),
      );
      if (error instanceof LfsError) visitor.fault(error, key);
    });
    reach(Math.ceil(blocks));
  });
  if (failure instanceof LfsError) visitor.fault(failure, expected);
}

/** What a directory's `..` says. It is the second record of the first block. */
export function parentOf(directory: LiveInode, space: BlockSpace): number | undefined {
  const pointer = new BlockMap(directory.map, space).lookup(0);
  const block = pointer === 0 ? undefined : space.read(pointer);
  const at = block && DirectoryRecord.decode(block).length;
  if (!at || at + recordLength(2) > block!.length) return undefined;
  const { ino, nameLength } = DirectoryRecord.decode(block!, at);
  return decodeName(block!, at + DirectoryRecord.size, at + DirectoryRecord.size + nameLength) === '..'
    ? ino
    : undefined;
}
