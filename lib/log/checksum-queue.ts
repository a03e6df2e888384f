// Reading and summing logs is most of a scrub and of a cleaning pass, so a second thread shares it.
import type { Worker } from 'node:worker_threads';
import { orUndefined } from '../base/errors.js';
import { shared, startHelper } from '../base/threads/thread.js';
import { MIB } from '../base/units.js';
import { type Backlog, Job, State } from './checksum-backlog.js';
import type { Log, LogReader } from './log-reader.js';

/** With less to do than this, a thread costs more than it saves. */
const WORTHWHILE_BYTES = 64 * MIB;
/** After this long the helper may have died, and its log is verified here. */
const PATIENCE_MS = 500;

let helper: Worker | undefined;

/** Starts the helper, which takes a while, if that much work is likely. It ends by itself when it has none. */
export function expectChecksums(bytes: number): void {
  if (bytes < WORTHWHILE_BYTES) return;
  helper ??= startHelper(new URL('./checksum-thread.cjs', import.meta.url), {})?.on(
    'exit',
    () => (helper = undefined),
  );
}

/**
 * Verifies logs before they are asked for. The helper's word counts only for a log that is intact: any other
 * is read again through the device, which may be lenient, or have to report the error.
 */
export class ChecksumQueue {
  private readonly backlog: Backlog;
  private readonly logs: Log[] = [];
  private readonly indexes = new Map<number, number>();
  /** The logs from this one on have been seen to. */
  private untried: number;

  /** Nothing may write over `expected` until `close`. */
  constructor(
    private readonly reader: LogReader,
    expected: readonly Log[],
  ) {
    const { blockSize, crcSeed } = reader.geometry;
    const jobs = shared(Float64Array, expected.length * Job.FIELDS);
    let bytes = 0;
    for (const log of expected) {
      const length = log.header.blocks * blockSize;
      const place = reader.device.onHost?.(log.start * blockSize, length);
      if (!place) continue;
      jobs.set([place.fd, place.offset, length, log.header.dataSum], this.logs.length * Job.FIELDS);
      this.indexes.set(log.start, this.logs.push(log) - 1);
      bytes += length;
    }
    this.untried = this.logs.length;
    this.backlog = { seed: crcSeed, jobs, states: shared(Int32Array, this.logs.length) };
    expectChecksums(bytes);
    helper?.postMessage(this.backlog);
  }

  isIntact(log: Log): boolean {
    const index = this.indexes.get(log.start);
    if (index === undefined) return this.reader.isIntact(log);
    const { states } = this.backlog;
    const isWithHelper = (): boolean => Atomics.load(states, index) === State.TAKEN;
    this.tryToVerify(index);
    // Rather than wait, work from the far end, which leaves the helper's reading in one piece.
    while (this.untried > index && isWithHelper()) this.tryToVerify(--this.untried);
    Atomics.wait(states, index, State.TAKEN, PATIENCE_MS);
    const state = Atomics.load(states, index);
    return state === State.INTACT || (state !== State.BAD && this.reader.isIntact(log));
  }

  /** Lets the helper go. */
  close(): void {
    const { states } = this.backlog;
    for (let index = 0; index < states.length; index++)
      Atomics.compareExchange(states, index, State.WAITING, State.DOUBTFUL);
  }

  private tryToVerify(index: number): void {
    const { states } = this.backlog;
    if (Atomics.compareExchange(states, index, State.WAITING, State.DOUBTFUL) !== State.WAITING) return;
    const isIntact = orUndefined(() => this.reader.isIntact(this.logs[index]!));
    if (isIntact !== undefined) Atomics.store(states, index, isIntact ? State.INTACT : State.BAD);
  }
}
