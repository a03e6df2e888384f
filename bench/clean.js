// Copies of one hot-cold volume, cleaned to the same free space by each policy and by nilfs_cleanerd.
import { createCipheriv } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import { mkfs, Volume } from '../dist/lib/index.js';
import { boot } from '../test/support/machine.js';
import { LFS, race, sh, work } from './measure.js';

const MIB = 2 ** 20;
const [FILES, FILE_BYTES] = [4800, MIB / 4];
/** A fifth of the volume, which is where nilfs_cleanerd stops by default. */
const TARGET = 408 * MIB;
const POLICIES = ['cost-benefit', 'greedy', 'timestamp', 'cost-hotness'];
const YESTERDAY = Math.floor(Date.now() / 1000) - 86_400;
const COPY = 'cp --sparse=never hot-cold.img copy.img';

/** 2 GiB, 60% live. 90% of the overwrites go to 10% of the files, until the log is nearly full. */
async function needVolume() {
  const path = join(work, 'hot-cold.img');
  if (fs.existsSync(path)) return;
  const stream = createCipheriv('aes-128-ctr', Buffer.alloc(16), Buffer.alloc(16));
  const bytes = (length) => stream.update(Buffer.alloc(length));
  const below = (limit) => bytes(4).readUInt32LE() % limit;
  await mkfs(path, { size: 2048 * MIB });
  const volume = Volume.open(path, { writable: true });
  let [time, written] = [YESTERDAY - 86_400, 0];
  const next = () => (written < FILES ? written++ : below(10) < 9 ? below(FILES / 10) * 10 : below(FILES));
  while (volume.info().freeBytes > 32 * MIB) {
    const edit = (transaction) => {
      for (let count = 0; count < 64; count++) transaction.writeFile(`/${next()}`, bytes(FILE_BYTES));
    };
    await volume.transact(edit, { timeNs: BigInt((time += 600)) * 1_000_000_000n });
  }
  volume.close();
}

/** Counted alike for every cleaner: all the blocks in the segments that were written today. */
function outcome() {
  const volume = Volume.open(join(work, 'copy.img'));
  const { sufile } = volume.metadata;
  const fresh = Array.from(sufile.usedSegments(), (segment) => sufile.usage(segment)).filter(
    ({ modified }) => modified > YESTERDAY,
  );
  const { freeBytes } = volume.info();
  volume.close();
  if (freeBytes < TARGET) throw new Error(`Only ${freeBytes} bytes were freed.`);
  return { blocks: fresh.reduce((sum, { blocks }) => sum + blocks, 0), freeMiB: freeBytes / MIB };
}

/** Its stock settings, less the pauses and the protection period. */
async function runCleanerd() {
  const { segments, blockSize, blocksPerSegment, reservedSegments } = JSON.parse(
    sh(`${LFS} info copy.img --json`),
  );
  // It pauses once more than this many segments are clean, besides the reserve.
  const wanted = TARGET / (blockSize * blocksPerSegment) - 1;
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

const cleaning = (policy, goal = `--target ${TARGET}`) =>
  `${LFS} clean copy.img --policy ${policy} --protect 0 ${goal}`;

/** The whole command, beside copying as many bytes as it moved. */
const speedWith = (goal) => ({
  peer: 'cp and sync',
  limit: 2,
  async run() {
    await needVolume();
    const ours = cleaning(POLICIES[0], goal);
    const { blocksMoved } = JSON.parse(sh(`${COPY}; ${ours} --json`));
    sh(`head -c ${blocksMoved * 4096} /dev/urandom >moved`);
    const theirs = 'sh -c "cp --reflink=never moved moved.copy && sync moved.copy"';
    const result = race({ before: `rm -f moved.copy; ${COPY}`, ours, theirs });
    sh('rm -f copy.img moved moved.copy');
    return result;
  },
});

export const jobs = {
  'clean-blocks': {
    peer: 'nilfs_cleanerd',
    limit: 0.5,
    async run() {
      await needVolume();
      const results = {};
      for (const cleaner of [...POLICIES, 'nilfs_cleanerd']) {
        sh(COPY);
        if (POLICIES.includes(cleaner)) sh(cleaning(cleaner));
        else await runCleanerd();
        const { blocks, freeMiB } = outcome();
        console.error(`  ${cleaner}: ${(results[cleaner] = blocks)} blocks written, ${freeMiB} MiB free`);
      }
      const [ours, theirs] = [results[POLICIES[0]], results.nilfs_cleanerd];
      return { ours: `${ours} blocks`, theirs: `${theirs} blocks`, ratio: ours / theirs };
    },
  },
  'clean-speed': speedWith(`--target ${TARGET}`),
  'clean-all': speedWith('--all'),
};
