// The same tree and the same damage, on NILFS2 for fsck and on ext4 for e2fsck.
import { join, resolve } from 'node:path';
import { caseIds, plansFor } from '../test/wrecks/campaign.js';
import { inflict } from '../test/wrecks/damage.js';
import { percent, shareInPlace, tableOf, total } from '../test/wrecks/figures.js';
import { quickScratch } from '../test/wrecks/scratch.js';
import { tryFsck } from '../test/wrecks/trials/try-fsck.js';
import { ext4Twin, tryE2fsck } from './ext4.js';

/** ext4 has no laps, and e2fsck cannot be given a device that is only in this process. */
const SHARED_KINDS = ['scattered', 'run', 'misdirected', 'head', 'tail'];
const SIDES = ['lfs', 'e2fsck'];

async function compare() {
  const { LFS_WRECKS = 150, LFS_SEED = '', LFS_WRECK_CACHE } = process.env;
  const scratch = quickScratch();
  const settings = { seed: LFS_SEED, cache: resolve(LFS_WRECK_CACHE || join(scratch, 'aged')) };
  const twins = {};
  const cases = [];
  for await (const { volume, plan } of plansFor(caseIds(Number(LFS_WRECKS)), settings, SHARED_KINDS)) {
    const twin = (twins[volume.name] ??= ext4Twin(volume, scratch));
    const { outcome } = await tryFsck(volume, inflict(volume, plan), scratch);
    cases.push({ lfs: outcome, e2fsck: { counts: tryE2fsck(twin, plan, scratch) } });
  }
  const row = (label, figure) => [label, ...SIDES.map(figure)];
  console.error(
    tableOf(
      [`${cases.length} wrecks`, 'lfs fsck -y --scrub', 'e2fsck -fy'],
      [
        row('Files whose data was not hit', (side) => total(cases, side, 'notHit')),
        row('  of those, in place', (side) => percent(shareInPlace(cases, side, true))),
        row('Wrong files not named', (side) => total(cases, side, 'wrongUnnamed')),
      ],
    ),
  );
  return cases;
}

let comparison;

/** Both jobs are figures of one run. Less is better. */
const job = (limit, figure, format) => ({
  peer: 'e2fsck',
  limit,
  async run() {
    const cases = await (comparison ??= compare());
    const [ours, theirs] = SIDES.map((side) => figure(cases, side));
    return { ours: format(ours), theirs: format(theirs), ratio: ours && ours / theirs };
  },
});

export const jobs = {
  'wrecks-displaced': job(1, (cases, side) => 1 - shareInPlace(cases, side, true), percent),
  'wrecks-unnamed': job(
    0,
    (cases, side) => total(cases, side, 'wrongUnnamed'),
    (count) => `${count} files`,
  ),
};
