// An outside seal: the checksums and the parity of one full segment, in a file of its own. docs/format.md has the layout.
import type { Geometry } from '../geometry.js';
import { bytes, type Decoded, Struct, u32, u64 } from '../struct.js';
import { ownSum } from './common.js';

const MAGIC = Buffer.from('LFSOSEAL');
const VERSION = 1;
/** A block's column is its index in the segment modulo this, so any 16 blocks in a row are in different columns. */
export const COLUMNS = 16;

const Header = new Struct(64, {
  magic: bytes(0, 8),
  version: u32(8),
  /** Of the rest of the header and the three tables. Parity needs none, since each block that it gives is checked. */
  sum: u32(12, 'hex'),
  crcSeed: u32(16, 'hex'),
  blockSize: u32(20),
  start: u64(24),
  sequence: u64(32),
  lastCno: u64(40),
  blocks: u32(48),
  logs: u32(52),
  runs: u32(56),
});
const SUMMED_FROM = Header.fields.crcSeed.offset;

const SealedLog = new Struct(12, { blocks: u32(0), dataSum: u32(4, 'hex'), summarySum: u32(8, 'hex') });
export type SealedLog = Decoded<typeof SealedLog>;

/** Blocks that follow each other, whose virtual numbers count up from `pointer`. That is 0 for blocks that have none. */
const SealedRun = new Struct(16, {
  pointer: u64(0),
  /** The low 32 bits of the checkpoint that the summary gives them. */
  cno: u32(8),
  count: u32(12),
});
export type SealedRun = Decoded<typeof SealedRun>;

const BlockSum = new Struct(4, { sum: u32(0, 'hex') });

export interface SegmentSeal {
  /** The first block of the segment. */
  start: number;
  sequence: number;
  /** The checkpoint that its last log belongs to. */
  lastCno: number;
  /** The logs cover all the blocks, in order, and so do the runs. */
  logs: SealedLog[];
  runs: SealedRun[];
  /** One for each block. */
  sums: Uint32Array;
  /** A block for each column. If the file was cut short, so is this. */
  parity: Buffer;
}

const tablesEnd = (logs: number, runs: number, blocks: number): number =>
  Header.size + logs * SealedLog.size + runs * SealedRun.size + blocks * BlockSum.size;

export const maxSealBytes = ({ blocksPerSegment: blocks, blockSize }: Geometry): number =>
  tablesEnd(blocks, blocks, blocks) + COLUMNS * blockSize;

export function encodeSegmentSeal(seal: SegmentSeal, { crcSeed, blockSize }: Geometry): Buffer {
  const { logs, runs, sums, parity } = seal;
  const counts = { logs: logs.length, runs: runs.length, blocks: sums.length };
  const end = tablesEnd(counts.logs, counts.runs, counts.blocks);
  const data = Buffer.alloc(end + parity.length);
  Header.encode({ ...seal, ...counts, magic: MAGIC, version: VERSION, crcSeed, blockSize }, data);
  const [firstRun, firstSum] = [tablesEnd(logs.length, 0, 0), tablesEnd(logs.length, runs.length, 0)];
  logs.forEach((log, index) => SealedLog.encode(log, data, Header.size + index * SealedLog.size));
  runs.forEach((run, index) => SealedRun.encode(run, data, firstRun + index * SealedRun.size));
  sums.forEach((sum, index) => BlockSum.fields.sum.set(data, firstSum + index * BlockSum.size, sum));
  parity.copy(data, end);
  return Header.encode({ sum: ownSum(data.subarray(SUMMED_FROM, end)) }, data);
}

/** Undefined unless `data` is an intact seal, in this version, of `segment` of this volume. */
export function decodeSegmentSeal(
  data: Buffer,
  segment: number,
  geometry: Geometry,
): SegmentSeal | undefined {
  if (data.length < Header.size) return undefined;
  const header = Header.decode(data);
  const { start, sequence, lastCno, blocks } = header;
  const end = tablesEnd(header.logs, header.runs, blocks);
  const isIntact =
    header.magic.equals(MAGIC) &&
    header.version === VERSION &&
    end <= data.length &&
    header.sum === ownSum(data.subarray(SUMMED_FROM, end));
  const isOfSegment =
    header.crcSeed === geometry.crcSeed &&
    header.blockSize === geometry.blockSize &&
    start === geometry.segmentStart(segment) &&
    start + blocks <= geometry.segmentEnd(segment);
  if (!isIntact || !isOfSegment) return undefined;

  const [firstRun, firstSum] = [tablesEnd(header.logs, 0, 0), tablesEnd(header.logs, header.runs, 0)];
  const logs = Array.from({ length: header.logs }, (_, index) =>
    SealedLog.decode(data, Header.size + index * SealedLog.size),
  );
  const runs = Array.from({ length: header.runs }, (_, index) =>
    SealedRun.decode(data, firstRun + index * SealedRun.size),
  );
  const coversAll = (counts: number[]): boolean =>
    !counts.includes(0) && counts.reduce((sum, count) => sum + count, 0) === blocks;
  if (blocks === 0 || !coversAll(logs.map((log) => log.blocks)) || !coversAll(runs.map((run) => run.count)))
    return undefined;
  const sums = new Uint32Array(blocks).map((_, index) =>
    BlockSum.fields.sum.get(data, firstSum + index * BlockSum.size),
  );
  return { start, sequence, lastCno, logs, runs, sums, parity: data.subarray(end) };
}

/** Each log of a seal, with its first block. */
export function placedLogs({ start, logs }: SegmentSeal): (SealedLog & { start: number })[] {
  let end = start;
  return logs.map((log) => ({ ...log, start: (end += log.blocks) - log.blocks }));
}

/** Each run of virtual blocks of a seal, with its first block. */
export function placedRuns({ start, runs }: SegmentSeal): (SealedRun & { address: number })[] {
  let end = start;
  return runs
    .map((run) => ({ ...run, address: (end += run.count) - run.count }))
    .filter(({ pointer }) => pointer !== 0);
}
