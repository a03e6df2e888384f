// On a hard disk, a seek costs as much as reading a megabyte. So readers say which blocks they are about to need, and those are
// fetched in the order of the disk. A plan changes only speed: whatever it fetches is read and checked again when it is needed.
import { freemem } from 'node:os';
import { machineMemory } from '../base/memory/bound.js';
import { MIB } from '../base/units.js';
import { type Log, logEnd, type LogReader } from '../log/log-reader.js';
import { sealBlocksOf } from './seals/find.js';

const [MIN_WINDOW_BYTES, MAX_WINDOW_BYTES] = [4 * MIB, 256 * MIB];

/** How much one plan may fetch. That has to stay in the host's cache until it is read, also under a cap on memory. */
export function windowBytes(): number {
  const spare = Math.min(freemem(), machineMemory() - process.memoryUsage.rss());
  return Math.max(MIN_WINDOW_BYTES, Math.min(MAX_WINDOW_BYTES, spare / 2));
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

  constructor(
    private readonly reader: LogReader,
    private readonly options: FetchOptions,
  ) {}

  /** Addresses must ascend. */
  visit(address: number): void {
    if (this.options.isChecked) this.moveTo(address);
    this.add(address, address + 1);
  }

  /** Goes on to the end of the log, for its seal. */
  leaveLog(): void {
    const { log, isWanted, reader } = this;
    for (const place of log && isWanted ? sealBlocksOf(log, reader.geometry.blockSize) : [])
      this.add(...place);
    this.flush();
    this.isWanted = false;
  }

  /** Only the summaries before it say where a block's log starts. */
  private moveTo(address: number): void {
    const { reader } = this;
    const segment = reader.geometry.segmentOf(address);
    const next = (): void => {
      this.log = this.logs!.next().value ?? undefined;
    };
    if (segment !== this.segment) {
      this.leaveLog();
      [this.segment, this.logs] = [segment, reader.logsOf(segment)];
      next();
    }
    for (; this.log && logEnd(this.log) <= address; next()) this.leaveLog();
    if (!this.log || this.isWanted) return;
    this.isWanted = true;
    if (!this.options.onLog) return;
    this.add(this.log.start, Math.min(address, this.log.start + reader.summaryBlocks(this.log)));
    this.flush();
    this.options.onLog(this.log);
  }

  private add(first: number, end: number): void {
    if (first > this.end) {
      this.flush();
      this.first = first;
    }
    this.end = Math.max(this.end, end);
  }

  private flush(): void {
    const { device, geometry } = this.reader;
    const { first, end } = this;
    if (end > first) device.advise?.('load', first * geometry.blockSize, (end - first) * geometry.blockSize);
    this.first = end;
  }
}

/** The addresses may be in any order, and need not be believed. */
export function fetchInOrder(reader: LogReader, addresses: readonly number[], options: FetchOptions): void {
  const { device, geometry } = reader;
  const sweep = new Sweep(reader, options);
  for (const address of Float64Array.from(addresses).sort())
    if (geometry.holds(address) && device.isSlow) sweep.visit(address);
  sweep.leaveLog();
}
