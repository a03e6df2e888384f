import { workerData } from 'node:worker_threads';
import { joinExitGate } from '../../../base/threads/exit-gate.js';
import { type ReadAheadPlan, readBatch, WINDOW } from './read-batch.js';

joinExitGate(workerData);
const plan = workerData as ReadAheadPlan;

for (let batch = 0; batch < plan.batches.length; batch++) {
  let owner: number;
  while (batch >= (owner = Atomics.load(plan.position, 0)) + WINDOW) Atomics.wait(plan.position, 0, owner);
  if (batch > owner) readBatch(plan, batch);
}
