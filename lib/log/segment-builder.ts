import { copyPadded, readBuffer } from '../base/bytes.js';
import { type Geometry, MIN_LOG_BLOCKS } from '../format/geometry.js';
import { MAX_LOG_BYTES, MIN_SEALED_BLOCKS, sumOfSealed, writeSeal } from '../format/seal.js';
import {
  type Binfo,
  type BinfoRun,
  encodeFinfos,
  LOG_BEGIN,
  LOG_END,
  LOG_SUPER_ROOT,
  sumLog,
  SUMMARY_MAGIC,
  SummaryHeader,
} from '../format/summary.js';
import { fenceAfter } from './follow.js';
import { type ChainPosition, LogLayout } from './log-layout.js';
import type { Log, LogReader } from './log-reader.js';

export interface BuilderStart {
  /** The segment to write in and the one after it, as far as they are already allocated. */
  segments: number[];
  /** The first free block in the first of `segments`. Absent for its start. */
  block?: number;
  sequence: number;
  cno: number;
  time: number;
  /** The flags that every log gets. */
  flags: number;
  seals?: boolean;
}

export interface BuilderHooks {
  allocateSegment(): number;
  /** A log has got its addresses. This may be repeated for a planned log, and the last call counts. */
  placed(layout: LogLayout): void;
  beforeWrite(log: Log): void;
}

/** A block whose content may depend on where it and its neighbours land. */
export interface PlannedBlock extends Binfo {
  ino: number;
  /** It may use `zeros`, a block of them, rather than allocate. */
  encode(zeros?: Buffer): Buffer;
}

/** A finfo and a binfo take 40 bytes, and the rest allows for padding. */
const MAX_SUMMARY_BYTES_PER_BLOCK = 48;

/** Fills `into` with blocks of a run, from the `done`th on. */
type ReadRun = (into: Buffer, done: number) => void;

/** Blocks of a directory, a symbolic link or a B-tree that wait for the end of their log. */
interface Gathered {
  ino: number;
  cno: number;
  run: Required<BinfoRun>;
  data: Buffer;
}

/** Turns blocks into the logs of one logical segment. Everything that writes a volume goes through it. */
export class SegmentBuilder {
  blocksWritten = 0;
  private readonly geometry: Geometry;
  private readonly segments: number[];
  private readonly maxLogBlocks: number;
  /** The payload starts at a fixed offset, and the summary is put just before it once its size is known. */
  private readonly ownBuffer: Buffer;
  /** The buffer of the log being filled: `ownBuffer`, or one that the device has lent. */
  private current?: Buffer;
  private readonly payloadOffset: number;
  private position?: ChainPosition;
  private open?: LogLayout;
  private gathered: Gathered[] = [];
  private gatheredBlocks = 0;

  constructor(
    private readonly reader: LogReader,
    private readonly start: BuilderStart,
    private readonly hooks: BuilderHooks,
  ) {
    const { blockSize, blocksPerSegment } = (this.geometry = reader.geometry);
    this.segments = [...start.segments];
    this.position = start.block === undefined ? undefined : { link: 0, block: start.block };
    // This bounds memory: a larger segment is written as several logs.
    this.maxLogBlocks = Math.min(blocksPerSegment, MAX_LOG_BYTES / blockSize);
    this.payloadOffset =
      (Math.ceil((MAX_SUMMARY_BYTES_PER_BLOCK * this.maxLogBlocks) / blockSize) + 1) * blockSize;
    this.ownBuffer = readBuffer(this.payloadOffset + this.maxLogBlocks * blockSize);
  }

  get blocksAppended(): number {
    return this.blocksWritten + (this.open?.blocks ?? 0) + this.gatheredBlocks;
  }

  /** About how many blocks can be added without taking another segment. */
  get room(): number {
    const summaryBlocks = (MAX_SUMMARY_BYTES_PER_BLOCK * this.gatheredBlocks) / this.geometry.blockSize;
    return Math.max(0, (this.open?.room ?? 0) - this.gatheredBlocks - Math.ceil(summaryBlocks));
  }

