// Recognising a volume, and reading its superblocks.
import { orUndefined } from '../base/errors.js';
import { type BlockDevice, readBytes } from '../device/block-device.js';
import { addressUnit, geometryFault } from './disk.js';
import {
  checksumOf,
  type Layout,
  layoutOf,
  type Superblock,
  SUPERBLOCK_COPIES,
  SUPERBLOCK_OFFSET,
  SUPERBLOCK_SIZE,
  wordAt,
} from './layout.js';

const MAGIC_32 = 0x00070162;
const MAGIC_64 = 0xe69df8fe;

export interface SuperblockCopy {
  /** In bytes. */
  offset: number;
  /** Absent if there is no magic number. */
  found?: { layout: Layout; fields: Superblock };
  fault?: string;
}

function recognise(raw: Buffer): Layout | undefined {
  for (const bigEndian of [false, true]) {
    const [magic, version] = [0, 4].map((at) => (bigEndian ? raw.readUInt32BE(at) : raw.readUInt32LE(at)));
    const wide = magic === MAGIC_64;
    if (wide || magic === MAGIC_32)
      return layoutOf({ version: version === 1 && !wide ? 1 : 2, wide, bigEndian });
  }
  return undefined;
}

function readCopy(device: BlockDevice, offset: number): SuperblockCopy {
  const raw = orUndefined(() => readBytes(device, offset, SUPERBLOCK_SIZE));
  if (!raw) return { offset, fault: 'it cannot be read' };
  const layout = recognise(raw);
  if (!layout) return { offset, fault: 'it has no magic number' };
  const fields = layout.superblock.decode(raw);
  const intact =
    checksumOf(layout, raw.subarray(0, layout.superblock.fields.checksum.offset)) === fields.checksum;
  return {
    offset,
    found: { layout, fields },
    fault: intact ? geometryFault(layout, fields) : 'its checksum is wrong',
  };
}

export function hasBsdMagic(device: BlockDevice): boolean {
  return readCopy(device, SUPERBLOCK_OFFSET).found !== undefined;
}

/** The first `count` copies. Only the first two are kept current; the rest date from newfs_lfs. */
export function readSuperblocks(device: BlockDevice, count = SUPERBLOCK_COPIES): SuperblockCopy[] {
  const first = readCopy(device, SUPERBLOCK_OFFSET);
  if (!first.found) return [first];
  // Even a damaged copy probably knows where the others are, and their checksums will tell.
  const { layout, fields } = first.found;
  const offsets = Array.from(
    { length: count },
    (_, index) => wordAt(layout, fields.copies, index) * addressUnit(layout, fields),
  );
  if (first.fault || offsets[0] === 0) offsets[0] = SUPERBLOCK_OFFSET;
  return offsets
    .filter((offset) => offset !== 0)
    .map((offset) => {
      const copy = readCopy(device, offset);
      const isStranger = !first.fault && !copy.fault && copy.found!.fields.ident !== fields.ident;
      return isStranger ? { ...copy, fault: 'it belongs to another volume' } : copy;
    });
}
