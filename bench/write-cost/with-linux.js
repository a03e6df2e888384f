// Linux writes the commits, and nilfs_cleanerd or `lfs clean --watch` cleans after each.
import fs from 'node:fs';
import { join } from 'node:path';
import { LogReader, Volume } from '../../dist/lib/index.js';
import { boot } from '../../test/support/machine.js';
import { work } from '../measure.js';
import { Tally } from './tally.js';
import {
  BLOCK_BYTES,
  FILE_BLOCKS,
  FREE_SEGMENTS,
  pathOf,
  SECONDS_PER_COMMIT,
  SEGMENT_BLOCKS,
} from './workload.js';

const TIME_LIMIT_SECONDS = 3600;

/** Its stock settings, less the pauses and the protection period. It starts below the minimum, and stops above the maximum. */
const SETTINGS = `protection_period 0
min_clean_segments ${FREE_SEGMENTS}
max_clean_segments ${FREE_SEGMENTS - 1}
cleaning_interval 0.001
mc_cleaning_interval 0.001
clean_check_interval 0.002
retry_interval 0.002
use_set_suinfo
use_mmap
log_priority err
`;

/** The same goal, and no protection either. */
const LFS_CLEAN = [
  ...[process.execPath, join(import.meta.dirname, '../../bin/run.js'), 'clean', '--watch'],
  ...['--target', String(FREE_SEGMENTS * SEGMENT_BLOCKS * BLOCK_BYTES), '--protect', '0'],
];

/** Oldest first leaves the end of the log whole, so that is a fair sample. */
function tallyRecentLogs(image) {
  const volume = Volume.open(image);
  const { geometry, sufile } = volume.metadata;
  const reader = new LogReader(volume.device, geometry);
  const oldest = volume.onDisk.head.log.header.sequence - geometry.segments / 2;
  const tally = new Tally();
  for (const segment of sufile.usedSegments())
    for (const log of reader.writtenLogsOf(segment, sufile.usage(segment).blocks))
      if (log.header.sequence > oldest) tally.add(reader, log);
  volume.close();
  return tally;
}

/**
 * Returns what `runLfs` does, or undefined if the cleaner could not make room for a commit. Each step also has the
 * blocks that the device has `read` and `written`. With `byLfs` there is no tally.
 */
export async function runLinux(image, commits, { byLfs = false } = {}) {
  const share = fs.mkdtempSync(join(work, 'share-'));
  const put = (name, text) => fs.writeFileSync(join(share, name), text);
  const get = (name) => fs.readFileSync(join(share, name), 'utf8');
  const plan = {
    commits: commits.map((files) => files.map(pathOf)),
    lfs: byLfs && LFS_CLEAN,
    // How long the log may stand still before the next commit comes anyway. Node needs seconds to start in a guest.
    stallSeconds: byLfs ? 15 : 2,
    blockBytes: BLOCK_BYTES,
    fileBytes: FILE_BLOCKS * BLOCK_BYTES,
    freeSegments: FREE_SEGMENTS,
    secondsPerCommit: SECONDS_PER_COMMIT,
  };
  put('plan.json', JSON.stringify(plan));
  put('cleanerd.conf', SETTINGS);
  put('script.sh', `attach; python3 -IS ${join(import.meta.dirname, 'guest.py')} $DEV $MNT; detach`);
  await boot('uml', [image], share, undefined, TIME_LIMIT_SECONDS);
  if (get('output').includes('No space left on device')) return undefined;
  if (get('status').trim() !== '0') throw new Error(`Linux failed:\n${get('output')}${get('kernel-log')}`);
  return { steps: JSON.parse(get('steps.jsonl')), tally: byLfs ? undefined : tallyRecentLogs(image) };
}