  /** Adds one block. */
  append(ino: number, { pointer, key, level }: Binfo, data: Buffer, cno?: number): void {
    this.appendRun(ino, { pointer, key, level, count: 1 }, (into) => copyPadded(data, into), cno);
  }

  /** Adds a run of virtual blocks, which are read straight into the log. */
  appendRun(ino: number, run: Required<BinfoRun>, read: ReadRun, cno = this.start.cno): void {
    for (let done = 0; done < run.count;) {
      if (this.room === 0) this.placeGathered();
      const count = Math.min(run.count - done, this.gatheredBlocks > 0 ? this.room : Infinity);
      const part = { pointer: run.pointer + done, key: run.key + done, level: run.level, count };
      done += this.fillLog(ino, cno, part, (into) => read(into, done));
    }
  }

  /**
   * Like `appendRun`, for blocks that a check or a walk of the tree reads. They go together at the end of the log, where one seek
   * gets them, the seal and the next summary. They stay in their own log, so that no one accident takes all of a volume's names.
   */
  gatherRun(ino: number, run: Required<BinfoRun>, read: ReadRun, cno = this.start.cno): void {
    this.open ??= this.layoutAt(this.position);
    if (run.count >= this.room) {
      this.placeGathered();
      return this.appendRun(ino, run, read, cno);
    }
    const data = readBuffer(run.count * this.geometry.blockSize);
    read(data, 0);
    this.gathered.push({ ino, cno, run, data });
    this.gatheredBlocks += run.count;
  }

  /** Puts what has been gathered in the log now. */
  placeGathered(): void {
    const { gathered } = this;
    [this.gathered, this.gatheredBlocks] = [[], 0];
    for (const { ino, cno, run, data } of gathered)
      this.appendRun(ino, run, (into, done) => data.copy(into, 0, done * this.geometry.blockSize), cno);
  }

  /** A copy of a virtual block that was appended but has no address yet. */
  pendingBlock(pointer: number): Buffer | undefined {
    const { blockSize } = this.geometry;
    const copyOf = (data: Buffer, at: number): Buffer => Buffer.from(data.subarray(at, at + blockSize));
    const held = this.gathered.find(({ run }) => pointer >= run.pointer && pointer < run.pointer + run.count);
    if (held) return copyOf(held.data, (pointer - held.run.pointer) * blockSize);
    const index = this.open?.indexOf(pointer);
    return index === undefined ? undefined : copyOf(this.buffer, this.payloadOffset + index * blockSize);
  }

  closeLog(): void {
    this.placeGathered();
    this.emitOpenLog();
  }

  /** Lays `blocks` out after the last closed log and allocates their segments, but writes nothing. */
  plan(blocks: readonly PlannedBlock[], { withSuperRoot }: { withSuperRoot: boolean }): LogLayout[] {
    const layouts = [this.layoutAt(this.position)];
    const place = (add: (layout: LogLayout) => boolean): void => {
      while (!add(layouts.at(-1)!)) layouts.push(this.layoutAt(layouts.at(-1)!.end));
    };
    for (const block of blocks) place((layout) => layout.add(block.ino, this.start.cno, block) > 0);
    if (withSuperRoot) place((layout) => layout.addSuperRoot());
    for (const layout of layouts) this.hooks.placed(layout);
    return layouts;
  }

  /** Writes the latest plan, and returns its last log. */
  writePlan(layouts: readonly LogLayout[], superRoot?: Buffer): Log {
    const logs = layouts.map((layout) => {
      let index = 0;
      layout.forEachRun((_ino, block) => this.fill(index++, (block as PlannedBlock).encode()));
      if (layout.hasSuperRoot) this.fill(index + (layout.seal?.blocks ?? 0), superRoot!);
      return this.emit(layout);
    });
    return logs.at(-1)!;
  }

