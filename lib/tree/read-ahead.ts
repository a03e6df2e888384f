// Reading a known list of small files on a second thread. Either thread takes a batch, whichever gets there first.
import { encodeName, hasRawBytes } from '../base/names.js';
import { copyShared, shared, startHelper } from '../base/thread.js';
import { MIB } from '../base/units.js';
import type { HostStat } from './host-stat.js';
import type { FileContent } from './tree-node.js';

export const BATCH_BYTES = MIB;
export const WINDOW = 8;
const BATCH_FILES = 128;

export const Batch = { WAITING: 0, READING: 1, READ: 2, TAKEN: 3 } as const;

export interface ReadAheadPlan {
  /** File N's path is paths[pathEnds[N - 1]..pathEnds[N]]. */
  paths: Uint8Array;
  pathEnds: Float64Array;
  sizes: Int32Array;
  /** Where in its batch each file goes. */
  offsets: Int32Array;
  /** The change time of each file when it was listed. Any change to a file moves it. */
  changeTimes: BigInt64Array;
  inodes: BigUint64Array;
  /** 1 for a file that was read whole, unchanged, and has no extended attributes. */
  good: Uint8Array;
  batchEnds: Int32Array;
  batches: Int32Array;
  /** The batch that the owner is in. */
  position: Int32Array;
  data: Uint8Array;
}

function makePlan(files: readonly { path: string; stat: HostStat }[]): ReadAheadPlan {
  const count = files.length;
  const [pathEnds, sizes, offsets] = [
    shared(Float64Array, count),
    shared(Int32Array, count),
    shared(Int32Array, count),
  ];
  const [changeTimes, inodes] = [shared(BigInt64Array, count), shared(BigUint64Array, count)];
  const paths = Buffer.from(
    new SharedArrayBuffer(files.reduce((sum, { path }) => sum + Buffer.byteLength(path), 0)),
  );
  const batchEnds: number[] = [];
  let used = 0;
  files.forEach(({ path, stat }, index) => {
    if (used + stat.size > BATCH_BYTES || index - (batchEnds.at(-1) ?? 0) === BATCH_FILES) {
      batchEnds.push(index);
      used = 0;
    }
    const start = pathEnds[index - 1] ?? 0;
    pathEnds[index] =
      start + (hasRawBytes(path) ? encodeName(path).copy(paths, start) : paths.write(path, start));
    [sizes[index], offsets[index], changeTimes[index], inodes[index]] = [
      stat.size,
      used,
      stat.ctimeNs,
      stat.ino,
    ];
    used += stat.size;
  });
  batchEnds.push(count);
  const state = {
    good: shared(Uint8Array, count),
    batches: shared(Int32Array, batchEnds.length),
    position: shared(Int32Array, 1),
  };
  return {
    paths,
    pathEnds,
    sizes,
    offsets,
    changeTimes,
    inodes,
    batchEnds: Int32Array.from(batchEnds),
    ...state,
    data: shared(Uint8Array, WINDOW * BATCH_BYTES),
  };
}

export class ReadAhead {
  private readonly plan: ReadAheadPlan;
  private batch = 0;

  /** The files will be asked for in this order. None is larger than a batch. */
  constructor(files: readonly { path: string; stat: HostStat }[]) {
    this.plan = makePlan(files);
    startHelper(new URL('./reader-thread.cjs', import.meta.url), this.plan);
  }

  isPlain(index: number): boolean {
    return this.plan.good[index] === 1;
  }

  /** The file's content, good until the next call, or undefined if the caller has to read it. */
  take(index: number): FileContent | undefined {
    const { batchEnds, batches, sizes, offsets, data } = this.plan;
    if (index < (batchEnds[this.batch - 1] ?? 0) || this.batch >= batchEnds.length) return undefined;
    while (index >= batchEnds[this.batch]!) this.moveTo(this.batch + 1);
    while (Atomics.compareExchange(batches, this.batch, Batch.WAITING, Batch.TAKEN) === Batch.READING) {
      Atomics.wait(batches, this.batch, Batch.READING);
    }
    if (!this.isPlain(index)) return undefined;
    const start = (this.batch % WINDOW) * BATCH_BYTES + offsets[index]!;
    return {
      extents: () => [{ offset: 0, length: sizes[index]! }],
      read: (into, offset) => copyShared(data.subarray(start + offset, start + offset + into.length), into),
      close: () => {},
    };
  }

  close(): void {
    this.moveTo(this.plan.batchEnds.length);
  }

  private moveTo(batch: number): void {
    Atomics.store(this.plan.position, 0, (this.batch = batch));
    Atomics.notify(this.plan.position, 0);
  }
}
