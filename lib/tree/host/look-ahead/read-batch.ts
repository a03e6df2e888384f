// The memory through which two threads read a known list of small files. Either takes whichever batch is next.
import fs from 'node:fs';
import { hostPath } from '../../../base/names.js';
import { MIB } from '../../../base/units.js';
import { hasAttributes, HostStat, OPEN_FLAGS, STAT_WORDS, statOpen } from '../stat.js';

export const BATCH_BYTES = MIB;
/** How many batches `data` has room for. */
export const WINDOW = 12;

export const Batch = { WAITING: 0, READING: 1, READ: 2 } as const;

export interface ReadAheadPlan {
  /** For each batch, with NULs between them. */
  paths: string[];
  sizes: Int32Array;
  /** Where in `data` each file goes. */
  offsets: Int32Array;
  /** Each file as it was when it was listed. */
  stats: Uint32Array;
  /** 1 for a file that was read whole, unchanged, and has no extended attributes. */
  good: Uint8Array;
  batchEnds: Int32Array;
  batches: Int32Array;
  /** The batch that the owner is in. */
  position: Int32Array;
  data: Uint8Array;
}

function readPlainFile({ sizes, offsets, stats, data }: ReadAheadPlan, index: number, path: string): boolean {
  const fd = fs.openSync(hostPath(path), OPEN_FLAGS);
  try {
    return (
      fs.readSync(fd, data, offsets[index]!, sizes[index]!, 0) === sizes[index] &&
      statOpen(fd).isSameVersion(new HostStat(stats, index * STAT_WORDS)) &&
      hasAttributes(fd) !== true
    );
  } finally {
    fs.closeSync(fd);
  }
}

/** Does nothing if it has been taken already. The batch must be in the window. */
export function readBatch(plan: ReadAheadPlan, batch: number): void {
  const { paths, good, batchEnds, batches } = plan;
  if (Atomics.compareExchange(batches, batch, Batch.WAITING, Batch.READING) !== Batch.WAITING) return;
  let index = batchEnds[batch - 1] ?? 0;
  for (const path of paths[batch]!.split('\0')) {
    try {
      good[index] = Number(readPlainFile(plan, index, path));
    } catch {
      // Reading it the usual way will meet the same error, and report it.
    }
    index++;
  }
  Atomics.store(batches, batch, Batch.READ);
  Atomics.notify(batches, batch);
}
