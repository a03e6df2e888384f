import { join } from 'node:path';
import { salvage } from '../../../dist/lib/index.js';
import { consumeDirectory } from '../digest.js';
import { FailingDisk } from '../failing-disk.js';
import { excuseOfFallBack, isWhole, judgeTree, oldestFallBack } from './judge.js';
import { Outcome, patience } from './outcome.js';

async function salvaged(disk, scratch, options) {
  const destination = join(scratch, 'salvaged');
  const ending = await salvage(disk, destination, { owners: false, ...options, ...patience() }).then(
    (result) => ({ result }),
    (error) => ({ error }),
  );
  return { ...ending, found: consumeDirectory(destination) };
}

const reportOf = ({ skipped = [], notes = [] } = {}) => ({
  named: new Set([...skipped, ...notes].map(({ path }) => path)),
});

/** Salvage has no problem codes, so `checkpoints-lost` shows only as a warning. */
const wentBack = ({ checkpoint, warnings }, newest) =>
  warnings.some((warning) => checkpoint < newest.cno || /checkpoint.*lost/.test(warning));

/** Salvages the newest state, and also `snapshot` if one is given. */
export async function trySalvage(
  volume,
  { image, bad, hit, isSlow },
  scratch,
  snapshot,
  options = {},
  onEndings,
) {
  const outcome = new Outcome();
  const disk = new FailingDisk(image, bad, isSlow);
  const { result, error, found } = await salvaged(disk, scratch, options);
  const endings = [{ result, error, found }];
  const report = reportOf(result);
  if (result && wentBack(result, volume.newest))
    report.isExcused = excuseOfFallBack(volume.syncs, oldestFallBack(volume, hit));
  const verdict = judgeTree(volume.newest, found, hit, report);
  if (error) outcome.giveUp(error, verdict.counts);
  else outcome.take(verdict);

  if (snapshot) {
    const { cno } = snapshot;
    const { result, error, found } = await salvaged(disk, scratch, { ...options, checkpoint: cno });
    endings.push({ result, error, found });
    if (result) outcome.take(judgeTree(snapshot, found, hit, reportOf(result)), cno);
    else if (error.name !== 'LfsError') outcome.fail('crashed', error.stack, cno);
    else if (isWhole(snapshot, hit)) outcome.fail('intact, but lost', error.message, cno);
  }
  if (disk.writes > 0) outcome.fail('wrote to the image', `${disk.writes} times`);
  onEndings?.(endings);
  return outcome;
}
