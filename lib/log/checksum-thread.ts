import { workerData } from 'node:worker_threads';
import { readFully } from '../base/bytes.js';
import { joinExitGate } from '../base/exit-gate.js';
import { sumOfLog } from '../format/checksum.js';
import { type Backlog, Job, State } from './checksum-backlog.js';

joinExitGate(workerData);
const { seed, jobs, states } = workerData as Backlog;

function isIntact(job: Float64Array): boolean {
  const read = (into: Buffer, at: number): void => {
    if (readFully(job[Job.FD]!, into, job[Job.OFFSET]! + at) < into.length) throw new Error('short read');
  };
  try {
    return sumOfLog(seed, job[Job.LENGTH]!, read) === job[Job.SUM];
  } catch {
    return false;
  }
}

for (let index = 0; index < states.length; index++) {
  if (Atomics.compareExchange(states, index, State.WAITING, State.TAKEN) !== State.WAITING) continue;
  Atomics.store(states, index, isIntact(jobs.subarray(index * Job.FIELDS)) ? State.INTACT : State.DOUBTFUL);
  Atomics.notify(states, index);
}
