// Copies of one hot-cold volume, cleaned to the same free space by each policy and by nilfs_cleanerd.
import fs from 'node:fs';
import { join } from 'node:path';
import { Volume } from '../dist/lib/index.js';
import { boot } from '../test/support/machine.js';
import { needVolume, VOLUMES, YESTERDAY } from './hot-cold.js';
import { LFS, race, sh, work } from './measure.js';
import { jobs as writeCost } from './write-cost/jobs.js';

const POLICIES = ['cost-benefit', 'greedy', 'timestamp', 'cost-hotness'];
const copying = async (name) => `cp --sparse=never ${await needVolume(name)} copy.img`;

/** Counted alike for every cleaner: all the blocks in the segments that were written today. */
function outcome(target) {
  const volume = Volume.open(join(work, 'copy.img'));
  const { sufile } = volume.metadata;
  const fresh = Array.from(sufile.usedSegments(), (segment) => sufile.usage(segment)).filter(
    ({ modified }) => modified > YESTERDAY,
  );
  const { freeBytes } = volume.info();
  volume.close();
  if (freeBytes < target) throw new Error(`Only ${freeBytes} bytes were freed.`);
  return { blocks: fresh.reduce((sum, { blocks }) => sum + blocks, 0), freeMiB: freeBytes / 2 ** 20 };
}

/** Its stock settings, less the pauses and the protection period. */
async function runCleanerd(target) {
  const { segments, blockSize, blocksPerSegment, reservedSegments } = JSON.parse(
    sh(`${LFS} info copy.img --json`),
  );
  // It pauses once more than this many segments are clean, besides the reserve.
  const wanted = target / (blockSize * blocksPerSegment) - 1;
  const share = fs.mkdtempSync(join(work, 'share-'));
  const settings = `protection_period 0\nmin_clean_segments ${wanted}\nmax_clean_segments ${wanted}
    cleaning_interval 0.01\nmc_cleaning_interval 0.01\nclean_check_interval 0.1\nretry_interval 0.1\n`;
  fs.writeFileSync(join(share, 'conf'), settings.replace(/^ +/gm, ''));
  fs.writeFileSync(
    join(share, 'script.sh'),
    `attach; touch $MNT/.now; sync -f $MNT; nilfs_cleanerd -c $PWD/conf $DEV $MNT
    while (($(lssu $DEV | wc -l) > ${segments - wanted - reservedSegments})); do sleep 0.5; done
    busybox killall nilfs_cleanerd; while busybox pidof nilfs_cleanerd; do wait; sleep 0.1; done; detach`,
  );
  await boot('uml', [join(work, 'copy.img')], share);
}

const cleaning = (policy, goal) => `${LFS} clean copy.img --policy ${policy} --protect 0 ${goal}`;

const blocksOn = (name) => ({
  peer: 'nilfs_cleanerd',
  limit: 0.5,
  async run() {
    const { target } = VOLUMES[name];
    const results = {};
    for (const cleaner of [...POLICIES, 'nilfs_cleanerd']) {
      sh(await copying(name));
      if (POLICIES.includes(cleaner)) sh(cleaning(cleaner, `--target ${target}`));
      else await runCleanerd(target);
      const { blocks, freeMiB } = outcome(target);
      console.error(`  ${cleaner}: ${(results[cleaner] = blocks)} blocks written, ${freeMiB} MiB free`);
    }
    const [ours, theirs] = [results[POLICIES[0]], results.nilfs_cleanerd];
    return { ours: `${ours} blocks`, theirs: `${theirs} blocks`, ratio: ours / theirs };
  },
});

/**
 * The whole command, beside copying as many bytes as it moved. The copy's time swings with the disk, so the limits are wide.
 * On the young volume Node's start takes as long as the copy. On the aged one, no part of the work is over a sixth.
 */
const speedOn = (name, limit, goal = `--target ${VOLUMES[name].target}`) => ({
  peer: 'cp and sync',
  limit,
  async run() {
    const [copy, ours] = [await copying(name), cleaning(POLICIES[0], goal)];
    const { blocksMoved } = JSON.parse(sh(`${copy}; ${ours} --json`));
    sh(`head -c ${blocksMoved * 4096} /dev/urandom >moved`);
    const theirs = 'sh -c "cp --reflink=never moved moved.copy && sync moved.copy"';
    const result = race({ before: `rm -f moved.copy; ${copy}`, ours, theirs, rounds: 7 });
    sh('rm -f copy.img moved moved.copy');
    return result;
  },
});

export const jobs = {
  'clean-blocks': blocksOn('aged'),
  'clean-speed': speedOn('aged', 6),
  'clean-young-blocks': blocksOn('young'),
  'clean-young-speed': speedOn('young', 13),
  'clean-all': speedOn('young', 4, '--all'),
  ...writeCost,
};
