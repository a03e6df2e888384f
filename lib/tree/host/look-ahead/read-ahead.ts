// Has small files read before they are asked for, on a second thread.
import { shared, startHelper } from '../../../base/threads/thread.js';
import { type HostStat, STAT_WORDS } from '../stat.js';
import { Batch, BATCH_BYTES, type ReadAheadPlan, readBatch, WINDOW } from './read-batch.js';
import type { Extent, FileContent } from '../../tree-node.js';

const BATCH_FILES = 128;
/** After this long with one batch the helper may have died. */
const PATIENCE_MS = 10_000;

export interface ListedFile {
  path: string;
  stat: HostStat;
}

function makePlan(files: readonly ListedFile[]): ReadAheadPlan {
  const count = files.length;
  const [sizes, offsets] = [shared(Int32Array, count), shared(Int32Array, count)];
  const stats = shared(Uint32Array, count * STAT_WORDS);
  const paths: string[] = [];
  const batchEnds: number[] = [];
  for (let index = 0; index < count; batchEnds.push(index)) {
    const batch: string[] = [];
    for (let used = 0; index < count && batch.length < BATCH_FILES; used += sizes[index++]!) {
      const { path, stat } = files[index]!;
      if (used + stat.size > BATCH_BYTES) break;
      batch.push(path);
      sizes[index] = stat.size;
      offsets[index] = (batchEnds.length % WINDOW) * BATCH_BYTES + used;
      stat.copyTo(stats, index * STAT_WORDS);
    }
    paths.push(batch.join('\0'));
  }
  return {
    paths,
    sizes,
    offsets,
    stats,
    good: shared(Uint8Array, count),
    batchEnds: Int32Array.from(batchEnds),
    batches: shared(Int32Array, batchEnds.length),
    position: shared(Int32Array, 1),
    data: shared(Uint8Array, WINDOW * BATCH_BYTES),
  };
}

class HeldContent implements FileContent {
  constructor(private readonly held: Buffer) {}

  readWhole(): Buffer {
    return this.held;
  }

  extents(): Extent[] {
    return [{ offset: 0, length: this.held.length }];
  }

  read(into: Buffer, offset: number): void {
    this.held.copy(into, 0, offset);
  }

  close(): void {
    // The memory is its batch's.
  }
}

export class ReadAhead {
  /** Gone once closed, since the files that refer to this may be kept for long. */
  private plan?: ReadAheadPlan;
  private batch = 0;

  /** The files will be asked for in this order. None is larger than a batch. */
  constructor(files: readonly ListedFile[]) {
    this.plan = makePlan(files);
    startHelper(new URL('./reader-thread.cjs', import.meta.url), this.plan);
  }

  isPlain(index: number): boolean {
    return this.plan?.good[index] === 1;
  }

  /** The file's content, good until the next call, or undefined if the caller has to read it. */
  take(index: number): FileContent | undefined {
    const { plan } = this;
    if (!plan || index < (plan.batchEnds[this.batch - 1] ?? 0)) return undefined;
    // A batch that is passed over is still awaited, since a later one gets its memory.
    for (; ; this.moveTo(plan, this.batch + 1)) {
      // Should the helper only be slow, it will still write to the memory, so that is given up as a whole.
      if (!this.awaitBatch(plan)) return void this.close();
      if (index < plan.batchEnds[this.batch]!) break;
    }
    return this.isPlain(index)
      ? new HeldContent(Buffer.from(plan.data.buffer, plan.offsets[index], plan.sizes[index]))
      : undefined;
  }

  close(): void {
    if (this.plan) this.moveTo(this.plan, this.plan.batchEnds.length);
    this.plan = undefined;
  }

  private awaitBatch(plan: ReadAheadPlan): boolean {
    const { batch } = this;
    const end = Math.min(plan.batches.length, batch + WINDOW);
    for (let next = batch; Atomics.load(plan.batches, batch) !== Batch.READ; next++) {
      if (next < end) readBatch(plan, next);
      else if (Atomics.wait(plan.batches, batch, Batch.READING, PATIENCE_MS) === 'timed-out') return false;
    }
    return true;
  }

  private moveTo({ position }: ReadAheadPlan, batch: number): void {
    Atomics.store(position, 0, (this.batch = batch));
    Atomics.notify(position, 0);
  }
}
