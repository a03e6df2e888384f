import fs from 'node:fs';
import { join } from 'node:path';
import { fsck } from '../../../dist/lib/index.js';
import { FailingDisk, SECTOR } from '../failing-disk.js';
import { excuseOfFallBack, isWhole, judgeTree, oldestFallBack } from './judge.js';
import { Outcome, patience } from './outcome.js';
import { PlainReader, treeOf } from '../plain-reader.js';

/** An image that was cut short goes into a file, which fsck can extend. With bad sectors it is a short device. */
async function repair(volume, { image, bad, isSlow }, scratch, options) {
  const file = image.length < volume.size && bad.size === 0 && join(scratch, 'short.img');
  const disk = new FailingDisk(image, bad, isSlow);
  if (file) fs.writeFileSync(file, image);
  const ending = await fsck(file || disk, { repair: 'all', scrub: true, ...options, ...patience() }).then(
    (result) => ({ problems: result.problems, error: result.failure, isReadOnly: result.freeSegments === 0 }),
    (error) => ({ problems: [], error }),
  );
  if (!file) return { ...ending, disk };
  const grown = fs.readFileSync(file);
  fs.rmSync(file);
  return { ...ending, disk: new FailingDisk(grown, bad) };
}

/** The newest tree, and each snapshot's by its number. `faults` has whatever could not be read. */
function readBack(disk) {
  const seen = { newest: new Map(), snapshots: new Map(), faults: [] };
  try {
    const reader = new PlainReader(disk.image, disk.isBad);
    const read = (cno) => {
      const files = reader.files(cno);
      for (const [path, { error }] of files) if (error) seen.faults.push(`${path} in ${cno}: ${error}`);
      return treeOf(files);
    };
    seen.newest = read(reader.cno);
    for (const cno of reader.snapshots()) seen.snapshots.set(cno, read(cno));
    reader.readMetadata();
  } catch (error) {
    seen.faults.push(error.message);
  }
  return seen;
}

async function checkAgain(disk, outcome, { seals }) {
  for (const scrub of [false, true]) {
    const rule = scrub ? 'second scrub not clean' : 'second check not clean';
    try {
      const { problems } = await fsck(disk, { scrub, seals, ...patience() });
      const left = problems.filter(({ code }) => !(scrub && code === 'doubtful-data'));
      if (left.length > 0)
        return outcome.fail(rule, `${[...new Set(left.map(({ code }) => code))]}: ${left[0].message}`);
    } catch (error) {
      return outcome.fail(rule, error.name === 'LfsError' ? error.message : error.stack);
    }
  }
}

/**
 * A seal tells which blocks are wrong. If it blames one that was spared, that is a false alarm or a wrong mend. This is asked
 * of the wreck itself, since a repair may move a wrong block to a place that was spared.
 */
async function checkBlamedBlocks({ image, bad, hit }, { seals }, outcome) {
  const check = fsck(new FailingDisk(image, bad), { scrub: true, seals, ...patience() });
  const { problems = [] } = await check.catch(() => ({}));
  const blamed = problems.filter(({ code, message }) => code === 'block-damaged' || /seal/.test(message));
  const spared = blamed.flatMap(({ context }) => context.blocks).filter((block) => !hit.has(block));
  if (spared.length > 0) outcome.fail('a seal blames a spared block', spared.join(' '));
}

/** Whether the segments with no bad sector cannot hold the files, one more being needed to write in and one as the next. */
function isTooBad({ size, blockSize, blocksPerSegment, newest, snapshots }, { bad, hit }) {
  const segmentBytes = blockSize * blocksPerSegment;
  const badSegments = new Set([...bad.keys()].map((sector) => Math.floor((sector * SECTOR) / segmentBytes)));
  const live = [newest, ...snapshots].flatMap(({ files }) =>
    [...files.values()].flatMap(({ blocks }) => [...blocks]),
  );
  const needed = new Set(live.filter((block) => !hit.has(block))).size / blocksPerSegment + 2;
  return Math.floor((size - 1) / segmentBytes) - badSegments.size < needed;
}

/** Repairs the wreck in place. Unless fsck gave up, `repaired` is what Linux should be shown, and should see. */
export async function tryFsck(volume, wreck, scratch, options = {}, { checksAgain = true } = {}) {
  const { hit } = wreck;
  const outcome = new Outcome();
  if (options.seals && checksAgain) await checkBlamedBlocks(wreck, options, outcome);
  const { problems, error, disk, isReadOnly } = await repair(volume, wreck, scratch, options);
  const seen = readBack(disk);
  // Those two may name every file, and say nothing of what this wreck has done to its content.
  const costly = problems.filter(
    ({ cost, code }) => cost && !['attributes-lost', 'doubts-lost'].includes(code),
  );
  const has = (wanted) => problems.some(({ code }) => code === wanted);
  const pathsOf = (some) => new Set(some.flatMap(({ paths }) => paths));
  const named = pathsOf(costly);
  const oldest = has('checkpoints-lost') ? oldestFallBack(volume, hit) : Infinity;
  const verdict = judgeTree(volume.newest, seen.newest, hit, {
    named,
    // Damage to a snapshot's version of a file is no false alarm about the newest.
    alarms: pathsOf(costly.filter(({ current }) => current)),
    isExcused: has('checkpoints-lost') ? excuseOfFallBack(volume.syncs, oldest) : undefined,
  });
  if (error) {
    outcome.giveUp(error, verdict.counts, /too little free space/.test(error) && isTooBad(volume, wreck));
    return { outcome, problems, disk };
  }
  outcome.take(verdict);
  if (seen.faults.length > 0)
    outcome.fail('live block unreadable', `${seen.faults.length}: ${seen.faults[0]}`);

  for (const snapshot of volume.snapshots) {
    const { cno } = snapshot;
    const isReported =
      has('checkpoint-dropped') ||
      cno >= oldest ||
      costly.some(({ snapshots, paths }) => snapshots.includes(cno) && paths.length === 0);
    if (seen.snapshots.has(cno))
      outcome.take(judgeTree(snapshot, seen.snapshots.get(cno), hit, { named }), cno);
    else if (!isReported) outcome.fail('lost, not reported', 'it is no snapshot any more', cno);
    else if (isWhole(snapshot, hit)) outcome.fail('intact, but lost', 'none of its blocks was hit', cno);
  }
  if (checksAgain) await checkAgain(disk, outcome, options);
  if (isReadOnly && wreck.bad.size === 0) outcome.fail('no free segment', 'and none is bad');
  return { outcome, problems, disk, repaired: { ...seen, isReadOnly } };
}
