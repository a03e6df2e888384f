// Finding the seal of a log.
import { orUndefined } from '../../base/errors.js';
import { MIB } from '../../base/units.js';
import { readBytes } from '../../device/block-device.js';
import {
  isSameSeal,
  isSealOf,
  MAX_LOG_BYTES,
  type Seal,
  sealedCapacity,
  sealIn,
  SealShape,
} from '../../format/seal.js';
import { hasSuperRoot, type Log, logEnd, type LogReader } from '../../log/log-reader.js';

const sealAt = (reader: LogReader, address: number): Seal | undefined =>
  sealIn(reader.readBlock(address), address, reader.geometry.crcSeed);

function shapeIfSealed(log: Log, blockSize: number): SealShape {
  const hasRoot = hasSuperRoot(log);
  return new SealShape(sealedCapacity(log.header.blocks, blockSize) - Number(hasRoot), hasRoot, blockSize);
}

/** By the last block that each copy of its table would have. The summary need not be intact. */
export function sealOf(reader: LogReader, log: Log): Seal | undefined {
  const { blockSize } = reader.geometry;
  const { blocks } = log.header;
  const own = (index: number): Seal | undefined => {
    const seal = sealAt(reader, log.start + index);
    return seal && isSealOf(seal, log.start, log.header) && seal.shape.logBlocks === blocks
      ? seal
      : undefined;
  };
  const root = Number(hasSuperRoot(log));
  const last = own(blocks - 1 - root);
  if (last || blocks * blockSize > MAX_LOG_BYTES) return last;
  const shape = shapeIfSealed(log, blockSize);
  return shape.logBlocks === blocks && shape.columns > 1 ? own(shape.parityStart - 1) : undefined;
}

/** The blocks that are read to find a log's seal or to see that it has none, and to check by that seal. Each has its end. */
export function sealBlocksOf(log: Log, blockSize: number): [first: number, end: number][] {
  const { tableBlocks, parityStart } = shapeIfSealed(log, blockSize);
  const places: [number, number][] = [
    [log.start + parityStart - 1, log.start + parityStart],
    [logEnd(log) - tableBlocks - Number(hasSuperRoot(log)), logEnd(log)],
  ];
  return places.filter(([first, end]) => first >= log.start && end <= logEnd(log));
}

/** The shape of the seal that an intact summary leaves room for. */
export function roomForSeal(log: Log, listedEnd: number, blockSize: number): SealShape | undefined {
  const shape = new SealShape(listedEnd - log.start, hasSuperRoot(log), blockSize);
  return shape.logBlocks === log.header.blocks && shape.logBlocks * blockSize <= MAX_LOG_BYTES
    ? shape
    : undefined;
}

export function shapeOf(reader: LogReader, log: Log): SealShape | undefined {
  const list = reader.summaryIsIntact(log) ? orUndefined(() => reader.blockList(log)) : undefined;
  return list && roomForSeal(log, list.end, reader.geometry.blockSize);
}

/** One block of the table, from whichever copy has it intact. */
export function tableBlock(reader: LogReader, seal: Seal, part: number): Buffer | undefined {
  for (const first of seal.shape.tables) {
    const address = seal.header.start + first + part;
    const block = reader.readBlock(address);
    const found = sealIn(block, address, reader.geometry.crcSeed);
    if (found && isSameSeal(found, seal)) return block;
  }
  return undefined;
}

/** The first seal from block `from` on, as far as a log there could reach. */
export function seekSeal(reader: LogReader, from: number): Seal | undefined {
  const { geometry } = reader;
  const { blockSize, crcSeed } = geometry;
  const segmentEnd = geometry.segmentEnd(geometry.segmentOf(from));
  const limit = Math.min(segmentEnd, from + MAX_LOG_BYTES / blockSize);
  for (let address = from; address < limit;) {
    const data = readBytes(reader.device, address * blockSize, Math.min((limit - address) * blockSize, MIB));
    for (let at = 0; at < data.length; at += blockSize, address++) {
      const seal = sealIn(data.subarray(at, at + blockSize), address, crcSeed);
      const start = seal?.header.start ?? -1;
      if (
        seal &&
        start >= geometry.segmentStart(geometry.segmentOf(from)) &&
        start + seal.shape.logBlocks <= segmentEnd
      )
        return seal;
    }
  }
  return undefined;
}

export function areTablesIntact(reader: LogReader, seal: Seal): boolean {
  const { tables, tableBlocks } = seal.shape;
  return tables
    .flatMap((first) =>
      Array.from({ length: tableBlocks }, (_, part) => sealAt(reader, seal.header.start + first + part)),
    )
    .every((found) => found && isSameSeal(found, seal));
}
