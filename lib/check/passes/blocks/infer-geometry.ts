// Working out a volume's geometry from its logs alone.
import { readBuffer } from '../../../base/bytes.js';
import type { Pacer } from '../../../base/pacer.js';
import { MIB } from '../../../base/units.js';
import { type BlockDevice, readBytes } from '../../../device/block-device.js';
import { checksum, seedOf } from '../../../format/checksum.js';
import { MAX_BLOCK_SIZE, MIN_BLOCK_SIZE, MIN_BLOCKS_PER_SEGMENT } from '../../../format/geometry.js';
import { OLD_HEADER_SIZE, SUMMARY_MAGIC, SummaryHeader, summarySum } from '../../../format/summary.js';
import {
  PRIMARY_OFFSET,
  secondaryOffset,
  Superblock,
  SUPERBLOCK_MAGIC,
  superblockFault,
} from '../../../format/superblock.js';

export interface InferredGeometry {
  blockSize: number;
  blocksPerSegment: number;
  segments: number;
  crcSeed: number;
}

const MAX_SUMMARY_BYTES = 4 * MIB;
const MAX_LOG_BYTES = 2 ** 31;
/** Enough different segments to make their common divisor the segment size. */
const ENOUGH_SEGMENTS = 64;

function gcd(left: number, right: number): number {
  return right === 0 ? left : gcd(right, left % right);
}

function readSummary(
  device: BlockDevice,
  offset: number,
): { header: SummaryHeader; summary: Buffer } | undefined {
  if (!(offset + SummaryHeader.size <= device.size)) return undefined;
  const header = SummaryHeader.decode(readBytes(device, offset, SummaryHeader.size));
  const { magic, headerBytes, summaryBytes } = header;
  const plausible =
    magic === SUMMARY_MAGIC &&
    headerBytes >= OLD_HEADER_SIZE &&
    summaryBytes >= headerBytes &&
    summaryBytes <= MAX_SUMMARY_BYTES;
  return plausible ? { header, summary: readBytes(device, offset, summaryBytes) } : undefined;
}

/** Any summary yields some seed. It is the right one if the log's other checksum holds at some block size. */
function calibrate(
  device: BlockDevice,
  offset: number,
): Pick<InferredGeometry, 'blockSize' | 'crcSeed'> | undefined {
  const found = readSummary(device, offset);
  if (!found) return undefined;
  const crcSeed = seedOf(found.header.summarySum, found.summary.subarray(8));
  let [sum, done] = [crcSeed, 4];
  for (
    let blockSize = MIN_BLOCK_SIZE;
    blockSize <= MAX_BLOCK_SIZE && offset % blockSize === 0;
    blockSize *= 2
  ) {
    const length = found.header.blocks * blockSize;
    if (length > MAX_LOG_BYTES || offset + length > device.size) break;
    for (let step; done < length; done += step)
      sum = checksum(sum, readBytes(device, offset + done, (step = Math.min(MIB, length - done))));
    if (sum === found.header.dataSum) return { blockSize, crcSeed };
  }
  return undefined;
}

/** Each summary names the start of another segment, so the segment size divides all of those. */
function inferFrom(device: BlockDevice, offset: number): InferredGeometry | undefined {
  const calibrated = calibrate(device, offset);
  if (!calibrated) return undefined;
  const { blockSize, crcSeed } = calibrated;
  const firstBlock = Math.ceil(4096 / blockSize);
  const headerAt = (block: number): SummaryHeader | undefined => {
    const found = readSummary(device, block * blockSize);
    return found && summarySum(found.summary, crcSeed) === found.header.summarySum ? found.header : undefined;
  };
  const heads = new Set<number>();
  const follow = (block: number): void => {
    for (
      let next = headerAt(block)?.next;
      next !== undefined && !heads.has(next);
      next = headerAt(next)?.next
    ) {
      if (!Number.isSafeInteger(next) || heads.add(next).size > 4 * ENOUGH_SEGMENTS) break;
    }
  };
  const divisor = (): number =>
    [...heads].reduce((common, block) => (block === firstBlock ? common : gcd(common, block)), 0);
  follow(offset / blockSize);
  for (let step = 1; step <= ENOUGH_SEGMENTS && divisor() > 0; step++) follow(step * divisor());
  let blocksPerSegment = divisor();

  // With few segments the divisor can be a multiple of the size, but a new volume uses its segments in order.
  const { sequence, next } = headerAt(offset / blockSize)!;
  const perSequence = next / (sequence + 1);
  if (
    heads.size <= 2 &&
    Number.isInteger(perSequence) &&
    Math.floor(offset / blockSize / perSequence) === sequence
  )
    blocksPerSegment = perSequence;
  if (!(blocksPerSegment >= MIN_BLOCKS_PER_SEGMENT && blocksPerSegment < 2 ** 32)) return undefined;

  // An image that merely contains a volume somewhere has its logs in the wrong places.
  const start = offset / blockSize;
  const precedesNext =
    next > start && next - start <= blocksPerSegment && Math.floor(start / blocksPerSegment) === sequence;
  const inPlace = start === firstBlock || precedesNext || headerAt(next)?.sequence === sequence + 1;
  const segments = Math.max(2, Math.floor(secondaryOffset(device.size) / blockSize / blocksPerSegment));
  return inPlace ? { blockSize, blocksPerSegment, segments, crcSeed } : undefined;
}

/** From the first intact log on the device, or undefined if there is none. */
export async function inferGeometry(
  device: BlockDevice,
  pacer: Pacer,
): Promise<InferredGeometry | undefined> {
  const foreignSeeds = new Set<number>();
  const chunk = readBuffer(MIB);
  for (let start = 0; start < device.size; start += MIB) {
    device.read(chunk, start);
    for (let at = 0; at < MIB; at += MIN_BLOCK_SIZE) {
      // A superblock anywhere else is that of a volume inside this one, or at an offset.
      const isNested =
        Superblock.fields.magic.get(chunk, at) === SUPERBLOCK_MAGIC && start + at !== PRIMARY_OFFSET;
      if (isNested && !superblockFault(chunk.subarray(at, at + Superblock.size)))
        foreignSeeds.add(Superblock.fields.crcSeed.get(chunk, at));
      const inferred =
        SummaryHeader.fields.magic.get(chunk, at) === SUMMARY_MAGIC && inferFrom(device, start + at);
      if (inferred && !foreignSeeds.has(inferred.crcSeed)) return inferred;
    }
    pacer.bytes += MIB;
    if (pacer.due) await pacer.pause();
  }
  return undefined;
}
