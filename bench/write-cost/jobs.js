// Write cost in the steady state, as Rosenblum measures it. docs/write-cost.md has the method.
import fs from 'node:fs';
import { POLICIES } from '../../dist/lib/clean/policies.js';
import { job as mounted } from './mounted.js';
import { plot } from './plot.js';
import { predictions } from './predict.js';
import { report } from './report.js';
import { CLEANERD, PERCENTS, trial } from './trial.js';

const PLOT = new URL('../../docs/write-cost.svg', import.meta.url);
const WORKLOADS = ['hot-cold'];
const [DEFAULT_POLICY] = Object.keys(POLICIES);
/** The fullness that stands for all in the table of jobs, and at which one thing at a time is varied. */
const TYPICAL = { workload: 'hot-cold', percent: 70, cleaner: DEFAULT_POLICY };
const VARIANTS = {
  'without seals': { seal: false },
  'with 16 commits a second': { secondsPerCommit: 1 / 16 },
  'with a clock that stands still': { secondsPerCommit: 0 },
};

async function trialsOf(workload) {
  const trials = [];
  for (const cleaner of [...Object.keys(POLICIES), CLEANERD]) {
    for (const percent of PERCENTS) {
      const result = await trial({ workload, percent, cleaner });
      console.error(`  ${workload}, ${cleaner}, ${percent}% full: ${result.writeCost.toFixed(2)}`);
      trials.push({ ...result, ...(await predictions(result)) });
    }
  }
  console.error(report(trials));
  return trials;
}

async function run() {
  const trials = [];
  for (const workload of WORKLOADS) trials.push(...(await trialsOf(workload)));
  fs.writeFileSync(PLOT, plot(trials));
  for (const [name, variant] of Object.entries(VARIANTS)) {
    const { writeCost } = await trial({ ...TYPICAL, ...variant });
    console.error(`  ${DEFAULT_POLICY}, ${TYPICAL.percent}% full, ${name}: ${writeCost.toFixed(2)}`);
  }
  const ours = (await trial(TYPICAL)).writeCost;
  const theirs = (await trial({ ...TYPICAL, cleaner: CLEANERD })).writeCost;
  return { ours: ours.toFixed(2), theirs: theirs.toFixed(2), ratio: ours / theirs };
}

export const jobs = { 'write-cost': { peer: CLEANERD, limit: 1, run }, 'mounted-write-cost': mounted };
