// The written part of a segment in memory, with a checksum for each block and the parity of each column.
import { PAGE } from '../base/bytes.js';
import { LfsError, orUndefined } from '../base/errors.js';
import { formatSize, KIB, MIB, roundUp } from '../base/units.js';
import type { BlockDevice } from '../device/block-device.js';
import { alignedMemory } from '../device/host/write-behind.js';
import { checksum, joinerFor } from '../format/checksum.js';
import type { Geometry } from '../format/geometry.js';
import { DAT_INO } from '../format/inode.js';
import { COLUMNS, type SealedRun, type SegmentSeal } from '../format/own/segment-seal.js';
import { xorInto } from '../format/seal.js';
import { SummaryHeader } from '../format/summary.js';
import { type Log, logEnd, LogReader } from '../log/log-reader.js';

/** The default is 8 MiB. */
const MAX_SEGMENT_BYTES = 2048 * MIB;
/** Small enough to be summed while the processor still has it cached. */
const READ_BYTES = 512 * KIB;

export class SegmentImage {
  /** It reads from memory. */
  readonly reader: LogReader;
  /** The first block. */
  start = 0;
  sums = new Uint32Array(0);
  /** The parity, and then the blocks. A row is one block of each column. */
  private readonly memory: Buffer;
  private readonly rowBytes: number;

  constructor(
    private readonly geometry: Geometry,
    private readonly settings = { hasParity: true },
  ) {
    if (geometry.segmentSize > MAX_SEGMENT_BYTES)
      throw new LfsError(
        'unsupported',
        `the volume's segments are larger than ${formatSize(MAX_SEGMENT_BYTES)}, which is the limit for a scrub and for outside seals`,
        'Verify it with `lfs fsck -n --scrub`.',
      );
    this.rowBytes = COLUMNS * geometry.blockSize;
    const bytes = this.rowBytes + roundUp(geometry.segmentSize, this.rowBytes);
    this.memory = Buffer.from(alignedMemory(bytes), 0, bytes);
    const read = (into: Buffer, offset: number): void =>
      void this.memory.copy(into, 0, this.rowBytes + offset - this.start * geometry.blockSize);
    this.reader = new LogReader({ read } as BlockDevice, geometry);
  }

  /** Reads the first `blocks` of a segment in the background. It gives whether that worked, for `load`. */
  async fetch(device: BlockDevice, segment: number, blocks: number): Promise<boolean> {
    const { rowBytes, geometry } = this;
    const into = this.memory.subarray(rowBytes, rowBytes + roundUp(blocks * geometry.blockSize, PAGE));
    return (
      (await device.readInBackground?.(into, geometry.segmentStart(segment) * geometry.blockSize)) ?? false
    );
  }

  /** Takes the first `blocks` of a segment, in place of what was held before. It reads them unless they have been fetched. */
  load(device: BlockDevice, segment: number, blocks: number, { isFetched = false } = {}): this {
    const { memory, rowBytes, geometry } = this;
    const { blockSize } = geometry;
    this.start = geometry.segmentStart(segment);
    this.sums = new Uint32Array(blocks);
    memory
      .fill(0, 0, rowBytes)
      .fill(0, rowBytes + blocks * blockSize, rowBytes + roundUp(blocks * blockSize, rowBytes));
    const step = roundUp(READ_BYTES, rowBytes) / blockSize;
    for (let first = 0; first < blocks; first += step) {
      const end = Math.min(blocks, first + step);
      const part = memory.subarray(rowBytes + first * blockSize, rowBytes + end * blockSize);
      if (!isFetched) device.read(part, (this.start + first) * blockSize);
      for (let index = first; index < end; index++) this.sums[index] = checksum(0, this.block(index));
      const rows = Array.from(
        { length: Math.ceil((end - first) / COLUMNS) },
        (_, row) => 1 + first / COLUMNS + row,
      );
      if (this.settings.hasParity) xorInto(memory, rowBytes, 0, rows);
    }
    return this;
  }

  get parity(): Buffer {
    return this.memory.subarray(0, this.rowBytes);
  }

  block(index: number): Buffer {
    const { blockSize } = this.geometry;
    const at = this.rowBytes + index * blockSize;
    return this.memory.subarray(at, at + blockSize);
  }

  /** Undefined unless logs of one use of the segment cover all the blocks, and each has a good checksum. */
  intactLogs(): Log[] | undefined {
    const end = this.start + this.sums.length;
    const logs: Log[] = [];
    for (let start = this.start; start < end; start = logEnd(logs.at(-1)!)) {
      const log = this.reader.logAt(start);
      if (!log || logEnd(log) > end || log.header.sequence !== (logs[0] ?? log).header.sequence)
        return undefined;
      if (this.sumOf(log) !== log.header.dataSum) return undefined;
      logs.push(log);
    }
    return logs;
  }

  /** `logs` are from `intactLogs`. The seal is good until the next `load`. */
  seal(logs: readonly Log[]): SegmentSeal {
    const { start, sums, parity } = this;
    const { sequence, cno: lastCno } = logs.at(-1)!.header;
    return {
      start,
      sequence,
      lastCno,
      logs: logs.map(({ header }) => header),
      runs: this.runsOf(logs),
      sums,
      parity,
    };
  }

  /** A CRC is linear, so that of a log follows from those of its blocks. */
  private sumOf(log: Log): number {
    const { crcSeed, blockSize } = this.geometry;
    const [first, join] = [log.start - this.start, joinerFor(blockSize)];
    let sum = checksum(crcSeed, this.block(first).subarray(SummaryHeader.fields.dataSum.size));
    for (let index = first + 1; index < first + log.header.blocks; index++)
      sum = join(sum, this.sums[index]!);
    return sum;
  }

  private runsOf(logs: readonly Log[]): SealedRun[] {
    const runs: SealedRun[] = [];
    let reached = this.start;
    const add = (pointer: number, cno: number, count: number): void => {
      const last = runs.at(-1);
      if (
        last &&
        pointer !== 0 &&
        last.pointer !== 0 &&
        last.pointer + last.count === pointer &&
        last.cno === cno
      )
        last.count += count;
      else if (count > 0) runs.push({ pointer, cno, count });
      reached += count;
    };
    for (const log of logs) {
      const listed = orUndefined(() => this.reader.blockList(log).runs((ino) => ino !== DAT_INO)) ?? [];
      for (const { address, pointer, cno, count } of listed) {
        if (!Number.isSafeInteger(pointer + count)) continue;
        add(0, 0, address - reached);
        add(pointer, cno >>> 0, count);
      }
    }
    add(0, 0, this.start + this.sums.length - reached);
    return runs;
  }
}