  private get buffer(): Buffer {
    return (this.current ??= this.reader.device.lend?.(this.ownBuffer.length) ?? this.ownBuffer);
  }

  /** Puts as much of a run as fits in the open log, and closes that if it is not all. Returns how many blocks it took. */
  private fillLog(ino: number, cno: number, run: Required<BinfoRun>, read: (into: Buffer) => void): number {
    const { blockSize } = this.geometry;
    const open = (this.open ??= this.layoutAt(this.position));
    const [at, wanted] = [this.payloadOffset + open.listedBlocks * blockSize, run.count];
    const count = open.add(ino, cno, run);
    if (count > 0) read(this.buffer.subarray(at, at + count * blockSize));
    if (count < wanted) this.emitOpenLog();
    return count;
  }

  private emitOpenLog(): void {
    const layout = this.open;
    if (!layout) return;
    this.open = undefined;
    this.hooks.placed(layout);
    this.emit(layout);
  }

  private segmentAt(link: number): number {
    while (this.segments.length <= link) this.segments.push(this.hooks.allocateSegment());
    return this.segments[link]!;
  }

  private layoutAt(wanted: ChainPosition | undefined): LogLayout {
    const { geometry } = this;
    const roomAt = ({ link, block }: ChainPosition): number =>
      geometry.segmentEnd(this.segmentAt(link)) - block;
    const headOf = (link: number): ChainPosition => ({
      link,
      block: geometry.segmentStart(this.segmentAt(link)),
    });
    const { seals } = this.start;
    const least = seals ? MIN_SEALED_BLOCKS : MIN_LOG_BLOCKS;
    const position = !wanted ? headOf(0) : roomAt(wanted) < least ? headOf(wanted.link + 1) : wanted;
    // Every summary names the next segment, so that one is allocated before this one is used.
    this.segmentAt(position.link + 1);
    return new LogLayout(
      position,
      Math.min(roomAt(position), this.maxLogBlocks),
      geometry.blockSize,
      seals && roomAt(position) >= least,
    );
  }

  private fill(index: number, data: Buffer): void {
    const at = this.payloadOffset + index * this.geometry.blockSize;
    copyPadded(data, this.buffer.subarray(at, at + this.geometry.blockSize));
  }

  private emit(layout: LogLayout): Log {
    const { blockSize, crcSeed } = this.geometry;
    const { link, block } = layout.position;
    const summarySize = layout.summaryBlocks * blockSize;
    const data = this.buffer
      .subarray(this.payloadOffset - summarySize)
      .subarray(0, layout.blocks * blockSize);
    data.fill(0, 0, summarySize);
    const header: Partial<SummaryHeader> = {
      magic: SUMMARY_MAGIC,
      headerBytes: SummaryHeader.size,
      flags:
        this.start.flags |
        (this.blocksWritten === 0 ? LOG_BEGIN : 0) |
        (layout.hasSuperRoot ? LOG_END | LOG_SUPER_ROOT : 0),
      sequence: this.start.sequence + link,
      created: this.start.time,
      next: this.geometry.segmentStart(this.segmentAt(link + 1)),
      blocks: layout.blocks,
      finfos: layout.finfos.length,
      summaryBytes: encodeFinfos(layout.finfos, data, blockSize),
      cno: this.start.cno,
    };
    const { seal } = layout;
    const sealAndSum = (): number => {
      writeSeal(data, block, seal!, crcSeed);
      return sumOfSealed(data, seal!, crcSeed);
    };
    sumLog(SummaryHeader.encode(header, data), crcSeed, seal && sealAndSum);

    const log = { start: block, header: SummaryHeader.decode(data) };
    this.hooks.beforeWrite(log);
    fenceAfter(this.reader, log);
    // Recovery trusts a super root without looking at the logs before it, so those must be durable first.
    if (layout.hasSuperRoot) this.reader.device.flush();
    this.current = undefined;
    this.reader.device.write(data, block * blockSize);
    this.blocksWritten += layout.blocks;
    this.position = layout.end;
    return log;
  }
}
