// The same tree and the same damage, on NILFS2 for fsck and on ext4 for e2fsck. And the same wrecks with outside seals, and without.
import { join, resolve } from 'node:path';
import { caseIds, plansFor } from '../test/wrecks/campaign.js';
import { inflict } from '../test/wrecks/damage.js';
import { failureLines, percent, shareInPlace, shareNamed, tableOf, total } from '../test/wrecks/figures.js';
import { quickScratch } from '../test/wrecks/scratch.js';
import { tryFsck } from '../test/wrecks/trials/try-fsck.js';
import { ext4Twin, tryE2fsck } from './ext4.js';

/** ext4 has no laps, and e2fsck cannot be given a device that is only in this process. */
const SHARED_KINDS = ['scattered', 'run', 'misdirected', 'head', 'tail'];
const SIDES = ['lfs', 'e2fsck'];

function campaignOf(defaultCount) {
  const { LFS_WRECKS = defaultCount, LFS_SEED = '', LFS_WRECK_CACHE } = process.env;
  const scratch = quickScratch();
  const settings = { seed: LFS_SEED, scratch, cache: resolve(LFS_WRECK_CACHE || join(scratch, 'aged')) };
  return { ids: caseIds(Number(LFS_WRECKS)), scratch, settings };
}

async function compare() {
  const { ids, scratch, settings } = campaignOf(150);
  const twins = {};
  const cases = [];
  for await (const { volume, plan } of plansFor(ids, settings, SHARED_KINDS)) {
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

/** The cases of the campaign of wrecks, each repaired with the outside seals of a scrub and without them. */
async function compareSeals() {
  const { ids, scratch, settings } = campaignOf(300);
  const cases = [];
  for await (const { id, volume, plan } of plansFor(ids, { ...settings, outsideSeals: 'sound' })) {
    const repair = async (options) =>
      (await tryFsck(volume, inflict(volume, plan), scratch, options, { checksAgain: false })).outcome;
    cases.push({
      id,
      what: plan.what,
      sealed: await repair({ seals: volume.seals }),
      bare: await repair({}),
    });
  }
  const sides = ['sealed', 'bare'];
  const row = (label, figure) => [label, ...sides.map(figure)];
  const count = (name) => (side) => total(cases, side, name);
  console.error(
    tableOf(
      [`${cases.length} wrecks`, 'With --seals', 'Without'],
      [
        row('Files whose data was not hit', count('notHit')),
        row('  of those, in place', (side) => percent(shareInPlace(cases, side, true))),
        row('  or as before a lost checkpoint', (side) => percent(shareInPlace(cases, side))),
        row('Wrong files named', count('wrongNamed')),
        row('Wrong files excused by lost checkpoints', count('wentBack')),
        row('Wrong files not named', count('wrongUnnamed')),
        row('Right files named', count('rightNamed')),
        row('Cases given up', count('gaveUp')),
      ],
    ),
  );
  const failures = failureLines(cases, sides);
  for (const line of failures) console.error(line);
  const [ours, theirs] = sides.map((side) => shareNamed(cases, side));
  // Naming fewer files is worth nothing if a rule is broken for it.
  return {
    ours: percent(ours),
    theirs: percent(theirs),
    ratio: failures.length > 0 ? Infinity : ours / theirs,
  };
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
  // The limit is 4% of the right files, where 23% are named without seals.
  'wrecks-outside-seals': { peer: 'without --seals', limit: 0.17, run: compareSeals },
  'wrecks-displaced': job(1, (cases, side) => 1 - shareInPlace(cases, side, true), percent),
  'wrecks-unnamed': job(
    0,
    (cases, side) => total(cases, side, 'wrongUnnamed'),
    (count) => `${count} files`,
  ),
};
