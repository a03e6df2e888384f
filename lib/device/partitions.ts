import crc32 from 'crc/calculators/crc32';
import { isZero } from '../base/bytes.js';
import { type BlockDevice, readBytes } from './block-device.js';

export interface Partition {
  /** As Linux counts them: from 1, and from 5 for an MBR's logical partitions. */
  number: number;
  start: number;
  size: number;
}

export interface PartitionTable {
  kind: 'MBR' | 'GPT';
  partitions: Partition[];
}

const EXTENDED_TYPES = [0x05, 0x0f, 0x85];
const PROTECTIVE_TYPE = 0xee;
const MAX_PARTITIONS = 256;
const MAX_GPT_TABLE_BYTES = 1 << 20;

export function readPartitionTable(device: BlockDevice, sectorSize = 512): PartitionTable | undefined {
  const slots = readBootRecord(device, 0);
  if (!slots?.length) return undefined;
  if (!slots.some((slot) => slot.type === PROTECTIVE_TYPE)) {
    const partitions = slots.flatMap((slot) =>
      EXTENDED_TYPES.includes(slot.type)
        ? readLogicalPartitions(device, slot.first, sectorSize)
        : [{ number: slot.index + 1, start: slot.first * sectorSize, size: slot.count * sectorSize }],
    );
    return { kind: 'MBR', partitions };
  }
  // An image does not record the sector size of the disk that it came from.
  for (const sector of [512, 4096]) {
    const lastSector = (Math.floor(device.size / sector) - 1) * sector;
    const partitions = readGpt(device, sector, sector) ?? readGpt(device, lastSector, sector);
    if (partitions) return { kind: 'GPT', partitions };
  }
  return { kind: 'GPT', partitions: [] };
}

interface BootSlot {
  index: number;
  type: number;
  first: number;
  count: number;
}

function readBootRecord(device: BlockDevice, offset: number): BootSlot[] | undefined {
  if (offset + 512 > device.size) return undefined;
  const sector = readBytes(device, offset, 512);
  if (sector.readUInt16LE(510) !== 0xaa55) return undefined;
  const slots: BootSlot[] = [];
  for (let index = 0; index < 4; index++) {
    const at = 446 + 16 * index;
    // FAT and NTFS boot sectors end with the same mark, but have code here.
    if ((sector[at]! & 0x7f) !== 0) return undefined;
    const [type, first, count] = [sector[at + 4]!, sector.readUInt32LE(at + 8), sector.readUInt32LE(at + 12)];
    if (type !== 0 && count > 0) slots.push({ index, type, first, count });
  }
  return slots;
}

function readLogicalPartitions(device: BlockDevice, extendedStart: number, sectorSize: number): Partition[] {
  const partitions: Partition[] = [];
  const seen = new Set<number>();
  for (let record = extendedStart; !seen.has(record) && seen.size < MAX_PARTITIONS;) {
    seen.add(record);
    const slots = readBootRecord(device, record * sectorSize) ?? [];
    const data = slots.find((slot) => !EXTENDED_TYPES.includes(slot.type));
    if (data) {
      const start = (record + data.first) * sectorSize;
      partitions.push({ number: 5 + partitions.length, start, size: data.count * sectorSize });
    }
    const link = slots.find((slot) => EXTENDED_TYPES.includes(slot.type));
    if (link) record = extendedStart + link.first;
  }
  return partitions;
}

function readGpt(device: BlockDevice, headerOffset: number, sectorSize: number): Partition[] | undefined {
  if (headerOffset < 0 || headerOffset + 512 > device.size) return undefined;
  const header = readBytes(device, headerOffset, 512);
  if (header.toString('latin1', 0, 8) !== 'EFI PART') return undefined;
  const headerSum = header.readInt32LE(16);
  header.writeInt32LE(0, 16);
  if (crc32(header.subarray(0, header.readUInt32LE(12))) !== headerSum) return undefined;

  const tableStart = Number(header.readBigUInt64LE(72)) * sectorSize;
  const entrySize = header.readUInt32LE(84);
  const tableSize = header.readUInt32LE(80) * entrySize;
  if (entrySize < 128 || tableSize > MAX_GPT_TABLE_BYTES || tableStart + tableSize > device.size)
    return undefined;
  const table = readBytes(device, tableStart, tableSize);
  if (crc32(table) !== header.readInt32LE(88)) return undefined;

  const partitions: Partition[] = [];
  for (let at = 0; at < tableSize; at += entrySize) {
    const first = Number(table.readBigUInt64LE(at + 32));
    const last = Number(table.readBigUInt64LE(at + 40));
    if (isZero(table, at, at + 16) || last < first) continue;
    partitions.push({
      number: at / entrySize + 1,
      start: first * sectorSize,
      size: (last - first + 1) * sectorSize,
    });
  }
  return partitions;
}
