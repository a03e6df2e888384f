// Where the newest super root gives a poor result, an earlier one may give a better. This chooses between them.
import { LfsError } from '../base/errors.js';
import { isRootMetadata } from '../format/inode.js';
import type { Driver } from './driver.js';
import type { Anchor } from './model/anchor.js';
import type { Diagnosis, Foundation } from './model/diagnosis.js';
import type { TreeFault } from './model/inodes/inode-info.js';
import type { CheckOptions } from './options.js';
import { isWholeCheckpoint } from './passes/2-log.js';
import { newestSoundHead, soundHeadOf } from './passes/super-root/super-roots.js';
import { lossAfter } from './passes/checkpoints/newest.js';
import { PROBLEMS } from './problems.js';

/** An earlier super root that is worth checking the volume from, if there is one. */
function findFallback(
  { index, anchor, integrity }: Foundation,
  { evidence: { findings, cno } }: Diagnosis,
  { salvage }: CheckOptions,
): Anchor | undefined {
  // A checkpoint's own super root describes it better than what is left of later ones.
  if (anchor.isStale && findings.has('checkpoints-lost')) return soundHeadOf(index, cno);
  const { suspect } = anchor;
  if (!suspect || salvage || integrity.wrongBlocksOf(suspect) || !isWholeCheckpoint(suspect))
    return undefined;
  const isExplained = findings
    .list()
    .some(({ code, pass }) => code !== 'data-doubtful' && !['superblocks', 'log', 'scrub'].includes(pass));
  if (isExplained || index.reader.finfos(suspect).every(({ ino }) => isRootMetadata(ino))) return undefined;
  // Something in the last checkpoint is wrong, and nothing shows what. The checkpoint before it is at least certain.
  const earlier = newestSoundHead(index, suspect);
  return earlier?.claimed[0] === cno - 1 ? earlier : undefined;
}

async function newestOrFallback(driver: Driver, options: CheckOptions): Promise<Diagnosis> {
  const newest = await driver.diagnose();
  const earlier = findFallback(driver.foundation, newest, options);
  if (!earlier) return newest;
  const findings = driver.foundation.findings.copy();
  const [loss] = newest.evidence.findings.withCode('checkpoints-lost');
  findings.add(loss ?? lossAfter(earlier.claimed[0]!, newest.evidence.cno));
  const fallback = await driver.diagnose({ anchor: { ...earlier, head: undefined }, findings });
  const losesMore = fallback.evidence.findings
    .list()
    .some(({ code, cost }) => cost !== null && code !== 'checkpoints-lost');
  return fallback.evidence.cno === newest.evidence.cno || !losesMore ? fallback : newest;
}

/** How many faults have surely cost the chosen tree something, and how many only cast doubt on it. */
function harmOf({ chosen, evidence }: Diagnosis): [losses: number, doubts: number] {
  const costly = chosen!.faults.filter(({ code }) => PROBLEMS[code].cost);
  // An old super root may lead into segments that have been cleaned and written over since.
  const isOverwritten = ({ context: { segment } }: TreeFault): boolean =>
    segment !== undefined && evidence.index.logsOf(segment).some((log) => evidence.isLate(log));
  const doubts = costly.filter(
    (fault) => ['data-doubtful', 'log-checksum'].includes(fault.code) && !isOverwritten(fault),
  );
  return [costly.length - doubts.length, doubts.length];
}

function isLessHarmed(left: Diagnosis, right: Diagnosis): boolean {
  const [[losses, doubts], [otherLosses, otherDoubts]] = [harmOf(left), harmOf(right)];
  return losses === otherLosses ? doubts < otherDoubts : losses < otherLosses;
}

/** A checkpoint is reached from the newest super root, or if it is deleted or damaged there, from its own. */
async function newestOrOwnRoot(driver: Driver, options: CheckOptions, cno: number): Promise<Diagnosis> {
  const fromNewest = await newestOrFallback(driver, options).catch((error: unknown) => {
    if (error instanceof LfsError && error.code === 'not-found') return error;
    throw error;
  });
  const isMissing = fromNewest instanceof LfsError;
  const isHarmed = isMissing || harmOf(fromNewest).some((count) => count > 0);
  const own = isHarmed ? soundHeadOf(driver.foundation.index, cno) : undefined;
  const fromOwn = own && (await driver.diagnose({ anchor: { ...own, head: undefined } }));
  if (fromOwn && (isMissing || isLessHarmed(fromOwn, fromNewest))) return fromOwn;
  if (isMissing) throw fromNewest;
  return fromNewest;
}

export function bestDiagnosis(driver: Driver, options: CheckOptions): Promise<Diagnosis> {
  const cno = options.salvage?.cno;
  return cno === undefined ? newestOrFallback(driver, options) : newestOrOwnRoot(driver, options, cno);
}
