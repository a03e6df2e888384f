import { parentPort, workerData } from 'node:worker_threads';
import { readFully } from '../base/bytes.js';
import { crc32For } from '../base/crc32.js';
import { joinExitGate } from '../base/threads/exit-gate.js';
import { sumOfLog } from '../format/checksum.js';
import { type Backlog, Job, State } from './checksum-backlog.js';

/** Long enough to still be there for a cleaner's next pass. */
const IDLE_MS = 30_000;

joinExitGate(workerData);
crc32For(Infinity);

function isIntact(seed: number, job: Float64Array): boolean {
  const read = (into: Buffer, at: number): void => {
    if (readFully(job[Job.FD]!, into, job[Job.OFFSET]! + at) < into.length) throw new Error('short read');
  };
  try {
    return sumOfLog(seed, job[Job.LENGTH]!, read) === job[Job.SUM];
  } catch {
    return false;
  }
}

const idle = setTimeout(() => parentPort!.close(), IDLE_MS);
parentPort!.on('message', ({ seed, jobs, states }: Backlog) => {
  for (let index = 0; index < states.length; index++) {
    if (Atomics.compareExchange(states, index, State.WAITING, State.TAKEN) !== State.WAITING) continue;
    Atomics.store(
      states,
      index,
      isIntact(seed, jobs.subarray(index * Job.FIELDS)) ? State.INTACT : State.DOUBTFUL,
    );
    Atomics.notify(states, index);
  }
  idle.refresh();
});
