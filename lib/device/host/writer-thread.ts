import { constants } from 'node:os';
import { workerData } from 'node:worker_threads';
import { writeFully } from '../../base/bytes.js';
import { isSystemError } from '../../base/errors.js';
import { native } from '../../base/host/native.js';
import { Control, SLOTS, type WriteRing } from './write-ring.js';
import { joinExitGate } from '../../base/threads/exit-gate.js';
import { startWriteback, writeDirectly } from './cache.js';

joinExitGate(workerData);
const { fd, directFd, control, starts, offsets, lengths, data } = workerData as WriteRing;
// Loading it takes a while, during which the owner had better write by itself.
native('syncFileRange');

// Should this thread end unasked, the owner must hear of it rather than wait for ever, and write by itself.
process.once('exit', () => {
  Atomics.store(control, Control.READY, 0);
  Atomics.compareExchange(control, Control.ERRNO, 0, -constants.errno.EIO);
  Atomics.store(control, Control.DONE, 2 ** 31 - 1);
  Atomics.notify(control, Control.DONE);
});
Atomics.store(control, Control.READY, 1);

function write(part: Buffer, offset: number): void {
  if (directFd !== undefined && writeDirectly(directFd, part, offset)) return;
  writeFully(fd, part, offset);
  startWriteback(fd, offset, part.length);
}

for (let done = 0; ;) {
  while (Atomics.load(control, Control.QUEUED) === done) Atomics.wait(control, Control.QUEUED, done);
  const slot = done % SLOTS;
  const [offset, length] = [offsets[slot]!, lengths[slot]!];
  if (length === 0) break;
  try {
    if (Atomics.load(control, Control.ERRNO) === 0) write(Buffer.from(data, starts[slot], length), offset);
  } catch (error) {
    Atomics.store(control, Control.ERRNO, isSystemError(error) ? error.errno : -constants.errno.EIO);
  }
  Atomics.store(control, Control.DONE, ++done);
  Atomics.notify(control, Control.DONE);
}
