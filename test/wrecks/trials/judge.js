// The rules: what a tree that came out of a wreck may be, given what was hit and what the report said.
import { ancestorsOf, DIRECTORY } from '../digest.js';

/**
 * The oldest sync that a report of lost checkpoints can mean: the last whose own logs were spared. Any file is
 * absent from some early one, so without a bound that report would excuse every loss.
 */
export function oldestFallBack({ syncs, logs }, hit) {
  const isHit = ({ start, blocks }) => Array.from({ length: blocks }).some((_, at) => hit.has(start + at));
  let spared = logs.at(-1).cno;
  while (logs.some((log) => log.cno === spared && isHit(log))) spared--;
  return (syncs.findLast(({ cno }) => cno <= spared) ?? syncs[0]).cno;
}

/** Whether a report of lost checkpoints covers a path that holds `digest`, or nothing. */
export const excuseOfFallBack = (syncs, oldest) => (path, digest) =>
  syncs.slice(0, -1).some(({ cno, tree }) => cno >= oldest && tree.get(path) === digest);

const isSpared = (blocks, hit) => ![...blocks].some((block) => hit.has(block));

/** Whether a checkpoint can be read in full as it stands. */
export const isWhole = ({ files, record }, hit) =>
  isSpared(record, hit) && [...files.values()].every(({ blocks }) => isSpared(blocks, hit));

/**
 * Compares `found` with a `state` of the oracle. `named` has the paths that the report owns up to, and `alarms`
 * all that it casts doubt on. Returns the counts, and the paths that break each rule.
 */
export function judgeTree(state, found, hit, { named, alarms = named, isExcused = () => false }) {
  const counts = {
    notHit: 0,
    inPlace: 0,
    asBefore: 0,
    rightNamed: 0,
    wrongNamed: 0,
    wentBack: 0,
    wrongUnnamed: 0,
  };
  const broken = {};
  const breaks = (rule, path) => (broken[rule] ??= []).push(path);
  const isIntact = (path) => isSpared(state.files.get(path).blocks, hit);
  const anywhere = new Set(found.values());
  for (const [path, right] of state.tree) {
    if (right === DIRECTORY) continue;
    const digest = found.get(path);
    if (isSpared(state.files.get(path).data, hit)) {
      counts.notHit++;
      counts.inPlace += Number(digest === right);
      counts.asBefore += Number(digest !== right && isExcused(path, digest));
    }
    if (digest === right) {
      counts.rightNamed += Number(alarms.has(path));
      continue;
    }
    const isIn = (paths) =>
      paths.has(path) || (!digest && ancestorsOf(path).some((above) => paths.has(above)));
    const excused = isExcused(path, digest);
    counts[isIn(named) ? 'wrongNamed' : excused ? 'wentBack' : 'wrongUnnamed']++;
    if (excused) continue;
    if (!isIn(named)) breaks(digest ? 'wrong, not named' : 'missing, not named', path);
    // With a directory above it damaged, an intact file may lose its name, but not its contents.
    if (isIntact(path) && (!anywhere.has(right) || ancestorsOf(path).every(isIntact)))
      breaks('intact, but spoiled', path);
  }
  return { counts, broken };
}
