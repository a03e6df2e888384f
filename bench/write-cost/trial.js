// One cleaner on one volume, until its write cost has settled.
import fs from 'node:fs';
import { join } from 'node:path';
import { takeCensus } from '../../dist/lib/clean/census.js';
import { fsck, Volume } from '../../dist/lib/index.js';
import { work } from '../measure.js';
import { runLfs } from './with-lfs.js';
import { runLinux } from './with-linux.js';
import { commitsOf, FILE_BLOCKS, FILES_PER_COMMIT, fill } from './workload.js';

export const CLEANERD = 'nilfs_cleanerd';
export const WATCHER = 'lfs-clean-watch';

export const PERCENTS = [50, 60, 70, 80, 90];

/**
 * How many times over the files are written, for each of `PERCENTS`. On a fuller volume each time takes more cleaning.
 * Linux needs longest to settle, because it scatters the entries of the DAT more slowly.
 */
const ROUNDS = {
  'cost-benefit': [12, 18, 10, 8, 6],
  greedy: [28, 24, 16, 10, 6],
  timestamp: [12, 24, 20, 8, 4],
  'cost-hotness': [24, 24, 20, 20, 6],
  [CLEANERD]: [40, 40, 44, 28, 3],
};
ROUNDS[WATCHER] = ROUNDS[CLEANERD];

export const mean = (steps, name) => steps.reduce((sum, step) => sum + step[name], 0) / steps.length;
export const secondHalf = (steps) => steps.slice(Math.floor(steps.length / 2));

/**
 * Rosenblum's: blocks written and read, over new data. He reads a victim whole, and in the steady state
 * one segment is cleaned for each that is written, so as much is read as written.
 */
export const writeCostOf = (steps) =>
  (2 * (mean(steps, 'byCommit') + mean(steps, 'byCleaner'))) / (FILES_PER_COMMIT * FILE_BLOCKS);

/** The volume must be sound, or its figures mean nothing. */
async function liveBlocksOf(image) {
  const { problems } = await fsck(image, { scrub: true });
  if (problems.length > 0) throw new Error(`${image} is damaged: ${problems[0].message}`);
  const volume = Volume.open(image);
  const { segments } = takeCensus(volume.onDisk, { now: 0, protect: 0 });
  volume.close();
  return segments.reduce((sum, { live }) => sum + live, 0);
}

/**
 * A volume that jams has no `steps`, and an infinite cost.
 * The result stays in the work directory, so that a run with LFS_BENCH_KEEP can be resumed.
 */
export async function trial({ workload, percent, cleaner, seal, secondsPerCommit }) {
  const name = ['write-cost', workload, percent, cleaner, seal, secondsPerCommit].join('_');
  const [image, saved] = ['img', 'json'].map((ending) => join(work, `${name}.${ending}`));
  const rounds = ROUNDS[cleaner][PERCENTS.indexOf(percent)];
  if (!fs.existsSync(saved)) {
    const files = await fill(image, percent / 100, { seal });
    const commits = commitsOf(workload, files, rounds);
    const result = await ([CLEANERD, WATCHER].includes(cleaner)
      ? runLinux(image, commits, { byLfs: cleaner === WATCHER })
      : runLfs(image, commits, { policy: cleaner, secondsPerCommit }));
    fs.writeFileSync(
      saved,
      JSON.stringify({ ...result, files, liveBlocks: result && (await liveBlocksOf(image)) }),
    );
    fs.rmSync(image);
  }
  const result = JSON.parse(fs.readFileSync(saved, 'utf8'));
  return {
    workload,
    percent,
    cleaner,
    rounds,
    ...result,
    writeCost: result.steps ? writeCostOf(secondHalf(result.steps)) : Infinity,
  };
}
