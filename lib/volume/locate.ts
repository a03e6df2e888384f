// Finding the volume in an image, or saying what the image is instead.
import { isZero } from '../base/bytes.js';
import { LfsError } from '../base/errors.js';
import { formatSize } from '../base/units.js';
import { readOnly } from '../bsd/errors.js';
import { hasBsdMagic } from '../bsd/superblock.js';
import type { BlockDevice } from '../device/block-device.js';
import { FileDevice } from '../device/file-device.js';
import { type Partition, type PartitionTable, readPartitionTable } from '../device/partitions.js';
import { identifyForeign, readHead } from '../device/signatures.js';
import { WindowDevice } from '../device/window-device.js';
import { PRIMARY_OFFSET, SUPERBLOCK_MAGIC } from '../format/superblock.js';
import { readSuperblockAt, readSuperblocks } from '../log/superblocks.js';

export interface Placement {
  /** As Linux numbers them. */
  partition?: number;
  /** In bytes. */
  offset?: number;
}

export interface OpenOptions extends Placement {
  /** Takes the single-writer lock for as long as the volume is open. */
  writable?: boolean;
}

export function partitionTableOf(disk: BlockDevice): PartitionTable | undefined {
  return readPartitionTable(disk, disk instanceof FileDevice ? disk.sectorSize : undefined);
}

export function isTakenOver(device: BlockDevice): boolean {
  return identifyForeign(readHead(device)) !== undefined || partitionTableOf(device) !== undefined;
}

/** A spare superblock alone counts too, unless some other format has since taken the device over. */
export function holdsVolume(device: BlockDevice): boolean {
  const [primary, secondary] = readSuperblocks(device);
  if (!primary.fault) return true;
  return (!secondary.fault || primary.fields.magic === SUPERBLOCK_MAGIC) && !isTakenOver(device);
}

/** Our own superblock wins, since a file in one of our volumes can put any bytes where BSD-LFS has its magic. */
export function holdsBsdVolume(device: BlockDevice): boolean {
  return hasBsdMagic(device) && !holdsVolume(device);
}

function partitionWindow(disk: BlockDevice, { number, start, size }: Partition): WindowDevice {
  const from = Math.min(start, disk.size);
  return new WindowDevice(
    disk,
    from,
    Math.min(size, disk.size - from),
    `partition ${number} of ${disk.name}`,
  );
}

/** The part of `disk` that the user chose, or undefined if they chose none. `limit` ends one at an offset. */
export function chosenWindow(
  disk: BlockDevice,
  { partition, offset }: Placement,
  limit = Infinity,
): WindowDevice | undefined {
  if (offset !== undefined) {
    if (partition !== undefined)
      throw new LfsError('invalid-argument', 'both a partition and an offset were given', 'Give one.');
    // It stops short of whatever the partition table gives to something else.
    const edges = (partitionTableOf(disk)?.partitions ?? []).flatMap(({ start, size }) => [
      start,
      start + size,
    ]);
    if (offset > 0)
      limit = Math.min(limit, ...edges.filter((edge) => edge > offset).map((edge) => edge - offset));
    if (offset <= disk.size)
      return new WindowDevice(
        disk,
        offset,
        Math.min(limit, disk.size - offset),
        `${disk.name} at offset ${offset}`,
      );
    throw new LfsError(
      'not-a-volume',
      `offset ${offset} is past the end of ${disk.name}`,
      'The offset is in bytes.',
    );
  }
  if (partition === undefined) return undefined;
  const partitions = partitionTableOf(disk)?.partitions ?? [];
  const found = partitions.find(({ number }) => number === partition);
  if (found) return partitionWindow(disk, found);
  const hint =
    partitions.length > 0
      ? `It has ${partitions.map(({ number }) => number).join(', ')}.`
      : 'It has no partitions; leave out --partition.';
  throw new LfsError('not-found', `${disk.name} has no partition ${partition}`, hint);
}

/** Where in `disk` the volume is, or would be. */
export function locateVolume(disk: BlockDevice, placement: Placement): BlockDevice {
  const chosen = chosenWindow(disk, placement);
  if (chosen && placement.offset !== undefined) {
    // An offset says nothing of where the volume ends, and what follows it is not ours.
    const { fault, fields } = readSuperblockAt(chosen, PRIMARY_OFFSET);
    if (!fault) return chosenWindow(disk, placement, fields.deviceSize)!;
  }
  if (chosen) return chosen;
  const partitions = partitionTableOf(disk)?.partitions ?? [];
  const holding = (holds: (device: BlockDevice) => boolean): Partition[] =>
    partitions.filter((part) => holds(partitionWindow(disk, part)));
  const native = holding(holdsVolume);
  const ours = native.length > 0 ? native : holding(hasBsdMagic);
  if (ours.length <= 1) return ours[0] ? partitionWindow(disk, ours[0]) : disk;
  throw new LfsError(
    'invalid-argument',
    `${disk.name} has volumes in partitions ${ours.map(({ number }) => number).join(' and ')}`,
    'Choose one with --partition N.',
  );
}

/** Opens `image` and passes its volume's device to `use`, closing it again if `use` throws. */
export function withImage<T>(
  image: string | BlockDevice,
  options: OpenOptions,
  use: (device: BlockDevice) => T,
): T {
  const disk = typeof image === 'string' ? FileDevice.open(image, { writable: options.writable }) : image;
  try {
    return use(locateVolume(disk, options));
  } catch (error) {
    if (disk !== image) disk.close();
    throw error;
  }
}

/** The error for a device with no usable superblock. Some hints point to fsck, which gives `ownHint` instead. */
export function notAVolume(device: BlockDevice, ownHint?: string): LfsError {
  const fail = (what: string, hint: string): LfsError =>
    new LfsError('not-a-volume', `${device.name} ${what}`, hint);
  if (hasBsdMagic(device)) return readOnly(device.name);
  const head = readHead(device);
  const foreign = identifyForeign(head);
  if (foreign) return fail(`is ${foreign.what}, not an LFS volume`, foreign.advice);
  const table = partitionTableOf(device);
  if (table) {
    const contents = table.partitions.map((part) => {
      const what = identifyForeign(readHead(partitionWindow(device, part)))?.what ?? 'unknown';
      return `${part.number}: ${formatSize(part.size)}, ${what}`;
    });
    return fail(
      `is a whole disk (${table.kind}) with no LFS partition (${contents.join('; ') || 'it has none at all'})`,
      'If one is damaged, choose it with --partition N.',
    );
  }
  const damaged = readSuperblocks(device).find(({ fields }) => fields.magic === SUPERBLOCK_MAGIC);
  if (damaged) {
    return new LfsError(
      'corrupt',
      `${device.name} has no usable superblock (${damaged.role}: ${damaged.fault})`,
      ownHint ?? '`lfs fsck` can rebuild them from the logs.',
    );
  }
  if (isZero(head))
    return fail(
      device.size === 0 ? 'is empty' : 'is empty: it starts with zeros',
      ownHint ?? 'Make a volume with `lfs mkfs`; or, if it held one, try `lfs fsck`.',
    );
  return fail(
    'is not an LFS volume: it has no superblock',
    ownHint ??
      'Check the path, or give the start of the volume with --offset. If it is damaged, try `lfs fsck`.',
  );
}
