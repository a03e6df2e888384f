import fs from 'node:fs';
import { workerData } from 'node:worker_threads';
import { readFully } from '../base/bytes.js';
import { hasAttributes, OPEN_FLAGS, statOpen } from './host-stat.js';
import { Batch, BATCH_BYTES, type ReadAheadPlan, WINDOW } from './read-ahead.js';
import { joinExitGate } from '../base/exit-gate.js';

joinExitGate(workerData);
const { paths, pathEnds, sizes, offsets, changeTimes, inodes, good, batchEnds, batches, position, data } =
  workerData as ReadAheadPlan;

function readPlainFile(index: number, slot: number): boolean {
  const start = pathEnds[index - 1] ?? 0;
  const fd = fs.openSync(Buffer.from(paths.buffer, start, pathEnds[index]! - start), OPEN_FLAGS);
  try {
    const size = readFully(
      fd,
      Buffer.from(data.buffer, slot * BATCH_BYTES + offsets[index]!, sizes[index]),
      0,
    );
    const now = statOpen(fd);
    return (
      size === sizes[index] &&
      now.size === size &&
      now.ctimeNs === changeTimes[index] &&
      now.ino === inodes[index] &&
      !hasAttributes(fd)
    );
  } finally {
    fs.closeSync(fd);
  }
}

for (let batch = 0; batch < batchEnds.length; batch++) {
  let owner: number;
  while (batch >= (owner = Atomics.load(position, 0)) + WINDOW) Atomics.wait(position, 0, owner);
  // Keeping a little ahead lets the owner read a batch itself, rather than wait, when it is the faster one.
  if (
    batch <= owner + 1 ||
    Atomics.compareExchange(batches, batch, Batch.WAITING, Batch.READING) !== Batch.WAITING
  )
    continue;
  for (let index = batchEnds[batch - 1] ?? 0; index < batchEnds[batch]!; index++) {
    try {
      good[index] = Number(readPlainFile(index, batch % WINDOW));
    } catch {
      // The owner will meet the same error, and report it.
    }
  }
  Atomics.store(batches, batch, Batch.READ);
  Atomics.notify(batches, batch);
}
