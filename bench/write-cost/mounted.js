// `lfs clean --watch` against nilfs_cleanerd on a mounted volume, by the device's own counters. Those include what a
// cleaner reads to choose and to verify its victims, which the distance that the log has advanced does not show.
import { CLEANERD, mean, secondHalf, trial, WATCHER } from './trial.js';
import { FILE_BLOCKS, FILES_PER_COMMIT } from './workload.js';

const COMPARED_PERCENT = 70;
/** At this fullness nilfs_cleanerd jams, and lfs must not. */
const TIGHT_PERCENT = 80;

const perNewBlock = (steps, name) => mean(steps, name) / (FILES_PER_COMMIT * FILE_BLOCKS);
const costOf = (steps) => perNewBlock(steps, 'read') + perNewBlock(steps, 'written');

function describe(steps) {
  const settled = secondHalf(steps);
  const [read, written] = ['read', 'written'].map((name) => perNewBlock(settled, name).toFixed(2));
  const quarters = [1, 2, 3].map((quarter) =>
    costOf(steps.slice((quarter * steps.length) / 4, ((quarter + 1) * steps.length) / 4)).toFixed(2),
  );
  return [
    `${costOf(settled).toFixed(2)} (${read} read, ${written} written)`,
    `${quarters.join(', ')} in the last three quarters of ${steps.length} commits`,
    `${mean(settled, 'cleanSegments').toFixed(1)} clean segments before a commit`,
  ].join('; ');
}

/** The cost in the second half of the run, which is infinite if the volume jams. */
async function measure(cleaner, percent) {
  const { steps } = await trial({ workload: 'hot-cold', percent, cleaner });
  console.error(`  ${cleaner}, ${percent}% full: ${steps ? describe(steps) : 'jams'}`);
  return steps ? costOf(secondHalf(steps)) : Infinity;
}

async function run() {
  const theirs = await measure(CLEANERD, COMPARED_PERCENT);
  if (theirs === Infinity) throw new Error(`${CLEANERD} has jammed, so there is nothing to compare with.`);
  const ours = await measure(WATCHER, COMPARED_PERCENT);
  await measure(CLEANERD, TIGHT_PERCENT);
  if ((await measure(WATCHER, TIGHT_PERCENT)) === Infinity)
    throw new Error(`\`lfs clean --watch\` has jammed at ${TIGHT_PERCENT}% full.`);
  return { ours: ours.toFixed(2), theirs: theirs.toFixed(2), ratio: ours / theirs };
}

export const job = { peer: CLEANERD, limit: 0.65, run };
