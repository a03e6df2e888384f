// On a hard disk, a seek costs as much as reading a megabyte. So readers say which blocks they are about to need, and those are
// fetched in the order of the disk. A plan changes only speed: whatever it fetches is read and checked again when it is needed.
import { freemem } from 'node:os';
import { orUndefined, unlessThrowing } from '../base/errors.js';
import { machineMemory } from '../base/memory/bound.js';
import type { Pacer } from '../base/pacer.js';
import { MIB } from '../base/units.js';
import { type Log, logEnd, type LogReader } from '../log/log-reader.js';
import { sealBlocksOf } from './seals/find.js';

const [MIN_WINDOW_BYTES, MAX_WINDOW_BYTES] = [4 * MIB, 256 * MIB];

type Disk = Pick<LogReader, 'device' | 'geometry'>;

const inOrder = ({ geometry }: Disk, addresses: readonly number[]): Float64Array =>
  Float64Array.from(addresses.filter((address) => geometry.holds(address))).sort();

/** How many blocks one plan may fetch. They have to stay in a cache until they are read, also under a cap on memory. */
export function windowBlocks({ device, geometry }: Disk): number {
  // A rescue system may not have mounted /proc.
  const own = unlessThrowing(() => process.memoryUsage.rss()) ?? 0;
  const spare = device.pieceCacheBytes ?? Math.min(freemem(), machineMemory() - own);
  return Math.floor(Math.max(MIN_WINDOW_BYTES, Math.min(MAX_WINDOW_BYTES, spare / 2)) / geometry.blockSize);
}

/** If so, what has been used should be dropped from the cache, or it pushes out what has been fetched and is still to be read. */
export const isCacheSmall = (disk: Disk): boolean =>
  windowBlocks(disk) * disk.geometry.blockSize < MAX_WINDOW_BYTES;

/** Drops blocks that have been used, if the cache is small. */
export function release(disk: Disk, addresses: readonly number[]): void {
  const { blockSize } = disk.geometry;
  if (!isCacheSmall(disk)) return;
  const sorted = inOrder(disk, addresses);
  for (let first = 0, end = 1; first < sorted.length; first = end++) {
    while (sorted[end]! <= sorted[end - 1]! + 1) end++;
    disk.device.advise?.(
      'drop',
      sorted[first]! * blockSize,
      (sorted[end - 1]! + 1 - sorted[first]!) * blockSize,
    );
  }
}

/** A fetch may take minutes, so it yields wherever its caller could pause. */
export type Fetching<T = void> = Generator<void, T>;

export function atOnce<T>(fetching: Fetching<T>): T {
  for (;;) {
    const step = fetching.next();
    if (step.done) return step.value;
  }
}

/** Lets signals and progress through. Gives undefined if the plan meets damage, which is for the reader to find and report. */
export async function withPauses<T>(fetching: Fetching<T>, pacer: Pacer): Promise<T | undefined> {
  for (;;) {
    const step = orUndefined(() => fetching.next());
    if (!step || step.done) return step?.value;
    if (pacer.due) await pacer.pause();
  }
}

export interface Plan<T> {
  add(item: T): void;
  readonly isFull: boolean;
  fetch(): void;
  /** Is called once what it has fetched has been used. */
  release(): void;
}

/** Bounds the memory of a batch, however little its items need. */
const MAX_BATCH = 8192;

/** Runs ahead of the caller through `items`, and has each batch of them fetched first. `newPlan` gives none while reads are quick. */
export function* inBatches<T>(items: Iterable<T>, newPlan: () => Plan<T> | undefined): Generator<T> {
  let plan: Plan<T> | undefined;
  let batch: T[] = [];
  for (const item of items) {
    plan ??= newPlan();
    if (!plan) {
      yield item;
      continue;
    }
    batch.push(item);
    plan.add(item);
    if (!plan.isFull && batch.length < MAX_BATCH) continue;
    plan.fetch();
    yield* batch;
    plan.release();
    [plan, batch] = [undefined, []];
  }
  plan?.fetch();
  yield* batch;
}

export interface FetchOptions {
  /** Whether the blocks are going to be checked, which takes the header and the seal of each log that they lie in. */
  isChecked: boolean;
  /** Is called for each such log, once its whole summary has been fetched too. */
  onLog?: (log: Log) => void;
}

class Sweep {
  /** The blocks that are due, and that the next may join. */
  private first = 0;
  private end = 0;
  private segment = -1;
  private logs?: Iterator<Log, void>;
  /** The log that the sweep has reached, and whether a block of it is wanted. */
  private log?: Log;
  private isWanted = false;
  /** The places of that log's seal that are still ahead. */
  private seal: [first: number, end: number][] = [];

  constructor(
    private readonly reader: LogReader,
    private readonly options: FetchOptions,
  ) {}

  /** Addresses must ascend. */
  visit(address: number): void {
    if (this.options.isChecked) this.moveTo(address);
    while (this.seal[0] && this.seal[0][0] <= address) this.add(...this.seal.shift()!);
    this.add(address, address + 1);
  }

  /** Goes on to the end of the log, for its seal. */
  leaveLog(): void {
    for (const place of this.seal.splice(0)) this.add(...place);
    this.flush();
    this.isWanted = false;
  }

  /** Only the summaries before it say where a block's log starts. */
  private moveTo(address: number): void {
    const { reader } = this;
    const segment = reader.geometry.segmentOf(address);
    // A header is loaded before it is read, since a read that fails is tried again, and counts as damage or as an outage.
    const next = (start: number): void => {
      this.load(start, start + 1);
      this.log = (reader.device.isSlow && this.logs!.next().value) || undefined;
    };
    if (segment !== this.segment) {
      this.leaveLog();
      [this.segment, this.logs] = [segment, reader.logsOf(segment)];
      next(reader.geometry.segmentStart(segment));
    }
    for (; this.log && logEnd(this.log) <= address; next(logEnd(this.log))) this.leaveLog();
    if (!this.log || this.isWanted) return;
    this.isWanted = true;
    this.seal = sealBlocksOf(this.log, reader.geometry.blockSize);
    if (!this.options.onLog) return;
    this.add(this.log.start, Math.min(address, this.log.start + reader.summaryBlocks(this.log)));
    this.flush();
    if (reader.device.isSlow) this.options.onLog(this.log);
  }

  private add(first: number, end: number): void {
    if (first > this.end) {
      this.flush();
      this.first = first;
    }
    this.end = Math.max(this.end, end);
  }

  private flush(): void {
    this.load(this.first, this.end);
    this.first = this.end;
  }

  private load(first: number, end: number): void {
    const { device, geometry } = this.reader;
    if (end > first && device.isSlow)
      device.advise?.('load', first * geometry.blockSize, (end - first) * geometry.blockSize);
  }
}

/** The addresses may be in any order, and need not be believed. */
export function* fetchInOrder(
  reader: LogReader,
  addresses: readonly number[],
  options: FetchOptions,
): Fetching {
  const { device, geometry } = reader;
  const sweep = new Sweep(reader, options);
  const sorted = inOrder(reader, addresses);
  for (const address of sorted) device.advise?.('expect', address * geometry.blockSize, geometry.blockSize);
  for (const address of sorted) {
    if (!device.isSlow) break;
    sweep.visit(address);
    yield;
  }
  sweep.leaveLog();
}
